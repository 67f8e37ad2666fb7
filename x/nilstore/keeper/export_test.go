package keeper

import (
	"context"
	"errors"

	"github.com/nilchain/nilchain/x/nilstore/internal/pool"
	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// StoredDeal reads a deal without the cost of bringing its escrow up to date.
func (keeper Keeper) StoredDeal(ctx context.Context, id types.DealID) (types.Deal, error) {
	k := keeper.methods.(*wired)
	return k.deals.Get(ctx, id)
}

// TakeProofOnTrust does all that SubmitProof does for a paid epoch, but draws and checks nothing.
func (keeper Keeper) TakeProofOnTrust(ctx context.Context, address string) error {
	k := keeper.methods.(*wired)
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return err
	}
	return k.providers.Update(s, address, func(p *types.Provider) error {
		if err := k.proofs.catchUp(s, p); err != nil || p.DueEpoch == 0 || p.DueEpoch != s.Now.Number-1 {
			return err
		}
		if err := k.ledger.RollRate(s, p); err != nil || !p.Challenged() {
			return err
		}
		_, err := k.proofs.acceptProof(s, p, duty{}, new(types.MsgSubmitProof))
		return err
	})
}

// Draw returns the providers that an owner's deal with that ordinal would get.
func (keeper Keeper) Draw(ctx context.Context, owner string, ordinal uint64) ([]string, error) {
	k := keeper.methods.(*wired)
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	d := &types.Deal{Owner: owner, Ordinal: ordinal, Mdus: 1, Slots: types.EmptySlots(12)}
	drawn, err := k.pool.Draw(s, pool.Request{Deal: d, Slots: []uint32{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}})
	return drawn.Picked, err
}

// CommitteeUnder returns the committee that a seed would give.
func (keeper Keeper) CommitteeUnder(ctx context.Context, seed uint64) ([]uint64, error) {
	k := keeper.methods.(*wired)
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	s.Now.Seed = random.BigEndian(seed)
	return k.pool.Committee(s)
}

// SamplesAfter is what anyone can work out: the provider's samples in the next epoch, if that many
// more secrets are revealed in this one. It changes the context's state.
func (keeper Keeper) SamplesAfter(ctx context.Context, address string, secrets map[string]types.Secret) ([]types.Sample, error) {
	k := keeper.methods.(*wired)
	s, err := k.clock.Begin(ctx)
	for revealer, secret := range secrets {
		p, providerErr := k.providers.Load(s, revealer)
		err = errors.Join(err, providerErr, k.proofs.reveal(s, &p, secret))
		s, _ = k.clock.Begin(ctx)
	}
	s.Height = s.Now.End()
	if err != nil {
		return nil, err
	}
	if err := k.proofs.advanceEpoch(s); err != nil {
		return nil, err
	}
	var c types.Challenge
	p, err := k.providers.Load(s, address)
	err = errors.Join(err, k.proofs.draw(s, &p, &c))
	return c.Samples, err
}

// Spoil names an unknown provider in a deal's first slot.
func (keeper Keeper) Spoil(ctx context.Context, id types.DealID) error {
	k := keeper.methods.(*wired)
	d, err := k.deals.Get(ctx, id)
	if err != nil {
		return err
	}
	d.Slots[0].Provider = "nobody"
	return k.deals.Set(ctx, id, d)
}

// Bounds that tests check.
const (
	ExpiriesPerBlock = expiriesPerBlock
	TrialsPerBlock   = trialsPerBlock
	ReviewsPerBlock  = reviewsPerBlock
)

// HoldUp takes a deal out of the queues for renewal and expiry, as if any number were ahead of it.
// What it returns puts the deal back in the one for expiry.
func (keeper Keeper) HoldUp(ctx context.Context, id types.DealID) (func(context.Context) error, error) {
	k := keeper.methods.(*wired)
	stored := func() (types.Deal, error) { return k.deals.Get(ctx, id) }
	d, err := stored()
	requeue := func(ctx context.Context) error { return k.deals.expiries.Reference(ctx, id, d, records.IsNew) }
	return requeue, errors.Join(err, k.deals.renewals.Unreference(ctx, id, stored), k.deals.expiries.Unreference(ctx, id, stored))
}

// CountDemands counts that many open demands on a provider, which has had none.
func (keeper Keeper) CountDemands(ctx context.Context, provider string, count int64) error {
	k := keeper.methods.(*wired)
	for key, change := range map[string]int64{provider: count, allDemands: count, providersDemanded: 1} {
		if _, err := k.demands.open.Add(ctx, key, change); err != nil {
			return err
		}
	}
	return nil
}

// Shelve adds holdings of one shard to a provider's inventory, and to nothing else.
func (keeper Keeper) Shelve(ctx context.Context, provider string, first, end int) error {
	k := keeper.methods.(*wired)
	s, err := k.clock.Begin(ctx)
	for id := first; id < end && err == nil; id++ {
		err = k.inventories.shelve(s, &types.Holding{Provider: provider, DealId: types.DealID(1 + id), Shards: 1})
	}
	return err
}
