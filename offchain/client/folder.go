package client

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// folderFrames bounds the encoded MDUs of all a folder's uploads together.
const folderFrames = 2 * encode.MaxFrames

// FolderQuote is the price of those of a folder's deals that the owner lacks, and of
// widening and extending those that it has.
type FolderQuote struct {
	Quote
	// Deals is the number that it lacks, Narrow the number to be widened, and Short
	// the number to be extended.
	Deals, Narrow, Short int

	// bills has one for each of the plan's kept deals, and then for each of its own.
	bills []bill
}

// QuoteFolder prices a plan for an owner. Of the options it uses Term and Slots.
func (c *Client) QuoteFolder(
	ctx context.Context, owner string, plan *folder.Plan, options PutOptions,
) (FolderQuote, error) {
	prices, err := newBiller(ctx, c.view, owner, options)
	if err != nil {
		return FolderQuote{}, err
	}
	total := FolderQuote{Quote: Quote{Cost: types.Coin(math.ZeroInt()), Deposit: types.Coin(math.ZeroInt())}}
	var deals []folder.Deal
	for _, cid := range plan.Kept {
		deals = append(deals, folder.Deal{CID: cid})
	}
	for i, deal := range append(deals, plan.Deals...) {
		b, err := prices.bill(ctx, deal.CID, layoutOf(deal))
		switch {
		case err != nil:
			return FolderQuote{}, err
		case i < len(plan.Kept) && (b.live == nil || !b.live.Status.Readable() || len(b.live.Slots) < b.Slots):
			return FolderQuote{}, fmt.Errorf("%w of %d slots holds %s for the plan to rest on; %w",
				ErrNotFound, b.Slots, deal.CID, errStalePlan)
		case b.live == nil:
			total.Deals, total.MDUs, total.Deposit = total.Deals+1, total.MDUs+b.MDUs, total.Deposit.Add(b.Deposit)
		case b.deal.IsPositive():
			total.Narrow++
		}
		if b.extension.IsPositive() {
			total.Short++
		}
		total.Slots, total.Epochs, total.Term = b.Slots, b.Epochs, b.Term
		total.bills, total.Cost = append(total.bills, b), total.Cost.AddAmount(b.deal.Add(b.extension))
	}
	return total, nil
}

// PutFolder stores a plan's deals as Put does, and returns those that it keeps and then its own,
// in its order. The one with the manifest is begun only when all others are active. MaxPrice covers
// all that it spends, and Progress counts the bytes of all. It takes up to about twice the memory of Put.
func (c *Client) PutFolder(
	ctx context.Context, signer *chain.Signer, plan *folder.Plan, options PutOptions,
) ([]*Stored, error) {
	name, err := namer{c, signer}.toMove(ctx, options)
	if err != nil {
		return nil, err
	}
	return (&treePut{client: c, signer: signer, name: name, options: options}).try(ctx, plan)
}

// folderPut is one PutFolder. Its lists have the plan's kept deals first.
type folderPut struct {
	*pinning
	plan    *folder.Plan
	options PutOptions
	shares  []sdk.Coin
	stored  []*Stored

	progress sync.Mutex
	sent     uint64
}

func (p *folderPut) run(ctx context.Context, price FolderQuote) ([]*Stored, error) {
	plan, options := p.plan, p.options
	limit := *cmp.Or(options.MaxPrice, &price.Cost)
	if limit.Denom != types.Denom || limit.IsLT(price.Cost) {
		return nil, types.ErrPriceTooHigh.Wrapf("the folder costs %s, and the highest price allowed is %s",
			price.Cost, limit)
	}
	// Each deal gets its share of half of what the limit leaves, so no change of price can exceed it. The
	// rest is for extensions.
	slack := limit.Amount.Sub(price.Cost.Amount).QuoRaw(2 * int64(max(price.Deals+price.Narrow, 1)))
	allotted := math.ZeroInt()
	var (
		existing []*Stored
		reused   []types.DealID
	)
	for i, b := range price.bills {
		share := b.deal
		if share.IsPositive() {
			share = share.Add(slack)
		}
		p.shares, allotted = append(p.shares, types.Coin(share)), allotted.Add(share)
		if b.live != nil {
			reused = append(reused, b.live.Id)
		}
		if i < len(plan.Kept) || b.live != nil && b.live.Status.Readable() && b.deal.IsZero() {
			p.stored[i] = &Stored{Deal: Deal{Deal: *b.live}}
			existing = append(existing, p.stored[i])
		}
	}
	for i, cid := range plan.Kept {
		p.stored[i].CID = cid
	}
	if err := p.hold(ctx, reused...); err != nil {
		return nil, err
	}
	calendar, err := p.view.Calendar(ctx)
	if err != nil {
		return nil, err
	}
	// Those that exist must not lapse during the upload.
	funds := budgetOf(options.MaxPrice, allotted)
	if err := p.extend(ctx, calendar, existing, cmp.Or(options.Term, DefaultTerm), funds); err != nil {
		return nil, err
	}
	if err := p.putAll(ctx); err != nil {
		return nil, err
	}
	if err := p.keep(ctx, p.stored, options, funds, p.record(p.stored[len(p.stored)-1].Deal.Id)); err != nil {
		return nil, err
	}
	return p.stored, nil
}

