package files

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/dealview"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

type statusResult struct {
	Height int64             `json:"height"`
	Deals  []dealview.Detail `json:"deals"`
}

// statusCommand extends the SDK's, whose flags and output scripts rely on.
func statusCommand() *cobra.Command {
	cmd := server.StatusCommand()
	nodeStatus := cmd.RunE
	cmd.Use = "status [CID]"
	cmd.Short = "Show a file's slots and their last proofs, or the node's status"
	cmd.Long = `With a CID, show each deal of that file: who holds each slot, and when that
provider last proved what it holds. Without one, show the node's status.`
	cmd.Args = cobra.MaximumNArgs(1)
	output := cmd.Flag(flags.FlagOutput)
	output.Usage, output.DefValue = "text or json (default: text for a CID, json for the node)", ""
	_ = output.Value.Set("") // any string will do
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 {
			return runStatus(cmd, args[0])
		}
		if !output.Changed {
			_ = output.Value.Set(flags.OutputFormatJSON)
		}
		return nodeStatus(cmd, args)
	}
	return cmd
}

func runStatus(cmd *cobra.Command, cid string) error {
	name, err := piece.ParseName(cid)
	if err != nil {
		return err
	}
	s, err := dial(cmd)
	if err != nil {
		return err
	}
	defer s.close()
	deals, err := s.DealsByCID(cmd.Context(), name)
	if err != nil {
		return err
	}
	if len(deals) == 0 {
		return fmt.Errorf("no deal holds %s", name)
	}
	var result statusResult
	for _, deal := range deals {
		providers, err := s.Providers(cmd.Context(), &deal.Deal)
		if err != nil {
			return err
		}
		result.Deals = append(result.Deals, dealview.NewDetail(deal, providers))
	}
	if result.Height, err = s.node.Height(cmd.Context()); err != nil {
		return err
	}
	if connect.JSON(cmd) {
		return connect.PrintJSON(cmd, result)
	}
	table := newTable(cmd)
	for i, deal := range deals {
		if i > 0 {
			fmt.Fprintln(table)
		}
		fmt.Fprintln(table, human.CleanText(headline(deal)))
		fmt.Fprintln(table, "SLOT\tPROVIDER\tSTATE\tLAST PROOF\tENDPOINT")
		for _, slot := range result.Deals[i].Slots {
			fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\n", slot.Slot, human.CleanText(cmp.Or(slot.Provider, "-")),
				slot.State, lastProof(slot, result.Height), human.CleanText(cmp.Or(slot.Endpoint, "-")))
		}
	}
	return table.Flush()
}

func headline(deal client.Deal) string {
	parts := []string{deal.Word(), human.FormatSize(deal.FileSize), withSuspects(slotCount(deal)+" slots attested", deal)}
	if deal.Stalled() {
		parts[0] += fmt.Sprint(" since epoch ", deal.StalledEpoch)
	}
	switch {
	case deal.Status.Readable():
		parts = append(parts, "expires "+expiry(deal))
	case deal.Status.Live():
		parts = append(parts, fmt.Sprintf("%d of %s committed", deal.CommittedMdus, count(deal.Mdus, "MDU")))
	}
	return fmt.Sprintf("Deal %d of %s: %s", deal.Id, deal.Owner, strings.Join(parts, ", "))
}

func lastProof(s dealview.Slot, height int64) string {
	text := "none yet"
	switch {
	case s.Provider == "":
		return "-"
	case s.LastProofHeight > 0:
		text = fmt.Sprintf("epoch %d, %s ago", s.LastProofEpoch, count(height-s.LastProofHeight, "block"))
	}
	if s.RecentMisses > 0 {
		text += fmt.Sprintf(" (%d missed lately)", s.RecentMisses)
	}
	return text
}
