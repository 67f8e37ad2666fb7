package connect

import (
	"context"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
)

// Interruptible turns the first signal that would end the command into the end of a context, so that
// partial output is cleared away. A second signal ends the process at once.
func Interruptible(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	// Listening would undo nohup.
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	// A service has no output to clear, and its operator may want Go's dump of what it is doing.
	if !slices.Contains([]string{"start", "serve"}, cmd.Name()) {
		signals = append(signals, syscall.SIGQUIT)
	}
	ctx, stop := signal.NotifyContext(cmd.Context(), signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
