package files

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func slotCount(deal client.Deal) string {
	return fmt.Sprintf("%d/%d", deal.Attested(), len(deal.Slots))
}

// withSuspects adds the number of a deal's suspect slots, if any, to a count of its attested ones.
func withSuspects(attested string, deal client.Deal) string {
	if n := deal.Suspect(); n > 0 {
		return fmt.Sprintf("%s (%d suspect)", attested, n)
	}
	return attested
}

func expiry(deal client.Deal) string {
	if deal.Expires.IsZero() {
		return "-"
	}
	left := max(time.Until(deal.Expires).Round(time.Second), 0)
	return fmt.Sprintf("in %s (%s)", human.FormatDuration(left), deal.Expires.Format(minuteLayout))
}

func newTable(cmd *cobra.Command) *tabwriter.Writer {
	return tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
}

// warningTime is how soon something must end for ls to warn of it.
const warningTime = 7 * 24 * time.Hour

const flagDeals = "deals"

type lsResult struct {
	Deals      []keptDeal       `json:"deals"`
	Folders    []folderView     `json:"folders"`
	Unfinished []unfinishedView `json:"unfinished"`
	Names      []nameView       `json:"names"`
	Renewal    struct {
		Balance  math.Int `json:"balance"`
		PerEpoch math.Int `json:"per_epoch"`
		// Seconds is how long the balance keeps the renewing deals beyond their present terms.
		Seconds int64 `json:"seconds"`
	} `json:"renewal"`
	Warnings []string `json:"warnings"`
}

type keptDeal struct {
	dealview.Summary
	KeptBy []keeperView `json:"kept_by"`
}

// folderView describes the deal that is in the worst state, or ends first, but with the folder's CID and size.
// It renews if all its deals do, and is kept by the pins that rest on all of them.
type folderView struct {
	keptDeal
	Files   uint64         `json:"files"`
	DealIDs []types.DealID `json:"deal_ids"`
}

// unfinishedView is a put that is under way, or was interrupted.
type unfinishedView struct {
	CID     string         `json:"cid"`
	Label   string         `json:"label"`
	DealIDs []types.DealID `json:"deal_ids"`
}

func lsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [ADDRESS|CID|NAME]",
		Short: "List what you have stored, with its health and expiry, or a stored folder",
		Long: `List what your key, or an address, has stored, and which names and puts keep it. It says
how long the renewal balance lasts, and warns of unfinished puts and of anything that ends
within a week. A deal leaves the list a few epochs after it ends;
a lost one stays until its term would have ended.

Given a folder's CID or name, and any path inside it, it lists all that is in there.`,
		Example: `  nilchaind ls
  nilchaind ls documents/taxes --decrypt`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return advise(runLs(cmd, args)) },
	}
	cmd.Flags().Bool(flagDeals, false, "list each deal, not each folder")
	addDecryptFlags(cmd, "list a private folder, with the identity of your key")
	addTimeoutFlag(cmd)
	connect.AddFlags(cmd)
	return cmd
}

func readInventory(cmd *cobra.Command, args []string) (owner string, _ *client.Inventory, _ error) {
	s, err := dial(cmd)
	if err != nil {
		return "", nil, err
	}
	defer s.close()
	if len(args) > 0 {
		owner = strings.TrimSpace(args[0])
	} else if owner, err = connect.Address(cmd); err != nil {
		return "", nil, err
	}
	inv, err := s.Inventory(cmd.Context(), owner)
	return owner, inv, err
}

func labelsOf(inv *client.Inventory) map[string][]string {
	labels := map[string][]string{}
	for _, name := range inv.Names {
		labels[name.Cid] = append(labels[name.Cid], name.Label)
	}
	return labels
}

// addressShape also takes an address that is mistyped, so that the error says so.
var addressShape = regexp.MustCompile(`(?i)^\s*(nil|cosmos)[a-z]*1[a-z0-9]{30,}\s*$`)

func runLs(cmd *cobra.Command, args []string) error {
	ofFolder := len(args) > 0 && !addressShape.MatchString(args[0])
	switch {
	case ofFolder && isSet(cmd, flagDeals):
		return fmt.Errorf("--%s is for an address; status shows the deals of a CID or a name", flagDeals)
	case ofFolder:
		return runLsFolder(cmd, args[0])
	case isSet(cmd, flagDecrypt) || cmd.Flags().Changed(flagIdentity):
		return fmt.Errorf("--%s and --%s need the CID or the name of a folder", flagDecrypt, flagIdentity)
	}
	owner, inv, err := readInventory(cmd, args)
	if err != nil {
		return err
	}
	items := itemsOf(inv)
	result := viewInventory(inv, items)
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	if isSet(cmd, flagDeals) {
		items = dealItems(inv.Deals)
	}
	if len(items)+len(inv.Names) == 0 {
		tell(cmd, "%s has no deals.", owner)
	} else if err := printItems(cmd, inv, items); err != nil {
		return err
	}
	if inv.PerEpoch.IsPositive() || inv.Balance.IsPositive() {
		tell(cmd, "%s", describeBalance(inv))
	}
	for _, warning := range result.Warnings {
		tell(cmd, "Warning: %s.", warning)
	}
	return nil
}

