package client

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// folderFrames bounds the encoded MDUs of all a folder's uploads together.
const folderFrames = 2 * maxFrames

// FolderQuote is the price of those of a folder's deals that the owner lacks, and of
// widening those that it has with fewer slots.
type FolderQuote struct {
	Quote
	// Deals is the number that it lacks, and Narrow the number to be widened.
	Deals, Narrow int

	// costs has the price of each deal of the plan, or zero.
	costs []math.Int
}

// QuoteFolder prices a plan for an owner. Of the options it uses Term and Slots.
func (c *Client) QuoteFolder(ctx context.Context, owner string, plan *folder.Plan, options PutOptions) (FolderQuote, error) {
	params, err := c.params(ctx)
	if err != nil {
		return FolderQuote{}, err
	}
	total := FolderQuote{Quote: Quote{Cost: types.Coin(math.ZeroInt()), Deposit: types.Coin(math.ZeroInt())}}
	for _, deal := range plan.Deals {
		price, err := quote(params, deal.CID.Size, cmp.Or(options.Term, DefaultTerm), options.Slots)
		if err != nil {
			return FolderQuote{}, err
		}
		paid, err := c.liveDeal(ctx, &types.MsgCreateDeal{Owner: owner, Cid: deal.CID.String(), Layout: layoutOnChain(layoutOf(deal))})
		if err != nil {
			return FolderQuote{}, err
		}
		if total.Slots, total.Epochs, total.Term = price.Slots, price.Epochs, price.Term; paid != nil {
			cost, err := c.wideningCost(ctx, paid, price.Slots)
			if err != nil {
				return FolderQuote{}, err
			}
			if cost.IsPositive() {
				total.Narrow++
			}
			total.costs, total.Cost = append(total.costs, cost), total.Cost.AddAmount(cost)
			continue
		}
		total.Deals, total.MDUs, total.costs = total.Deals+1, total.MDUs+price.MDUs, append(total.costs, price.Cost.Amount)
		total.Cost, total.Deposit = total.Cost.Add(price.Cost), total.Deposit.Add(price.Deposit)
	}
	return total, nil
}

// PutFolder stores a plan's deals as Put does, and returns them in its order. The
// one with the manifest is begun only when all others are active. MaxPrice covers
// all that it creates, and Progress counts the bytes of all. It takes up to about
// twice the memory of Put.
func (c *Client) PutFolder(ctx context.Context, signer *chain.Signer, plan *folder.Plan, options PutOptions) ([]*Stored, error) {
	price, err := c.QuoteFolder(ctx, signer.Address(), plan, options)
	if err != nil {
		return nil, err
	}
	limit := *cmp.Or(options.MaxPrice, &price.Cost)
	if limit.Denom != types.Denom || limit.IsLT(price.Cost) {
		return nil, fmt.Errorf("the folder costs %s, and the highest price allowed is %s", price.Cost, limit)
	}
	var (
		stored = make([]*Stored, len(plan.Deals))
		mu     sync.Mutex
		sent   uint64
	)
	put := func(ctx context.Context, i int) (err error) {
		// Each deal gets its share of the limit, so no change of price can exceed it.
		share := types.Coin(price.costs[i])
		if share.IsPositive() {
			share.Amount = share.Amount.Add(limit.Amount.Sub(price.Cost.Amount).QuoRaw(int64(price.Deals + price.Narrow)))
		}
		deal, before := plan.Deals[i], uint64(0)
		own := PutOptions{Term: options.Term, Slots: options.Slots, Avoid: options.Avoid, MaxPrice: &share, CID: &deal.CID, Layout: layoutOf(deal)}
		if options.Progress != nil {
			own.Progress = func(stage Stage, done uint64) {
				mu.Lock()
				defer mu.Unlock()
				sent, before = sent+done-before, done
				options.Progress(stage, sent)
			}
		}
		if stored[i], err = c.Put(ctx, signer, deal.Reader(), int64(deal.CID.Size), own); err != nil {
			return fmt.Errorf("part %d of the folder's %d: %w", i+1, len(stored), err)
		}
		return nil
	}
	home := len(plan.Deals) - 1
	group, others := errgroup.WithContext(ctx)
	frames := semaphore.NewWeighted(folderFrames)
	for i, deal := range plan.Deals[:home] {
		weight := int64(min(mdu.Count(deal.CID.Size)+maxLoads, maxFrames))
		if frames.Acquire(others, weight) != nil {
			break
		}
		group.Go(func() error {
			defer frames.Release(weight)
			return put(others, i)
		})
	}
	if err := cmp.Or(group.Wait(), context.Cause(ctx)); err != nil {
		return nil, err
	}
	if err := put(ctx, home); err != nil {
		return nil, err
	}
	return stored, nil
}

// Restore writes the folder of a manifest, read from the given copy, to a missing
// or empty target. Within Find, a failure leads on to the manifest's next copy.
// If not nil, progress is told of the bytes fetched.
func (c *Client) Restore(ctx context.Context, manifest *folder.Manifest, from *Copy, target string, progress io.Writer) ([]Fault, error) {
	files := []*File{from.deal}
	err := manifest.Restore(ctx, target, from.deal.cid, func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
		file := from.deal
		if deal != file.cid {
			var err error
			if file, err = c.Open(ctx, deal.Name()); err != nil {
				return nil, err
			}
			files = append(files, file)
		}
		reader := file.NewReader(ctx, int64(offset), int64(length), DefaultReadAhead)
		if progress == nil {
			return reader, nil
		}
		return struct {
			io.Reader
			io.Closer
		}{io.TeeReader(reader, progress), reader}, nil
	})
	var faults []Fault
	for _, file := range files {
		faults = append(faults, file.Faults()...)
	}
	return faults, err
}

// OpenEntry opens one file of a manifest that was read from the given copy, without
// asking providers where it is. Unless the file has a deal to itself it is first
// checked as a whole; the error is folder.ErrWrongContent if the manifest is wrong.
func (c *Client) OpenEntry(ctx context.Context, manifest *folder.Manifest, from *Copy, entry folder.Entry) (_ *Copy, err error) {
	if !entry.Kind.IsFile() {
		return nil, fmt.Errorf("%q is not a file", entry.Path)
	}
	deal, offset, stored := manifest.Locate(entry, from.deal.cid)
	if !stored {
		return &Copy{cid: entry.CID, data: []byte{}}, nil
	}
	found := &Copy{cid: entry.CID, deal: from.deal, offset: int64(offset)}
	if deal != from.deal.cid {
		if found.deal, err = c.Open(ctx, deal.Name()); err != nil {
			return nil, err
		}
	}
	if deal == entry.CID {
		return found, nil
	}
	if offset+entry.CID.Size > deal.Size {
		return nil, folder.ErrWrongContent
	}
	reader := found.NewReader(ctx, 0, found.Size(), minParts*MinReadAhead)
	defer reader.Close()
	content := io.Reader(reader)
	if entry.CID.Size <= c.keepBytes {
		found.data = make([]byte, entry.CID.Size)
		if _, err := io.ReadFull(reader, found.data); err != nil {
			return nil, err
		}
		content = bytes.NewReader(found.data)
	}
	if cid, err := piece.Sum(content); err != nil || cid != entry.CID {
		return nil, cmp.Or(err, folder.ErrWrongContent)
	}
	return found, nil
}
