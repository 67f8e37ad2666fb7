// Package dacmd has the commands of the availability service.
package dacmd

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/availability"
)

// Commands returns the da command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: availability.Name, Short: "Have the validators keep a payload retrievable for hours"}
	cmd.AddCommand(submitCommand(), getCommand(), serveCommand(), initCommand(), workercmd.Start(&cobra.Command{
		Short: "Run the availability worker until it is interrupted",
		Long: `Back payloads, keep and attest a validator's pieces, and answer challenges. With --fisherman
it also checks every encoding; with --mirror it keeps every payload.`,
		Example: "  nilchaind da start --listen 0.0.0.0:26690 --fisherman",
	}, availability.Settings(), availability.Run))
	return []*cobra.Command{cmd}
}

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Short: "Set a home up for the availability worker",
		Long: `Set a home up for "da start". It gets da.toml and a key of its own, to which --from sends money
for fees.

With --endpoint, --from must be a validator's operator: the worker is registered for that validator,
and its key may attest, claim, answer and prove fraud for it. Without, give --fisherman or --mirror.`,
		Example: "  nilchaind da init --from operator --worker-home ./da --endpoint https://da.example.org",
	}
	endpoint := cmd.Flags().String("endpoint", "", "the URL at which others reach the validator's worker")
	enrol := func(cmd *cobra.Command, s workercmd.Setup[availability.Config]) (*availability.Enrolment, error) {
		url := strings.TrimRight(strings.TrimSpace(*endpoint), "/")
		return availability.Enrol(cmd.Context(), s.Node, s.Operator, s.Home, s.Config, url, s.FeeFunds)
	}
	return workercmd.Init(cmd, availability.Settings(), "100000000unil", enrol)
}

func serveCommand() *cobra.Command {
	cmd := workercmd.Start(&cobra.Command{
		Use:   "serve",
		Short: "Run an Alt-DA server for OP Stack rollups until it is interrupted",
		Long: `Answer POST /put once the payload is available, and then store it in a deal that renews. Answer
GET /get/COMMITMENT from the validators or from providers. Anyone who can reach it spends its money;
with --read-only it needs neither a key nor a disk.`,
		Example: "  nilchaind da serve init && nilchaind da serve\n  nilchaind da serve --read-only",
	}, altda.Settings(), altda.Run)
	cmd.AddCommand(workercmd.InitPayer(altda.Settings(), "  nilchaind da serve init --daily-budget 5000000000", nil))
	return cmd
}
