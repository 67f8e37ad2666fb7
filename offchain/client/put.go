package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/client/internal/upload"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// PutOptions are the optional settings of one Put.
type PutOptions struct {
	// Term is how long the data is to last from now. The default is DefaultTerm. A
	// deal that would end over 1% sooner is extended.
	Term time.Duration
	// MaxPrice is the most that Put may spend on terms, and that one renewal may cost.
	// By default a new deal may cost the price when Put begins, and an extension its
	// deal's own rate.
	MaxPrice *sdk.Coin
	// Renew has the chain extend the deal by Term, again and again, from the owner's
	// renewal balance.
	Renew bool
	// Name is a label of the owner's that is to point at the data, and to pin it. If the name
	// was being renewed, this is renewed in place of what it pointed at.
	Name string
	// Slots is how many providers share the file, from 12, the default, to 32. Any 8 can give it
	// back. A deal that exists already is widened if it has fewer, within MaxPrice.
	Slots int
	// Avoid has the addresses of up to 64 providers that a new deal must never be given to.
	Avoid []string
	// IgnoreSpeed pays for a deal even if the link seems too slow to finish it. See ErrTooSlow.
	IgnoreSpeed bool
	// SkipErrors has PutTree leave out the files that change, vanish or cannot be read meanwhile. It adds them
	// to the tree's Failed.
	SkipErrors bool
	// CID, if known, saves a pass over the source. If it proves wrong, Put cancels
	// the deal that it made and returns mdu.ErrWrongCID.
	CID *piece.CID
	// Layout is recorded with the deal, for an aggregate that uses extensions.
	Layout aggregate.Layout
	// Progress is called often, by one goroutine at a time, with the bytes of the
	// source that have passed a stage.
	Progress func(stage Stage, done uint64)
}

// Stage is a part of Put's work.
type Stage string

// The stages, in order.
const (
	Hashing   Stage = "hashing"
	Uploading Stage = "uploading"
)

// Stored is the result of a Put.
type Stored struct {
	CID  piece.CID
	Deal Deal
	// Created is false if the deal existed already, and so was not paid for again.
	Created bool
	// Widened is set if it existed with fewer slots, and more were paid for.
	Widened bool
	// Extended is the number of epochs that were added to its term.
	Extended uint64
	// Retired lists the deals of the name's version before that are no longer renewed.
	Retired []types.DealID
	// Faults lists the slots that are left for the network to repair.
	Faults []Fault
	// Unhelpful lists other providers, which gave wrong commitments or none. Put has computed theirs.
	Unhelpful []Fault
}

// LogUnhelpful warns of each provider in Unhelpful. A nil Stored has none.
func (s *Stored) LogUnhelpful(log *slog.Logger) {
	if s == nil {
		return
	}
	for _, fault := range s.Unhelpful {
		log.Warn("computed a provider's commitments here", "deal", fault.Deal, "provider", fault.String())
	}
}

// Put stores size bytes of data, and returns once their deal is active and every
// healthy provider has its shards.
//
// Its memory is bounded. A file of ten MDUs or more takes 136 MiB to encode, and 7 KiB more for each MDU, up to 28 MiB.
// A provider that falls behind costs up to 2 MiB for a data slot and 4 for another, as does any slot beyond the
// twelfth. The prover's tables and the garbage collector's slack come on top.
//
// If the signer has a live deal for the same bytes, Put finishes that one and
// extends it if it is short of the term. So a Put that fails or is killed can be repeated,
// and the file is paid for once. A provider that does not take its shards is
// replaced meanwhile, if the chain has another.
//
// The deal is pinned under the options' Name, or else under its CID alone.
func (c *Client) Put(
	ctx context.Context, signer *chain.Signer, data io.ReaderAt, size int64, options PutOptions,
) (*Stored, error) {
	name, err := namer{c, signer}.toMove(ctx, options)
	if err != nil {
		return nil, err
	}
	job, err := newDealJob(ctx, c.view, signer.Address(), data, size, options)
	if err != nil {
		return nil, err
	}
	var stored *Stored
	err = withPinning(ctx, c, signer, name, job.CID.String(), func(p *pinning) (err error) {
		var spent math.Int
		stored, spent, err = p.put(ctx, job)
		if err != nil {
			return err
		}
		return p.keep(ctx, []*Stored{stored}, options, budgetOf(options.MaxPrice, spent), nil)
	})
	if err != nil {
		return nil, err
	}
	return stored, nil
}

// dealJob is one deal's data, hashed and priced.
type dealJob struct {
	upload.Job
	options PutOptions
	// beforeUpload, if not nil, is called once the deal exists.
	beforeUpload func(context.Context, types.DealID) error
}

