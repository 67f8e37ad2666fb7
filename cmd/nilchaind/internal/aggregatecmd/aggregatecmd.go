// Package aggregatecmd has the commands that build and list aggregates, and convert,
// verify and record receipts.
package aggregatecmd

import (
	"github.com/spf13/cobra"
)

// Commands returns aggregate.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: "aggregate", Short: "Pack small files into one deal, and check that they are there"}
	cmd.AddCommand(offline(buildCommand()), offline(lsCommand()), offline(proveCommand()), verifyCommand(),
		recordCommand())
	return []*cobra.Command{cmd}
}

// offline replaces the root's hook, which would read or create a home.
func offline(cmd *cobra.Command) *cobra.Command {
	cmd.PersistentPreRun = func(*cobra.Command, []string) {}
	return cmd
}
