package keeper

import (
	"context"

	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// MigrateToFormat2 brings a store of format 1 up to date, by way of format 2.
func (k *wired) MigrateToFormat2(ctx context.Context) error {
	if err := k.migrate(ctx, migration{k}.fromFormat1); err != nil {
		return err
	}
	return k.formats.migrationHeight.Set(ctx, sdk.UnwrapSDKContext(ctx).BlockHeight())
}

// fromFormat1 serves both an upgrade and the import of a genesis.
func (m migration) fromFormat1(s *step.Step) error {
	if err := m.toFormat2(s); err != nil {
		return err
	}
	s, err := m.clock.Begin(s) // The rules and the epoch have changed.
	if err != nil {
		return err
	}
	return m.toFormat3(s)
}

// toFormat2 visits every provider and deal, but changes only the deals that are being filled or
// repaired.
func (m migration) toFormat2(s *step.Step) error {
	old := &types.GenesisState{Version: 1, Params: s.Rules, Epoch: s.Now}
	if err := records.All(s, m.providers, &old.Providers); err != nil {
		return err
	}
	old = old.Complete()
	s.Rules = old.Params
	if err := m.clock.Params.Set(s, s.Rules); err != nil {
		return err
	}
	if err := m.pool.Clear(s); err != nil {
		return err
	}
	err := records.Each(old.Providers, func(p types.Provider) error { return m.migrateProvider(s, p) })
	if err != nil {
		return err
	}
	if err := m.seatCommittee(s); err != nil {
		return err
	}
	if err := m.content.deriveGroups(s); err != nil {
		return err
	}
	// In format 1, every deal that lacks a slot has a deadline.
	timed := func(d *types.Deal) bool {
		_, due := nextDeadline(*d)
		return due
	}
	err = m.deals.updateAll(s, timed, func(d *types.Deal) error { return m.migrateDeal(s, d) })
	if err != nil {
		return err
	}
	history, err := m.history.Get(s)
	for index := history.Secured; err == nil && index < history.Segments; index++ {
		id := types.FirstHistoryDeal + types.DealID(index)
		err = m.deals.Update(s, id, func(d *types.Deal) error { return m.putPiecesOnTrial(s, d) })
	}
	return err
}

// migrateProvider turns an eviction that format 1 had not finished into a suspicion. What was slashed
// for the slots that the provider still has goes back to its bond.
func (m migration) migrateProvider(s *step.Step, p types.Provider) error {
	p.Bond, p.Forfeited = p.Bond.Add(p.Forfeited), math.ZeroInt()
	var err error
	switch {
	case p.Status == types.ProviderJailed && p.Slots > 0:
		err = m.standing.suspect(s, &p)
	case p.Status == types.ProviderLeaving:
		err = m.standing.queueReview(s, &p)
	}
	if err != nil {
		return err
	}
	return m.enter(s, &p, p.DueListing())
}

// seatCommittee gives the running epoch a committee. What others have revealed in it stays.
func (m migration) seatCommittee(s *step.Step) (err error) {
	s.Now.Committee, err = m.pool.Committee(s)
	if err != nil {
		return err
	}
	return m.clock.Epoch.Set(s, s.Now)
}

// migrateDeal gives the deal's fillers new deadlines, which count their backlogs, and queues its
// empty slots.
func (m migration) migrateDeal(s *step.Step, d *types.Deal) error {
	for i := range d.Slots {
		d.Slots[i].Deadline = 0
	}
	if err := m.slots.startClocks(s, d); err != nil {
		return err
	}
	return m.repair.review(s, d)
}

// putPiecesOnTrial keeps a segment that is not yet secured from being so by attestations alone.
func (m migration) putPiecesOnTrial(s *step.Step, d *types.Deal) error {
	for i := range d.Slots {
		if slot := &d.Slots[i]; slot.Attested {
			if err := lifecycle.NoteHolderTrial(slot, false); err != nil {
				return err
			}
			h, err := m.holdings.Load(s, slot.Provider, d.Id, uint32(i))
			if err != nil {
				return err
			}
			if err := m.slots.putOnTrial(s, &h); err != nil {
				return err
			}
		}
	}
	return nil
}