// newDealJob refuses bad options before it reads the data.
func newDealJob(
	ctx context.Context, view chainview.View, owner string, data io.ReaderAt, size int64, options PutOptions,
) (*dealJob, error) {
	params, err := view.Params(ctx)
	if err != nil {
		return nil, err
	}
	price, err := quote(params, uint64(max(size, 0)), cmp.Or(options.Term, DefaultTerm), options.Slots)
	if err != nil {
		return nil, err
	}
	avoid, err := avoided(ctx, view, options.Avoid)
	if err != nil {
		return nil, err
	}
	if options.Progress == nil {
		options.Progress = func(Stage, uint64) {}
	}
	source, err := encode.NewSource(data, size)
	if err != nil {
		return nil, err
	}
	cid, err := options.cid(ctx, source, uint64(size))
	if err != nil {
		return nil, err
	}
	order := &types.MsgCreateDeal{
		Owner: owner, Cid: cid.String(), Epochs: price.Epochs, MaxPrice: *cmp.Or(options.MaxPrice, &price.Cost),
		Layout: layoutOnChain(options.Layout), Exclusive: true, Avoid: avoid,
	}
	if price.Slots > mdu.Slots {
		order.Slots = uint32(price.Slots)
	}
	return &dealJob{Job: upload.Job{Source: source, CID: cid, Params: params, Order: order}, options: options}, nil
}

// put holds the deal and makes it active, whatever its term, and returns what it has spent on that term.
func (p *pinning) put(ctx context.Context, job *dealJob) (_ *Stored, spent math.Int, _ error) {
	u, id, created, err := p.startUpload(ctx, job)
	if err != nil {
		return nil, spent, err
	}
	defer u.Stop()
	if job.beforeUpload != nil {
		if err := job.beforeUpload(ctx, id); err != nil {
			return nil, spent, explain(ctx, p.signer, id, created, err)
		}
	}
	result, err := u.Finish(id, created, func(done uint64) { job.options.Progress(Uploading, done) })
	if result.Widened {
		p.paid.Store(true)
	}
	if err != nil {
		if !created && p.wasCancelled(ctx, id) {
			return nil, spent, fmt.Errorf("%w: %w", errEnded, err)
		}
		return nil, spent, explain(ctx, p.signer, id, created, err)
	}
	spent = result.Widening
	if created {
		spent = spent.Add(result.Deal.Cost(job.Order.Epochs))
	}
	return &Stored{
		CID: job.CID, Deal: Deal{Deal: result.Deal}, Created: created, Widened: result.Widened,
		Faults: exportFaults(result.Faults), Unhelpful: exportFaults(result.Unhelpful),
	}, spent, nil
}

// startUpload finds the file's deal, or pays for one while the first MDUs are encoded.
func (p *pinning) startUpload(
	ctx context.Context, job *dealJob,
) (_ *upload.Upload, _ types.DealID, created bool, _ error) {
	env, work := p.uploadEnv(), job.Job
	work.Order = new(*job.Order)
	if p.hasPins {
		work.Order.Pin = new(p.ref())
	}
	live, err := p.heldDeal(ctx, work.Order)
	if err != nil {
		return nil, 0, false, err
	}
	if live != nil {
		work.Resumed = true
		if work.Committed, err = p.view.AllRoots(ctx, live.Id); err != nil {
			return nil, 0, false, err
		}
		return upload.Start(ctx, env, work), live.Id, false, nil
	}
	if !job.options.IgnoreSpeed {
		if err := upload.CheckSpeed(ctx, env, work); err != nil {
			return nil, 0, false, err
		}
	}
	u := upload.Start(ctx, env, work)
	id, created, err := p.createDeal(ctx, work.Order)
	if err != nil {
		u.Stop()
		return nil, 0, false, err
	}
	if created {
		p.noteCreated(id)
	}
	return u, id, created, nil
}

func (p *pinning) uploadEnv() upload.Env {
	c := p.client
	env := upload.Env{Chain: c.view, Providers: c.transfer, Committer: c.committer, Timeout: c.timeout}
	if c.blobTime != nil {
		env.BlobTime = *c.blobTime
	}
	env.Send = func(ctx context.Context, msg sdk.Msg, response proto.Message) (int64, error) {
		return sendOne(ctx, p.signer, msg, response)
	}
	return env
}

// sendOne sends a message, reads its response unless that is nil, and returns the height of its block.
func sendOne(ctx context.Context, signer *chain.Signer, msg sdk.Msg, response proto.Message) (int64, error) {
	result, err := signer.Send(ctx, msg)
	if err != nil {
		return 0, err
	}
	if response != nil {
		err = result.Response(0, response)
	}
	return result.Height, err
}

