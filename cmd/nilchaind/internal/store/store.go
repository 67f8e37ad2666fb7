// Package store has the commands that inspect and collect a worker's pack store.
package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider"
)

// Commands returns store, with stat, check, gc and archive under it.
func Commands() []*cobra.Command {
	var flags commonFlags
	cmd := &cobra.Command{
		Use:   "store",
		Short: "Inspect and collect a worker's disk store",
		Args:  cobra.NoArgs,
		// This replaces the root's hook, which would write a node's files into the home.
		PersistentPreRunE: func(*cobra.Command, []string) error { return flags.validate() },
		RunE:              func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().StringVar(&flags.dir, "dir",
		"", "One store's folder (default: all on a provider's disks, or else <home>/store)")
	cmd.PersistentFlags().StringVarP(&flags.output, "output", "o", "text", "Output format (text|json)")
	cmd.AddCommand(statCommand(&flags), checkCommand(&flags), gcCommand(&flags), archiveCommand(&flags))
	return []*cobra.Command{cmd}
}

type commonFlags struct {
	dir, output string
	// shown is the store that the next result is about, if there are several.
	shown string
}

func (f *commonFlags) validate() error {
	f.output = strings.ToLower(strings.TrimSpace(f.output))
	if f.output != "text" && f.output != "json" {
		return fmt.Errorf("--output is text or json, not %q", f.output)
	}
	return nil
}

// dirs lists the stores that the flags name.
func (f *commonFlags) dirs(cmd *cobra.Command) ([]string, error) {
	if f.dir != "" {
		return []string{f.dir}, nil
	}
	home, err := cmd.Flags().GetString("home")
	if err != nil {
		return nil, err
	}
	var dirs []string
	if _, err := os.Stat(provider.Settings().Path(home)); err == nil {
		config, err := workercmd.Load(cmd, provider.Settings(), home)
		if err != nil {
			return nil, err
		}
		if dirs, err = provider.StoreDirs(home, config); err != nil {
			return nil, fmt.Errorf("%w; name one store with --dir", err)
		}
	}
	if len(dirs) == 0 {
		dirs = []string{filepath.Join(home, "store")}
	}
	return dirs, nil
}

// with runs do on each of them. One that fails does not keep the rest from their turn.
func (f *commonFlags) with(cmd *cobra.Command, opts pack.Options, do func(*pack.Store) error) error {
	dirs, err := f.dirs(cmd)
	for _, dir := range dirs {
		if len(dirs) > 1 {
			f.shown = dir
		}
		if failure := withStore(dir, opts, do); failure != nil && err == nil {
			err = failure
			if len(dirs) > 1 {
				err = fmt.Errorf("%s: %w", dir, failure)
			}
		}
	}
	return err
}

// withStore never creates one.
func withStore(dir string, opts pack.Options, do func(*pack.Store) error) error {
	opts.MustExist = true
	s, err := pack.Open(dir, opts)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; give a worker's --home, or --dir", err)
	case errors.Is(err, pack.ErrCorrupt) && opts.ReadOnly:
		return fmt.Errorf("%w; start its worker, or run `store check --repair`, to rebuild it", err)
	case err != nil:
		return err
	}
	defer s.Close()
	if err := do(s); err != nil {
		return err
	}
	return s.Close()
}

// show writes result as JSON, or else text. Of several stores, each gets a line of JSON or a heading.
func (f *commonFlags) show(cmd *cobra.Command, result any, text string) error {
	if f.output == "json" {
		object, err := json.Marshal(result)
		if err != nil {
			return err
		}
		text = string(object)
		if f.shown != "" {
			dir, _ := json.Marshal(f.shown) // A string cannot fail.
			text = fmt.Sprintf(`{"dir":%s,%s`, dir, object[1:])
		}
	} else if f.shown != "" {
		text = human.CleanText(f.shown) + ":\n" + text
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), text)
	return err
}

func size(bytes int64) string { return human.FormatSize(uint64(max(bytes, 0))) }