func (p *folderPut) putAll(ctx context.Context) error {
	home := len(p.plan.Deals) - 1
	if home < 0 {
		return nil
	}
	group, others := errgroup.WithContext(ctx)
	frames := semaphore.NewWeighted(folderFrames)
	for i, deal := range p.plan.Deals[:home] {
		weight := int64(min(mdu.Count(deal.CID.Size)+encode.MaxLoads, encode.MaxFrames))
		if frames.Acquire(others, weight) != nil {
			break
		}
		group.Go(func() error {
			defer frames.Release(weight)
			return p.putOne(others, i)
		})
	}
	if err := cmp.Or(group.Wait(), context.Cause(ctx)); err != nil {
		return err
	}
	return p.putOne(ctx, home)
}

func (p *folderPut) putOne(ctx context.Context, i int) error {
	deal, at, before, own := p.plan.Deals[i], len(p.plan.Kept)+i, uint64(0), p.options
	own.MaxPrice, own.CID, own.Layout = &p.shares[at], &deal.CID, layoutOf(deal)
	if own.Progress != nil {
		own.Progress = func(stage Stage, done uint64) {
			p.progress.Lock()
			defer p.progress.Unlock()
			p.sent, before = p.sent+done-before, done
			p.options.Progress(stage, p.sent)
		}
	}
	part, err := newDealJob(ctx, p.view, p.signer.Address(), deal.Reader(), int64(deal.CID.Size), own)
	var stored *Stored
	if err == nil {
		if p.plan.Manifest == nil && len(p.plan.Kept) > 0 {
			part.beforeUpload = p.recordEarly
		}
		stored, _, err = p.put(ctx, part)
	}
	if err != nil && len(p.plan.Deals) == 1 {
		return err
	} else if err != nil {
		return fmt.Errorf("part %d of the folder's %d: %w", i+1, len(p.plan.Deals), err)
	}
	if earlier := p.stored[at]; earlier != nil {
		stored.Extended = earlier.Extended
	}
	p.stored[at] = stored
	return nil
}

// recordEarly records a private folder before its last archive can be read. Nothing else tells a command without
// the key which deals it needs.
func (p *folderPut) recordEarly(ctx context.Context, home types.DealID) error {
	record := p.record(home)
	record.Pinned = p.hasPins
	_, err := p.send(ctx, record)
	return err
}

// record returns the message that has the chain list the folder. It is nil for a folder that has too many deals
// for that, and for a private one in a single deal, which is to look like any file.
func (p *folderPut) record(home types.DealID) *types.MsgRecordFolder {
	msg := &types.MsgRecordFolder{Owner: p.signer.Address(), DealId: home, Cid: p.plan.CID.String()}
	for _, stored := range p.stored {
		if stored != nil && stored.Deal.Id != home {
			msg.Parts = append(msg.Parts, stored.Deal.Id)
		}
	}
	msg.Parts = distinct(msg.Parts)
	manifest := p.plan.Manifest
	if len(msg.Parts) > types.MaxFolderParts || manifest == nil && len(msg.Parts) == 0 {
		return nil
	}
	if manifest != nil {
		msg.FileBytes = manifest.Size()
		for _, e := range manifest.Entries() {
			if e.Kind.IsFile() {
				msg.Files++
			}
		}
	}
	return msg
}
