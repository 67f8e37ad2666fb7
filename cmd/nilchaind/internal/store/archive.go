package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/pack"
)

func archiveCommand(flags *commonFlags) *cobra.Command {
	var prefix string
	each := func(cmd *cobra.Command, dir string, visit func(pack.Archived) error) error {
		return pack.ReadArchive(cmd.Context(), dir, func(a pack.Archived) error {
			if !bytes.HasPrefix(a.Key, []byte(prefix)) {
				return nil
			}
			return visit(a)
		})
	}
	cmd := &cobra.Command{
		Use:   "archive",
		Short: "Read back what collection has moved to an archive folder",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().StringVar(&prefix, "prefix", "",
		"Take only the keys that start with this, such as shard/00000000000000000007/")
	cmd.AddCommand(&cobra.Command{
		Use:   "ls ARCHIVE",
		Short: "List the archived values, one to a line",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return each(cmd, args[0], func(a pack.Archived) error {
				return flags.show(cmd, archived{fileName(a.Key), a.Size}, fileName(a.Key)+"  "+size(a.Size))
			})
		},
	}, &cobra.Command{
		Use:   "extract ARCHIVE DIR",
		Short: "Verify each archived value, and write it to a file named by its key",
		Long: "Verify each archived value, and write it to a file named by its key in DIR, " +
			"which must be missing or empty.\n" +
			"A key's further values get the endings .1, .2 and so on. Damaged values are named and left out.",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			stage, err := folder.NewStage(args[1])
			if err != nil {
				return err
			}
			defer stage.Abort()
			x := &extraction{root: stage.Root(), warnings: cmd.ErrOrStderr(), repeats: map[string]int{}}
			if err := each(cmd, args[0], x.add); err != nil {
				return err
			}
			if err := stage.Commit(); err != nil {
				return err
			}
			summary := fmt.Sprintf("extracted %d values (%s)", x.Values, size(x.Bytes))
			if err := flags.show(cmd, x, summary); err != nil || x.Damaged == 0 {
				return err
			}
			return fmt.Errorf("%w: %d values were left out", pack.ErrCorrupt, x.Damaged)
		},
	})
	return cmd
}

type archived struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
}

// plainKey matches the keys that are safe as they are, whatever the file system.
var plainKey = regexp.MustCompile(`^[a-z0-9_]{1,64}(/[a-z0-9_]{1,64}){0,7}$`)

// fileName is a plain key with hyphens for its slashes, or else any key in hex.
func fileName(key []byte) string {
	if plainKey.Match(key) && len(key) <= maxNameKey {
		return strings.ReplaceAll(string(key), "/", "-")
	}
	return fmt.Sprintf("hex.%x", key[:min(len(key), maxNameKey)])
}

// maxNameKey is as much of a key as a file's name has room for.
const maxNameKey = 100

type extraction struct {
	Values  int64 `json:"values"`
	Bytes   int64 `json:"bytes"`
	Damaged int64 `json:"damaged"`

	root     *os.Root
	warnings io.Writer
	// repeats counts the further values of the keys that have had any.
	repeats map[string]int
}

func (x *extraction) add(a pack.Archived) error {
	name := fileName(a.Key)
	value, err := a.Read()
	if errors.Is(err, pack.ErrCorrupt) {
		x.Damaged++
		_, err = fmt.Fprintln(x.warnings, name, "is damaged")
		return err
	} else if err != nil {
		return err
	}
	if _, err := x.root.Stat(name); err == nil {
		x.repeats[name]++
		name = fmt.Sprintf("%s.%d", name, x.repeats[name])
	}
	x.Values, x.Bytes = x.Values+1, x.Bytes+a.Size
	return x.root.WriteFile(name, value, 0o666)
}
