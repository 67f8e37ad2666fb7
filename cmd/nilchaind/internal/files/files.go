// Package files has the commands with which users store files, read them back
// and look at their deals.
package files

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/private"
)

// stdio is the file name that stands for standard input or output.
const stdio = "-"

const flagTimeout = "provider-timeout"

// Commands returns put, get, ls, status, audit, name and identity.
func Commands() []*cobra.Command {
	return []*cobra.Command{putCommand(), getCommand(), lsCommand(), statusCommand(), auditCommand(), nameCommand(), identityCommand()}
}

// session is a command's connection to the chain and its providers.
type session struct {
	*client.Client
	node *chain.Client
}

func addTimeoutFlag(cmd *cobra.Command) {
	cmd.Flags().String(flagTimeout, "20s", "how long a provider may be silent or failing before it counts as down")
}

func dial(cmd *cobra.Command) (session, error) {
	config := client.Config{AllowPrivate: connect.AllowPrivate(cmd), PartialDir: partialDir(cmd), CommitLocally: isSet(cmd, flagCommitLocally)}
	if cmd.Flag(flagTimeout) != nil {
		var err error
		if config.Timeout, err = durationFlag(cmd, flagTimeout); err != nil {
			return session{}, err
		}
	}
	node, err := connect.Client(cmd)
	if err != nil {
		return session{}, err
	}
	return session{client.New(node, config), node}, nil
}

// partialDir has the downloads that were interrupted.
func partialDir(cmd *cobra.Command) string { return filepath.Join(connect.Home(cmd), "partial") }

func (s session) close() {
	s.Close()
	s.node.Close()
}

func durationFlag(cmd *cobra.Command, name string) (time.Duration, error) {
	d, err := human.ParseDuration(cmd.Flag(name).Value.String())
	if err == nil && d <= 0 {
		err = errors.New("it must be longer than zero")
	}
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	return d, nil
}

// advise adds what the user can do about an error, where a flag or a command is the answer.
func advise(err error) error {
	if bad, ok := errors.AsType[*client.MismatchError](err); ok {
		return fmt.Errorf("%w (to void the deal and take half of its deposit: nilchaind tx nilstore void-deal %d %d %d)", err, bad.Deal, bad.MDU, bad.Blob)
	}
	if errors.Is(err, private.ErrWrongKey) {
		return fmt.Errorf("%w (choose the key with --from, or give --%s)", err, flagIdentity)
	}
	if errors.Is(err, client.ErrTooSlow) {
		return fmt.Errorf("%w (choose a longer --%s, or pass --%s)", err, flagDuration, flagIgnoreSpeed)
	}
	if errors.Is(err, client.ErrPrivateEndpoint) {
		return fmt.Errorf("%w (on a private network, pass --allow-private-endpoints)", err)
	}
	return err
}

// tell writes a line for people, on standard error.
func tell(cmd *cobra.Command, format string, args ...any) {
	fmt.Fprintln(cmd.ErrOrStderr(), human.CleanText(fmt.Sprintf(format, args...)))
}

// count is a number and a noun that agrees with it.
func count[T int | int64 | uint64](n T, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// progress is a bar on standard error, if that is a terminal.
type progress struct {
	terminal io.Writer
	total    int64
	label    string
	bar      *progressbar.ProgressBar
}

func newProgress(cmd *cobra.Command, total int64) *progress {
	p := &progress{total: total}
	if total > 0 && isTerminal(cmd.ErrOrStderr()) {
		p.terminal = cmd.ErrOrStderr()
	}
	return p
}

// newSpinner is a bar for work of unknown length.
func newSpinner(cmd *cobra.Command) *progress {
	p := newProgress(cmd, 1)
	p.total = -1
	return p
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// show moves the bar, or starts another if the label is new.
func (p *progress) show(label string, done int64) {
	if p.terminal == nil {
		return
	}
	if label != p.label {
		p.clear()
		p.label = label
		p.bar = progressbar.NewOptions64(p.total, progressbar.OptionSetWriter(p.terminal),
			progressbar.OptionSetDescription(strings.ToUpper(label[:1])+label[1:]), progressbar.OptionSetRenderBlankState(true),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionThrottle(100*time.Millisecond))
	}
	// A full bar is no longer drawn, and the work goes on for a block or two.
	if p.total > 0 {
		done = min(done, p.total-1)
	}
	_ = p.bar.Set64(done)
}

func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
		p.bar, p.label = nil, ""
	}
}
