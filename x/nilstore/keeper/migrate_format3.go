package keeper

import (
	"context"
	"errors"
	"math"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// MigrateToFormat3 brings a store of format 2 up to date. It visits every record once, and changes no
// deal's term or renewal. Running it again changes nothing.
func (k Keeper) MigrateToFormat3(ctx context.Context) error {
	return k.migrate(ctx, step.migrateToFormat3)
}

func (k Keeper) migrate(ctx context.Context, run func(step) error) error {
	s, err := k.begin(ctx)
	if err != nil {
		return err
	}
	if err := run(s); err != nil {
		return err
	}
	return k.format3Height.Set(ctx, s.height)
}

// migrateToFormat3 serves both an upgrade and the import of a genesis.
func (s step) migrateToFormat3() error {
	old, err := s.readForMigration()
	if err != nil {
		return err
	}
	for _, part := range []func(*types.GenesisState) error{
		s.rebuildDealQueues, s.recountDemands, s.recountBacklogs, s.expireIdleState, s.inferPins,
	} {
		if err := part(old); err != nil {
			return err
		}
	}
	return nil
}

func (s step) readForMigration() (*types.GenesisState, error) {
	g := new(types.GenesisState)
	return g, errors.Join(
		export(s.ctx, s.providers, &g.Providers, valueOnly[string, types.Provider]),
		export(s.ctx, s.deals, &g.Deals, valueOnly[types.DealID, types.Deal]),
		export(s.ctx, s.demands, &g.Demands, valueOnly[demandKey, types.Demand]),
		export(s.ctx, s.renewalBalances, &g.RenewalBalances, valueOnly[string, types.RenewalBalance]),
		export(s.ctx, s.names, &g.Names, valueOnly[nameKey, types.Name]),
		export(s.ctx, s.folders, &g.Folders, valueOnly[types.DealID, types.Folder]),
		export(s.ctx, s.dealCounts, &g.DealCounts, dealCount),
	)
}

// isNew is the previous value of a record that an index has yet to see.
func isNew[V any]() (none V, _ error) { return none, collections.ErrNotFound }

// rebuildDealQueues files the queued deals by owner.
func (s step) rebuildDealQueues(old *types.GenesisState) error {
	i := s.deals.Indexes
	err := errors.Join(s.cursors.Reset(s.ctx), i.timers.Clear(s.ctx, nil), i.expiries.Clear(s.ctx, nil),
		i.prunes.Clear(s.ctx, nil), i.stalls.Clear(s.ctx, nil), i.repairs.Clear(s.ctx, nil), i.renewals.Clear(s.ctx, nil))
	if err != nil {
		return err
	}
	queues := indexGroup[types.DealID, types.Deal]{i.timers, i.expiries, i.prunes, i.stalls, i.repairs, i.renewals}
	return each(old.Deals, func(d types.Deal) error { return queues.Reference(s.ctx, d.Id, d, isNew) })
}

func (s step) recountDemands(old *types.GenesisState) error {
	open := s.demands.Indexes.open
	if err := errors.Join(s.oldOpenDemands.Remove(s.ctx), open.Clear(s.ctx, nil)); err != nil {
		return err
	}
	return each(old.Demands, func(d types.Demand) error { return open.Reference(s.ctx, keyOfDemand(&d), d, isNew) })
}

// recountBacklogs leaves pending files out of them. Saving each provider also starts the time of those
// that are gone.
func (s step) recountBacklogs(old *types.GenesisState) error {
	err := each(old.Providers, func(p types.Provider) error {
		p.Backlog, p.DoubtfulBacklog = 0, 0
		return s.saveProvider(&p)
	})
	if err != nil {
		return err
	}
	return each(old.Deals, func(d types.Deal) error { return s.countBacklogs(&d) })
}

func (s step) expireIdleState(old *types.GenesisState) error {
	if err := each(old.DealCounts, func(c types.DealCount) error { return s.forgetDealCount(c.Owner) }); err != nil {
		return err
	}
	return each(old.RenewalBalances, func(b types.RenewalBalance) error {
		return s.updateBalance(b.Owner, func(*types.RenewalBalance) error { return nil })
	})
}

// inferPins gives every live deal, folder and name its pin. An earlier version of a folder gets none if
// it has no name and lasts only because a later version rests on its manifest's deal.
func (s step) inferPins(old *types.GenesisState) error {
	if last, err := s.pins.LastID(s.ctx); err != nil || last != 0 {
		return err
	}
	err := each(old.Deals, func(d types.Deal) error {
		if d.History || !d.Status.Live() {
			return nil
		}
		return s.inferOwnPin(&d)
	})
	if err != nil {
		return err
	}
	named, parts := map[[2]string]bool{}, map[types.DealID]bool{}
	for _, name := range old.Names {
		named[[2]string{name.Owner, name.Cid}] = true
	}
	for _, f := range old.Folders {
		for _, id := range f.Parts {
			parts[id] = true
		}
	}
	err = each(old.Folders, func(f types.Folder) error {
		if parts[f.DealId] && !named[[2]string{f.Owner, f.Cid}] {
			return nil
		}
		return s.inferFolderPin(&f, math.MaxInt)
	})
	if err != nil {
		return err
	}
	return each(old.Names, func(name types.Name) error {
		_, err := s.inferNamePin(&name, math.MaxInt)
		return err
	})
}