func viewInventory(inv *client.Inventory, items []item) lsResult {
	result := lsResult{
		Deals: []keptDeal{}, Folders: []folderView{}, Unfinished: []unfinishedView{},
		Names: viewNames(inv.Names), Warnings: warningsOf(inv, items),
	}
	result.Renewal.Balance, result.Renewal.PerEpoch = inv.Balance.Amount, inv.PerEpoch.Amount
	result.Renewal.Seconds = int64(inv.Funded.Seconds())
	for _, deal := range inv.Deals {
		result.Deals = append(result.Deals, keptDeal{dealview.Summarise(deal), viewKeepers(inv.PinsOn(deal.Id), deal)})
	}
	for _, it := range items {
		if f := it.folder; f != nil {
			whole, _ := it.keepers(inv)
			summary := keptDeal{dealview.Summarise(it.weakest(inv)), viewKeepers(whole, it.deals...)}
			summary.DealID, summary.CID, summary.Size, summary.Renews = f.DealId, it.cid, it.size, it.renews()
			result.Folders = append(result.Folders, folderView{summary, f.Files, it.ids()})
		}
		if it.unfinished() {
			result.Unfinished = append(result.Unfinished, unfinishedView{it.cid, it.pin.Label, it.ids()})
		}
	}
	return result
}

func printItems(cmd *cobra.Command, inv *client.Inventory, items []item) error {
	table, labels, shown := newTable(cmd), labelsOf(inv), map[string]bool{}
	row := func(deal, cid, rest, keptBy string) {
		shown[cid] = true
		names := cmp.Or(strings.Join(labels[cid], ","), "-")
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n",
			deal, human.CleanText(cid), rest, human.CleanText(names), human.CleanText(keptBy))
	}
	fmt.Fprintln(table, "DEAL\tCID\tSIZE\tSTATUS\tSLOTS\tEXPIRES\tRENEWS\tKIND\tNAME\tKEPT BY")
	for _, it := range items {
		deal, id := it.weakest(inv), fmt.Sprint(it.deals[0].Id)
		if len(it.deals) > 1 {
			id += fmt.Sprintf("+%d", len(it.deals)-1)
		}
		cells := []string{
			human.FormatSize(it.size), deal.Word(), withSuspects(slotCount(deal), deal), expiry(deal),
			it.describeRenewal(inv), it.kind(),
		}
		row(id, it.cid, strings.Join(cells, "\t"), it.describeKeepers(inv))
	}
	// A name can point at what others pay for, or at what has ended.
	for _, name := range inv.Names {
		if !shown[name.Cid] {
			row("-", name.Cid, "-\t-\t-\t-\t-\t-", "-")
		}
	}
	return table.Flush()
}

func describeBalance(inv *client.Inventory) string {
	switch {
	case !inv.PerEpoch.IsPositive():
		return fmt.Sprintf("The renewal balance is %s, and nothing is marked to renew.", inv.Balance)
	case inv.Funded == 0:
		return fmt.Sprintf("The renewal balance is %s, which pays for no renewal at %s an epoch. "+
			"Fill it with: nilchaind tx nilstore fund-renewals AMOUNT", inv.Balance, inv.PerEpoch)
	default:
		return fmt.Sprintf("The renewal balance is %s. At %s an epoch it lasts %s beyond the present terms.",
			inv.Balance, inv.PerEpoch, human.FormatDuration(inv.Funded))
	}
}

func warningsOf(inv *client.Inventory, items []item) []string {
	warnings, labels := []string{}, labelsOf(inv)
	for _, it := range items {
		deal, called := it.weakest(inv), append(labels[it.cid], it.cid)[0]
		left := time.Until(inv.Ends(deal))
		switch ends := human.FormatDuration(max(left.Round(time.Second), 0)); {
		case it.unfinished():
			warnings = append(warnings, fmt.Sprintf("there is %s; unless it is still running, run it again, "+
				"or cancel it with: nilchaind tx nilstore cancel-deal --%s %s",
				it.pin, flagUnfinished, cmp.Or(it.pin.Label, it.cid)))
		case it.folder != nil && it.deals[0].Status.Readable() && !deal.Status.Live():
			warning := fmt.Sprintf("%s lacks some files, as deal %d is %s", called, deal.Id, deal.Word())
			warnings = append(warnings, warning)
		case !deal.Status.Readable() || left >= warningTime:
		case it.renews():
			warning := fmt.Sprintf("%s ends in %s, unless the renewal balance is funded", called, ends)
			warnings = append(warnings, warning)
		default:
			warnings = append(warnings, fmt.Sprintf("%s ends in %s", called, ends))
		}
	}
	return warnings
}
