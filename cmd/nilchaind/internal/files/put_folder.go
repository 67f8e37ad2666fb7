package files

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/dealview"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	flagRecord = "record"
	// maxNamed is how many skipped files are named on standard error.
	maxNamed = 20
)

// folderResult describes the deal that holds the manifest, but with the folder's
// CID, the size of its files, and the MDUs and earliest end of all its deals.
type folderResult struct {
	dealview.Put
	naming
	Files    []fileResult   `json:"files"`
	Deals    []dealview.Put `json:"deals"`
	Skipped  []string       `json:"skipped"`
	Recorded bool           `json:"recorded"`
}

type fileResult struct {
	Path string    `json:"path"`
	CID  piece.CID `json:"cid"`
	Size uint64    `json:"size"`
}

func (u *upload) folder(dir string) error {
	ctx, cmd, s, signer, options := u.cmd.Context(), u.cmd, u.session, u.signer, u.options
	// A term that the chain refuses is reported before a long scan.
	if _, err := s.Quote(ctx, 0, options.Term); err != nil {
		return err
	}
	tree, err := scan(cmd, dir)
	if err != nil {
		return err
	}
	if u.encrypt != nil {
		return u.privateFolder(tree)
	}
	connect.CollectOften()
	bar := progress.New(cmd, progress.Unknown)
	options.Progress = func(stage client.Stage, done uint64) { bar.Show(string(stage), int64(done)) }
	plan, stored, err := s.PutTree(ctx, signer, tree, options, func(plan *folder.Plan, quote client.FolderQuote) {
		bar.Clear()
		tellQuote(cmd, plan, quote, len(listFiles(plan.Manifest)))
		var total int64
		for _, deal := range plan.Deals {
			total += int64(deal.CID.Size)
		}
		bar = progress.New(cmd, total)
	})
	bar.Clear()
	if err != nil {
		return err
	}
	result := folderResult{Files: listFiles(plan.Manifest), Recorded: isSet(cmd, flagRecord)}
	result.Skipped = append([]string{}, tree.Skipped...)
	for i, deal := range plan.Deals {
		if !result.Recorded || deal.Aggregate == nil {
			continue
		}
		if err := s.RecordAggregate(ctx, signer, stored[len(plan.Kept)+i].Deal.Id, deal.Aggregate); err != nil {
			return fmt.Errorf("the folder is stored as %s, but put must be run again: %w", plan.CID, err)
		}
	}
	return u.reportFolder(plan, stored, result)
}

// privateFolder stores the tree as one encrypted archive, which shows nothing but its whole size.
func (u *upload) privateFolder(tree *folder.Tree) error {
	archive, err := tree.Archive()
	if err != nil {
		return err
	}
	stored, err := u.store(archive, archive.Size())
	if err != nil {
		return err
	}
	return u.report(stored, listFiles(archive.Manifest))
}

func tellQuote(cmd *cobra.Command, plan *folder.Plan, quote client.FolderQuote, files int) {
	if quote.Deals > 0 {
		tell(cmd, "Storing %s (%s) in %s for %s costs %s, plus deposits of %s that are returned at the end.", count(files, "file"),
			human.FormatSize(plan.Manifest.Size()), count(quote.Deals, "new deal"), human.FormatDuration(quote.Term), quote.Cost, quote.Deposit)
	}
	if quote.Narrow > 0 {
		tell(cmd, "Widening %s that you have to %d slots brings the cost to %s.", count(quote.Narrow, "deal"), quote.Slots, quote.Cost)
	}
	if quote.Short > 0 {
		tell(cmd, "Extending %s that you have to %s brings the cost to %s.", count(quote.Short, "deal"), human.FormatDuration(quote.Term), quote.Cost)
	}
	if all := len(plan.Kept) + len(plan.Deals); quote.Narrow+quote.Short == 0 && all > quote.Deals {
		tell(cmd, "You already have %d of the folder's %s, at no further charge.", all-quote.Deals, count(all, "deal"))
	}
}

func scan(cmd *cobra.Command, dir string) (*folder.Tree, error) {
	var (
		mu     sync.Mutex
		hashed int64
	)
	bar := progress.New(cmd, progress.Unknown)
	tree, err := folder.Scan(cmd.Context(), dir, func(bytes int) {
		mu.Lock()
		defer mu.Unlock()
		hashed += int64(bytes)
		bar.Show(string(client.Hashing), hashed)
	})
	bar.Clear()
	if err != nil {
		return nil, err
	}
	for _, path := range tree.Skipped[:min(len(tree.Skipped), maxNamed)] {
		tell(cmd, "Skipping %q, which is a device, a socket or a named pipe.", path)
	}
	if more := len(tree.Skipped) - maxNamed; more > 0 {
		tell(cmd, "Skipping %d more of those, which --output json lists.", more)
	}
	return tree, nil
}

func listFiles(manifest *folder.Manifest) []fileResult {
	files := []fileResult{}
	for _, e := range manifest.Entries() {
		if e.Kind.IsFile() {
			files = append(files, fileResult{e.Path, e.CID, e.CID.Size})
		}
	}
	return files
}

func (u *upload) reportFolder(plan *folder.Plan, stored []*client.Stored, result folderResult) error {
	cmd, mdus := u.cmd, uint64(0)
	for _, one := range stored {
		tellFaults(cmd, one, fmt.Sprintf("deal %d, ", one.Deal.Id))
		result.Deals, mdus = append(result.Deals, dealview.NewPut(one.Deal, one.Created, one.Extended)), mdus+one.Deal.Mdus
	}
	first := slices.MinFunc(stored, func(a, b *client.Stored) int { return cmp.Compare(a.Deal.EndEpoch, b.Deal.EndEpoch) }).Deal
	result.Put = result.Deals[len(stored)-1]
	result.CID, result.Size, result.MDUs = plan.CID.String(), plan.Manifest.Size(), mdus
	result.EndEpoch, result.Expires = first.EndEpoch, dealview.Summarise(first).Expires
	result.Renews = !slices.ContainsFunc(stored, func(one *client.Stored) bool { return !one.Deal.Renews() })
	result.Created = slices.ContainsFunc(stored, func(one *client.Stored) bool { return one.Created })
	narrowest := slices.MinFunc(result.Deals, func(a, b dealview.Put) int { return a.Width - b.Width })
	tell(cmd, "Each deal stands alone. %s", survival(narrowest.Width))
	tell(cmd, "The folder is in %s. Deal %d is the first to expire, %s.", count(len(stored), "deal"), first.Id, expiry(first))
	if result.naming = u.tellTerms(stored[len(stored)-1], result.Renews); output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), plan.CID)
	return err
}

func isSet(cmd *cobra.Command, name string) bool {
	set, _ := cmd.Flags().GetBool(name)
	return set
}
