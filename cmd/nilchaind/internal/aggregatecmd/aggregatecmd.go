// Package aggregatecmd has the commands that build and list aggregates, and verify
// and record receipts.
package aggregatecmd

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// Commands returns aggregate.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: "aggregate", Short: "Pack small files into one deal, and check that they are there"}
	cmd.AddCommand(offline(buildCommand()), offline(lsCommand()), verifyCommand(), recordCommand())
	return []*cobra.Command{cmd}
}

// offline replaces the root's hook, which would read or create a home.
func offline(cmd *cobra.Command) *cobra.Command {
	cmd.PersistentPreRun = func(*cobra.Command, []string) {}
	return cmd
}

// interruptible turns the first signal into an error, so that partial output is
// removed. A second signal ends the process at once.
func interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
