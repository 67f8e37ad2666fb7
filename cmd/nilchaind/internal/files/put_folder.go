package files

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/private"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const flagRecord = "record"

// folderResult describes the deal that holds the manifest, but with the MDUs and earliest end of all the folder's
// deals. A public folder has its own CID, and the size of its files.
type folderResult struct {
	dealview.Put
	naming
	omissions
	Encrypted bool           `json:"encrypted"`
	Files     []fileResult   `json:"files"`
	Deals     []dealview.Put `json:"deals"`
	Recorded  bool           `json:"recorded"`
}

type fileResult struct {
	Path string    `json:"path"`
	CID  piece.CID `json:"cid"`
	Size uint64    `json:"size"`
}

func (u *upload) folder(dir string) error {
	// What will be refused anyway is reported before a long scan.
	if _, err := u.Quote(u.cmd.Context(), 0, u.options.Term); err != nil {
		return err
	}
	if err := u.guardName(); err != nil {
		return err
	}
	tree, err := scan(u.cmd, dir)
	if err != nil {
		return u.adviseSkipping(err)
	}
	hidden, err := u.guardTree(tree)
	if err != nil {
		return err
	}
	if isSet(u.cmd, flagDryRun) {
		return u.rehearseFolder(tree, omissionsOf(tree, hidden))
	}
	plan, stored, err := u.storeTree(tree)
	if err != nil {
		return u.adviseSkipping(err)
	}
	result := folderResult{
		omissions: omissionsOf(tree, hidden), Encrypted: u.sealer != nil,
		Files: listFiles(tree.Entries()), Recorded: isSet(u.cmd, flagRecord),
	}
	for i, deal := range plan.Deals {
		if !result.Recorded || deal.Aggregate == nil {
			continue
		}
		err := u.RecordAggregate(u.cmd.Context(), u.signer, stored[len(plan.Kept)+i].Deal.Id, deal.Aggregate)
		if err != nil {
			return fmt.Errorf("the folder is stored as %s, but put must be run again: %w", plan.CID, err)
		}
	}
	if err := u.reportFolder(plan, stored, result); err != nil {
		return err
	}
	return result.verdict(u.cmd)
}

func (u *upload) adviseSkipping(err error) error {
	isFiles := errors.Is(err, folder.ErrUnreadable) || errors.Is(err, client.ErrSourceChanged)
	if isFiles && !u.options.SkipErrors {
		return fmt.Errorf("%w (--%s stores the rest, and --%s leaves files out)", err, flagSkipErrors, flagExclude)
	}
	return err
}

func (u *upload) planner() client.Planner {
	if u.sealer == nil {
		return u.PlanFolder
	}
	return private.Planner(u.Client, u.sealer.identity, u.sealer.recipients)
}

func (u *upload) storeTree(tree *folder.Tree) (*folder.Plan, []*client.Stored, error) {
	cmd, options := u.cmd, u.options
	connect.CollectOften()
	bar := progress.New(cmd, progress.Unknown)
	defer func() { bar.Clear() }()
	options.Progress = func(stage client.Stage, done uint64) { bar.Show(string(stage), int64(done)) }
	planned := func(plan *folder.Plan, quote client.FolderQuote) {
		bar.Clear()
		tellQuote(cmd, plan, quote, listFiles(tree.Entries()))
		var total int64
		for _, deal := range plan.Deals {
			total += int64(deal.CID.Size)
		}
		bar = progress.New(cmd, total)
	}
	return u.PutTreeWith(cmd.Context(), u.signer, tree, u.planner(), options, planned)
}

func tellQuote(cmd *cobra.Command, plan *folder.Plan, quote client.FolderQuote, files []fileResult) {
	if quote.Deals > 0 {
		tell(cmd, "Storing %s (%s) in %s for %s costs %s, plus deposits of %s that are returned at the end.",
			count(len(files), "file"), human.FormatSize(sizeOf(files)), count(quote.Deals, "new deal"),
			human.FormatDuration(quote.Term), quote.Cost, quote.Deposit)
	}
	if quote.Narrow > 0 {
		tell(cmd, "Widening %s that you have to %d slots brings the cost to %s.",
			count(quote.Narrow, "deal"), quote.Slots, quote.Cost)
	}
	if quote.Short > 0 {
		tell(cmd, "Extending %s that you have to %s brings the cost to %s.",
			count(quote.Short, "deal"), human.FormatDuration(quote.Term), quote.Cost)
	}
	if all := len(plan.Kept) + len(plan.Deals); quote.Narrow+quote.Short == 0 && all > quote.Deals {
		tell(cmd, "You already have %d of the folder's %s, at no further charge.", all-quote.Deals, count(all, "deal"))
	}
}

func listFiles(entries []folder.Entry) []fileResult {
	files := []fileResult{}
	for _, e := range entries {
		if e.Kind.IsFile() {
			files = append(files, fileResult{e.Path, e.CID, e.CID.Size})
		}
	}
	return files
}

func sizeOf(files []fileResult) (size uint64) {
	for _, file := range files {
		size += file.Size
	}
	return size
}

func (u *upload) reportFolder(plan *folder.Plan, stored []*client.Stored, result folderResult) error {
	cmd, mdus := u.cmd, uint64(0)
	for _, one := range stored {
		tellFaults(cmd, one, fmt.Sprintf("deal %d, ", one.Deal.Id))
		result.Deals = append(result.Deals, dealview.NewPut(one.Deal, one.Created, one.Extended))
		mdus += one.Deal.Mdus
	}
	byEnd := func(a, b *client.Stored) int { return cmp.Compare(a.Deal.EndEpoch, b.Deal.EndEpoch) }
	first := slices.MinFunc(stored, byEnd).Deal
	result.Put = result.Deals[len(stored)-1]
	result.MDUs = mdus
	if !result.Encrypted {
		result.CID, result.Size = plan.CID.String(), plan.Manifest.Size()
	}
	result.EndEpoch, result.Expires = first.EndEpoch, dealview.Summarise(first).Expires
	result.Renews = !slices.ContainsFunc(stored, func(one *client.Stored) bool { return !one.Deal.Renews() })
	result.Created = slices.ContainsFunc(stored, func(one *client.Stored) bool { return one.Created })
	narrowest := slices.MinFunc(result.Deals, func(a, b dealview.Put) int { return a.Width - b.Width })
	tell(cmd, "Each deal stands alone. %s", survival(narrowest.Width))
	tell(cmd, "The folder is in %s. Deal %d is the first to expire, %s.",
		count(len(stored), "deal"), first.Id, expiry(first))
	result.naming = u.tellTerms(stored[len(stored)-1], result.Renews)
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), plan.CID)
	return err
}
