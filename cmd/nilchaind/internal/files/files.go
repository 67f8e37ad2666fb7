// Package files has the commands with which users store files, read them back
// and look at their deals.
package files

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/download"
	"github.com/nilchain/nilchain/offchain/private"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// stdio is the file name that stands for standard input or output.
const stdio = "-"

const flagTimeout = "provider-timeout"

// Commands returns put, get, ls, status, audit, name and identity.
func Commands() []*cobra.Command {
	return []*cobra.Command{
		putCommand(), getCommand(), lsCommand(), statusCommand(), auditCommand(), nameCommand(), identityCommand(),
	}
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
	config := client.Config{AllowPrivate: connect.AllowPrivate(cmd), CommitLocally: isSet(cmd, flagCommitLocally)}
	if cmd.Flag(flagTimeout) != nil {
		var err error
		if config.Timeout, err = connect.Duration(cmd, flagTimeout); err != nil {
			return session{}, err
		}
	}
	node, err := connect.Client(cmd)
	if err != nil {
		return session{}, err
	}
	if config.Wallet, err = connect.Wallet(cmd, node); err != nil {
		return session{}, errors.Join(err, node.Close())
	}
	return session{client.New(node, config), node}, nil
}

func (s session) close() {
	s.Close()
	s.node.Close()
}

// advise adds what the user can do about an error, where a flag or a command is the answer.
func advise(err error) error {
	if bad, ok := errors.AsType[*client.MismatchError](err); ok {
		return fmt.Errorf("%w (to void the deal and take half of its deposit: "+
			"nilchaind tx nilstore void-deal %d %d %d)", err, bad.Deal, bad.MDU, bad.Blob)
	}
	if errors.Is(err, private.ErrWrongKey) {
		return fmt.Errorf("%w (choose the key with --from, or give --%s)", err, flagIdentity)
	}
	if errors.Is(err, download.ErrEncrypted) {
		return fmt.Errorf("%w, which takes --%s", err, flagDecrypt)
	}
	if errors.Is(err, client.ErrTooSlow) {
		return fmt.Errorf("%w (choose a longer --%s, or pass --%s)", err, flagDuration, flagIgnoreSpeed)
	}
	if errors.Is(err, client.ErrUnpaid) {
		return fmt.Errorf("%w (to pay for reads: nilchaind tx nilstore fund-reads 1000000%s)", err, types.Denom)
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

const minuteLayout = "2006-01-02 15:04"

func isSet(cmd *cobra.Command, name string) bool {
	set, _ := cmd.Flags().GetBool(name)
	return set
}
