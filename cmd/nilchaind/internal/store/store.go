// Package store has the commands that inspect and collect a worker's pack store.
package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/pack"
)

// Commands returns store, with stat, check and gc under it.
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
	cmd.PersistentFlags().StringVar(&flags.dir, "dir", "", "The store's folder (default <home>/store)")
	cmd.PersistentFlags().StringVarP(&flags.output, "output", "o", "text", "Output format (text|json)")
	cmd.AddCommand(statCommand(&flags), checkCommand(&flags), gcCommand(&flags))
	return []*cobra.Command{cmd}
}

type commonFlags struct {
	dir, output string
}

func (f *commonFlags) validate() error {
	if f.output = strings.ToLower(strings.TrimSpace(f.output)); f.output != "text" && f.output != "json" {
		return fmt.Errorf("--output is text or json, not %q", f.output)
	}
	return nil
}

// with runs do on the store that the flags name, and never creates one.
func (f *commonFlags) with(cmd *cobra.Command, opts pack.Options, do func(*pack.Store) error) error {
	dir := f.dir
	if dir == "" {
		home, err := cmd.Flags().GetString("home")
		if err != nil {
			return err
		}
		dir = filepath.Join(home, "store")
	}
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

// show writes result as JSON, or else text.
func (f *commonFlags) show(cmd *cobra.Command, result any, text string) error {
	if f.output == "json" {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(result)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), text)
	return err
}

func size(bytes int64) string { return human.FormatSize(uint64(max(bytes, 0))) }
