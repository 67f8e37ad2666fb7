package providercmd

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status [ADDRESS]",
		Short:   "Show a provider's holdings, earnings, misses and next deadline",
		Long:    "Show how the home's provider stands, or the one at ADDRESS. It need not be running.",
		Example: "  nilchaind provider status --home ./provider --output json",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			status, err := readStatus(cmd, args)
			if err != nil {
				return err
			}
			if output.WantsJSON(cmd) {
				return output.PrintJSON(cmd, status)
			}
			return printStatus(cmd.OutOrStdout(), status)
		},
	}
	connect.AddQueryFlags(cmd)
	return cmd
}

// report has the disks only of the provider in this home.
type report struct {
	*provider.Status
	Disks []provider.Disk `json:"disks,omitempty"`
}

func readStatus(cmd *cobra.Command, args []string) (*report, error) {
	ctx, home := cmd.Context(), connect.Home(cmd)
	config, err := workercmd.Load(cmd, provider.Settings(), home)
	if err != nil {
		return nil, err
	}
	var address string
	if len(args) > 0 {
		address, err = types.CanonicalAddress("the provider", strings.TrimSpace(args[0]))
	} else {
		address, err = provider.Address(home, config)
	}
	if err != nil {
		return nil, err
	}
	client, err := config.Dial(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	status := new(report)
	status.Status, err = provider.ReadStatus(ctx, client, address)
	if err == nil && len(args) == 0 {
		status.Worker, err = provider.ReadWorker(ctx, client, home, config)
	}
	if err == nil && len(args) == 0 {
		status.Disks, err = provider.ReadDisks(home, config)
	}
	return status, err
}

func printStatus(out io.Writer, r *report) error {
	s := r.Status
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(name, format string, args ...any) { fmt.Fprintf(table, name+"\t"+format+"\n", args...) }
	standing := s.Status
	if s.Status == types.ProviderJailed.Word() {
		standing += fmt.Sprintf(" until epoch %d", s.JailedUntilEpoch)
	} else if s.Paused {
		standing += ", taking no new slots"
	} else if s.Absent {
		standing += ", but absent: it gets no slots until its worker runs"
	}
	if s.Suspect {
		standing += "; others may refill its slots until it proves again"
	}
	row("Provider", "%s", strings.TrimSpace(s.Address+" "+human.CleanText(s.Moniker)))
	row("Endpoint", "%s", human.CleanText(s.Endpoint))
	if s.Domain != "" {
		row("Domain", "%s", human.CleanText(s.Domain))
	}
	row("Status", "%s (epoch %d, height %d)", standing, s.Epoch, s.Height)
	row("Slots", "%d held, %d filling, %d on trial, %d releasing",
		s.Holdings.Held.Slots, s.Holdings.Filling.Slots, s.Standby.Slots, s.Holdings.Releasing.Slots)
	row("Space", "%s of %s", human.FormatSize(s.Used), human.FormatSize(s.Capacity))
	row("Earnings", "%s", types.Coin(s.Earnings))
	row("Bond", "%s", types.Coin(s.Bond))
	if s.Unbonding.IsPositive() {
		row("Unbonding", "%s", types.Coin(s.Unbonding))
	}
	row("Proofs", "%d accepted, %d missed", s.ProofsAccepted, s.ProofsMissed)
	row("Sweeps", "%d accepted, %d failed", s.SweepsAccepted, s.SweepsFailed)
	row("Reads", "%d%s earned so far", s.ReadEarnings, types.Denom)
	row("Recent misses", "%d of %d tolerated", s.RecentMisses, s.MaxMisses)
	if s.NextDeadlineHeight == 0 {
		row("Next deadline", "none")
	} else {
		row("Next deadline", "height %d, in about %s",
			s.NextDeadlineHeight, human.FormatDuration(time.Duration(s.NextDeadlineSeconds*float64(time.Second))))
	}
	if w := s.Worker; w != nil {
		row("Worker's key", "%s, with %s for fees", w.Key, types.Coin(w.FeeBalance))
	}
	for _, d := range r.Disks {
		row("Disk", "%s", describeDisk(d))
	}
	return table.Flush()
}
