package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// MigrateToFormat2 brings a store of format 1 up to date, by way of format 2.
func (k Keeper) MigrateToFormat2(ctx context.Context) error {
	if err := k.migrate(ctx, step.migrateFromFormat1); err != nil {
		return err
	}
	return k.migrationHeight.Set(ctx, sdk.UnwrapSDKContext(ctx).BlockHeight())
}

// migrateFromFormat1 serves both an upgrade and the import of a genesis.
func (s step) migrateFromFormat1() error {
	if err := s.migrateToFormat2(); err != nil {
		return err
	}
	s, err := s.begin(s.ctx) // The rules and the epoch have changed.
	if err != nil {
		return err
	}
	return s.migrateToFormat3()
}

// migrateToFormat2 visits every provider and deal, but changes only the deals that are being filled or
// repaired.
func (s step) migrateToFormat2() error {
	old := &types.GenesisState{Version: 1, Params: s.rules, Epoch: s.now}
	if err := export(s.ctx, s.providers, &old.Providers, valueOnly[string, types.Provider]); err != nil {
		return err
	}
	old = old.Complete()
	s.rules = old.Params
	if err := errors.Join(s.params.Set(s.ctx, s.rules), s.numbered.Clear(s.ctx, nil), s.oldPoolSize.Remove(s.ctx), s.pool.current.Clear(s.ctx, nil)); err != nil {
		return err
	}
	if err := each(old.Providers, s.migrateProvider); err != nil {
		return err
	}
	if err := errors.Join(s.seatCommittee(), s.deriveGroups()); err != nil {
		return err
	}
	// In format 1, every deal that lacks a slot has a deadline.
	var timed []types.DealID
	err := s.deals.Walk(s.ctx, nil, func(id types.DealID, d types.Deal) (bool, error) {
		if _, due := nextDeadline(d); due {
			timed = append(timed, id)
		}
		return false, nil
	})
	if err != nil {
		return err
	}
	if err := each(timed, func(id types.DealID) error { return s.updateDeal(id, s.migrateDeal) }); err != nil {
		return err
	}
	history, err := s.history.Get(s.ctx)
	for index := history.Secured; err == nil && index < history.Segments; index++ {
		err = s.updateDeal(types.FirstHistoryDeal+types.DealID(index), s.putPiecesOnTrial)
	}
	return err
}

// migrateProvider turns an eviction that format 1 had not finished into a suspicion. What was slashed
// for the slots that the provider still has goes back to its bond, and is at risk instead.
func (s step) migrateProvider(p types.Provider) error {
	forfeited := p.Forfeited
	p.Bond, p.Forfeited = p.Bond.Add(forfeited), math.ZeroInt()
	var err error
	switch {
	case p.Status == types.ProviderJailed && p.Slots > 0:
		err = s.suspect(&p, forfeited)
	case p.Status == types.ProviderLeaving:
		err = s.queueReview(&p)
	}
	next, seqErr := s.nextProvider.Peek(s.ctx)
	return errors.Join(err, seqErr, s.nextProvider.Set(s.ctx, max(next, p.Number+1)), s.enter(&p, p.DueListing()))
}

// seatCommittee gives the running epoch a committee. What others have revealed in it stays.
func (s *step) seatCommittee() (err error) {
	s.now.Committee, err = s.drawCommittee()
	return errors.Join(err, s.epoch.Set(s.ctx, s.now))
}

// migrateDeal gives the deal's fillers new deadlines, which count their backlogs, and queues its
// empty slots.
func (s step) migrateDeal(d *types.Deal) error {
	for i := range d.Slots {
		d.Slots[i].Deadline = 0
	}
	return errors.Join(s.startClocks(d), s.review(d))
}

// putPiecesOnTrial keeps a segment that is not yet secured from being so by attestations alone.
func (s step) putPiecesOnTrial(d *types.Deal) error {
	for i := range d.Slots {
		if slot := &d.Slots[i]; slot.Attested {
			slot.Unproved = true
			h, err := s.holdings.Get(s.ctx, collections.Join3(slot.Provider, d.Id, uint32(i)))
			if err != nil {
				return err
			}
			if err := s.putOnTrial(&h); err != nil {
				return err
			}
		}
	}
	return nil
}
