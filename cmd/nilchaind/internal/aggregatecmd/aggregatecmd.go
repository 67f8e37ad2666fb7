// Package aggregatecmd has the commands that build and list aggregates, and verify
// and record receipts.
package aggregatecmd

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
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

// format is the value of --output.
type format string

const (
	formatText format = "text"
	formatJSON format = "json"
)

func addFormatFlag(cmd *cobra.Command) *format {
	f := formatText
	cmd.Flags().VarP(&f, "output", "o", "Output format (text|json)")
	return &f
}

func (f *format) String() string { return string(*f) }

func (*format) Type() string { return "string" }

func (f *format) Set(value string) error {
	chosen := format(strings.ToLower(strings.TrimSpace(value)))
	if chosen != formatText && chosen != formatJSON {
		return errors.New("use text or json")
	}
	*f = chosen
	return nil
}

// printResult writes result as JSON or as its own text.
func (f *format) printResult(w io.Writer, result fmt.Stringer) error {
	if *f == formatJSON {
		return json.NewEncoder(w).Encode(result)
	}
	_, err := fmt.Fprintln(w, result)
	return err
}