func (p *pinning) wasCancelled(ctx context.Context, id types.DealID) bool {
	deal, err := p.view.Deal(ctx, id)
	return err == nil && deal.Status == types.DealCancelled
}

func (o PutOptions) cid(ctx context.Context, source *encode.Source, size uint64) (piece.CID, error) {
	switch {
	case o.CID == nil:
		return source.Sum(ctx, func(done uint64) { o.Progress(Hashing, done) })
	case o.CID.Size != size:
		return piece.CID{}, fmt.Errorf("%w: it names %d bytes, and the source has %d",
			mdu.ErrWrongCID, o.CID.Size, size)
	default:
		return *o.CID, nil
	}
}

// avoided checks a list of providers. An address that is no provider's is most likely a mistake.
func avoided(ctx context.Context, view chainview.View, given []string) (*types.ProviderList, error) {
	addresses, err := (&types.ProviderList{Providers: given}).Parse()
	if err != nil || len(addresses) == 0 {
		return nil, err
	}
	for _, address := range addresses {
		if _, err := view.Provider(ctx, address); err != nil {
			return nil, fmt.Errorf("cannot avoid %s: %w", address, err)
		}
	}
	return &types.ProviderList{Providers: addresses}, nil
}

// liveDeal finds the owner's deal for the file, or nil: a readable one for choice, and
// with the order's layout if it has one.
func liveDeal(ctx context.Context, view chainview.View, order *types.MsgCreateDeal) (found *types.Deal, err error) {
	deals, err := view.Deals(ctx, order.Owner, order.Cid)
	for i := range deals {
		if deal := &deals[i]; deal.Satisfies(order) && (deal.Status.Readable() || found == nil) {
			found = deal
		}
	}
	return found, err
}

// heldDeal is liveDeal for a deal that the pin then rests on. It passes over one that ends meanwhile.
func (p *pinning) heldDeal(ctx context.Context, order *types.MsgCreateDeal) (*types.Deal, error) {
	for attempt := 1; ; attempt++ {
		live, err := liveDeal(ctx, p.view, order)
		if err != nil || live == nil {
			return nil, err
		}
		err = p.hold(ctx, live.Id)
		if err == nil {
			return live, nil
		}
		if !errors.Is(err, errEnded) || attempt == maxAttempts {
			return nil, fmt.Errorf("cannot pin deal %d: %w", live.Id, err)
		}
		if err := p.view.AwaitBlock(ctx); err != nil {
			return nil, err
		}
	}
}

// createDeal pays for a deal, or joins the one that another upload has just made.
func (p *pinning) createDeal(ctx context.Context, order *types.MsgCreateDeal) (_ types.DealID, created bool, _ error) {
	for attempt := 1; ; attempt++ {
		result, err := p.signer.Send(ctx, order)
		if err == nil {
			var response types.MsgCreateDealResponse
			err = result.Response(0, &response)
			return response.DealId, err == nil, err
		}
		// A rival may also have spent the last of the funds on this very file.
		rival, rivalErr := p.heldDeal(ctx, order)
		if rival != nil {
			return rival.Id, false, nil
		}
		rivalIsGone := rivalErr == nil && (errors.Is(err, types.ErrDealExists) || errors.Is(err, types.ErrDealPending))
		if !rivalIsGone || attempt == maxAttempts {
			return 0, false, fmt.Errorf("cannot create the deal: %w", err)
		}
	}
}

// explain says what a failure leaves behind. A deal whose roots are wrong can
// never become active, and stands in the way of one that could.
func explain(ctx context.Context, signer *chain.Signer, id types.DealID, created bool, cause error) error {
	switch spoiled := errors.Is(cause, mdu.ErrWrongCID) || errors.Is(cause, types.ErrRootsMismatch); {
	case errors.Is(cause, types.ErrDealStatus), errors.Is(cause, types.ErrPriceTooHigh):
		return cause
	case errors.Is(cause, ErrSourceChanged):
		return fmt.Errorf("%w; deal %d is for the earlier content: put that again, or cancel the deal", cause, id)
	case errors.Is(cause, context.Canceled):
		return fmt.Errorf("interrupted; put the file again to resume deal %d: %w", id, cause)
	case !spoiled:
		return fmt.Errorf("%w; put the file again to resume deal %d", cause, id)
	case !created:
		return fmt.Errorf("%w; cancel deal %d and put the file again", cause, id)
	}
	if _, err := signer.Send(ctx, &types.MsgCancelDeal{Owner: signer.Address(), DealId: id}); err != nil {
		return fmt.Errorf("%w; deal %d could not be cancelled: %w", cause, id, err)
	}
	return fmt.Errorf("%w; deal %d is cancelled", cause, id)
}
