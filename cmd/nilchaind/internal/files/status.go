package files

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
)

type statusResult struct {
	// CID is the one that was asked for, or that the name points at. Kind is file, folder or packed.
	CID    string       `json:"cid"`
	Kind   string       `json:"kind"`
	Height int64        `json:"height"`
	Deals  []statusDeal `json:"deals"`
}

type statusDeal struct {
	dealview.Detail
	KeptBy []keeperView `json:"kept_by"`
}

// statusCommand extends the SDK's, whose flags and output scripts rely on.
func statusCommand() *cobra.Command {
	cmd := server.StatusCommand()
	nodeStatus := cmd.RunE
	cmd.Use = "status [CID|NAME]"
	cmd.Short = "Show a file's slots and their last proofs, or the node's status"
	cmd.Long = `With a CID or a name, show each deal of that file or folder: what keeps it, who holds each
slot, and when that provider last proved what it holds. Without one, show the node's status.`
	cmd.Args = cobra.MaximumNArgs(1)
	cmd.Flags().Bool(connect.FlagAllowPrivate, false, "contact providers at loopback and private addresses")
	connect.AddKeyFlags(cmd)
	addSizeFlag(cmd)
	addTimeoutFlag(cmd)
	format := cmd.Flag(flags.FlagOutput)
	format.Usage, format.DefValue = "text or json (default: text for a CID, json for the node)", ""
	_ = format.Value.Set("") // any string will do
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 {
			return advise(runStatus(cmd, args[0]))
		}
		if !format.Changed {
			_ = format.Value.Set(flags.OutputFormatJSON)
		}
		return nodeStatus(cmd, args)
	}
	return cmd
}

func runStatus(cmd *cobra.Command, text string) error {
	s, ref, err := dialFor(cmd, text)
	if err != nil {
		return err
	}
	defer s.close()
	set, err := s.DealSetOf(cmd.Context(), ref)
	if errors.Is(err, client.ErrNotFound) && !ref.Inside {
		detail := strings.TrimPrefix(err.Error(), fmt.Sprintf("%s holds %s", client.ErrNotFound, ref.CID))
		return fmt.Errorf("no deal holds %s%s", ref.CID, detail)
	} else if err != nil {
		return err
	}
	deals, result := set.Deals, statusResult{CID: ref.CID.String(), Kind: "file"}
	if set.IsFolder {
		result.Kind = "folder"
	} else if set.Packed {
		result.Kind = "packed"
	} else if set.Unread {
		tell(cmd, "Its providers did not answer. If it is a folder, its other deals are not shown.")
	}
	keepers := make([][]*client.Pin, len(deals))
	for i, deal := range deals {
		providers, err := s.Providers(cmd.Context(), &deal.Deal)
		if err != nil {
			return err
		}
		if keepers[i], err = s.PinsOn(cmd.Context(), deal); err != nil {
			return err
		}
		view := statusDeal{dealview.NewDetail(deal, providers), viewKeepers(keepers[i], deal)}
		result.Deals = append(result.Deals, view)
	}
	if result.Height, err = s.node.Height(cmd.Context()); err != nil {
		return err
	}
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	table, called := newTable(cmd), human.CleanText(strings.TrimSuffix(result.CID+"/"+ref.Path, "/"))
	if set.IsFolder {
		fmt.Fprintf(table, "%s is a folder. It needs each CID among these deals.\n\n", called)
	} else if set.Packed {
		fmt.Fprintf(table, "%s shares its deal with other files.\n\n", called)
	}
	for i, deal := range deals {
		if i > 0 {
			fmt.Fprintln(table)
		}
		fmt.Fprintln(table, human.CleanText(headline(deal)))
		for _, pin := range keepers[i] {
			fmt.Fprintln(table, human.CleanText(describeKeeper(pin, deal)))
		}
		fmt.Fprintln(table, "SLOT\tPROVIDER\tSTATE\tLAST PROOF\tENDPOINT")
		for _, slot := range result.Deals[i].Slots {
			fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\n", slot.Slot, human.CleanText(cmp.Or(slot.Provider, "-")),
				slot.State, lastProof(slot, result.Height), human.CleanText(cmp.Or(slot.Endpoint, "-")))
		}
	}
	return table.Flush()
}

func describeKeeper(pin *client.Pin, deal client.Deal) string {
	if pin.RenewsDeal(deal.Id) {
		return fmt.Sprintf("Kept by %s, which renews it.", pin)
	}
	return fmt.Sprintf("Kept by %s.", pin)
}

func headline(deal client.Deal) string {
	attested := withSuspects(slotCount(deal)+" slots attested", deal)
	parts := []string{deal.Word(), human.FormatSize(deal.FileSize), attested}
	if deal.Stalled() {
		parts[0] += fmt.Sprint(" since epoch ", deal.StalledEpoch)
	}
	switch {
	case deal.Status.Readable():
		parts = append(parts, "expires "+expiry(deal))
		if deal.Renews() {
			parts = append(parts, "is to be renewed")
		}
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
