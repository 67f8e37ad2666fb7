package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// migration brings a store of an earlier format up to date. It may touch any record.
type migration struct{ *wired }

// formats has the heights at which the store was migrated, and what only an earlier format kept.
type formats struct {
	migrationHeight, format3Height collections.Item[int64]
	// Format 2 counted the open demands here.
	oldOpenDemands collections.Item[uint64]
}

func newFormats(sc records.Schema) formats {
	return formats{
		migrationHeight: records.NewValue(sc, 0x05, "migration_height", collections.Int64Value),
		format3Height:   records.NewValue(sc, 0x07, "format3_height", collections.Int64Value),
		oldOpenDemands:  records.NewValue(sc, 0x92, "open_demands", collections.Uint64Value),
	}
}

// MigrateToFormat3 brings a store of format 2 up to date. It visits every record once, and changes no
// deal's term or renewal. Running it again changes nothing.
func (k *wired) MigrateToFormat3(ctx context.Context) error {
	return k.migrate(ctx, migration{k}.toFormat3)
}

func (k *wired) migrate(ctx context.Context, run func(*step.Step) error) error {
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return err
	}
	if err := run(s); err != nil {
		return err
	}
	return k.formats.format3Height.Set(ctx, s.Height)
}

// toFormat3 serves both an upgrade and the import of a genesis.
func (m migration) toFormat3(s *step.Step) error {
	return runParts(s, new(types.GenesisState), m.completeParams, m.exportMigrated,
		m.rebuildDealQueues, m.recountDemands, m.recountBacklogs, m.expireIdleState, m.names.InferPins)
}

func (m migration) completeParams(s *step.Step, _ *types.GenesisState) error {
	s.Rules = s.Rules.Complete(types.UpgradedParams())
	return m.clock.Params.Set(s, s.Rules)
}

// rebuildDealQueues files the queued deals by owner.
func (m migration) rebuildDealQueues(s *step.Step, old *types.GenesisState) error {
	i := m.deals
	err := errors.Join(m.cursors.Reset(s), i.timers.Clear(s, nil), i.expiries.Clear(s, nil),
		i.prunes.Clear(s, nil), i.stalls.Clear(s, nil), i.repairs.Clear(s, nil), i.renewals.Clear(s, nil))
	if err != nil {
		return err
	}
	queues := records.Group[types.DealID, types.Deal]{i.timers, i.expiries, i.prunes, i.stalls, i.repairs, i.renewals}
	return records.Each(old.Deals, func(d types.Deal) error { return queues.Reference(s, d.Id, d, records.IsNew) })
}

func (m migration) recountDemands(s *step.Step, old *types.GenesisState) error {
	open := m.demands.open
	if err := m.formats.oldOpenDemands.Remove(s); err != nil {
		return err
	}
	if err := open.Clear(s, nil); err != nil {
		return err
	}
	return records.Each(old.Demands, func(d types.Demand) error { return open.follow(s, new(types.Demand), &d) })
}

// recountBacklogs leaves pending files out of them. Saving each provider also starts the time of those
// that are gone.
func (m migration) recountBacklogs(s *step.Step, old *types.GenesisState) error {
	err := records.Each(old.Providers, func(p types.Provider) error {
		p.Backlog, p.DoubtfulBacklog = 0, 0
		return m.providers.Save(s, &p)
	})
	if err != nil {
		return err
	}
	return records.Each(old.Deals, func(d types.Deal) error { return m.slots.countBacklogs(s, &d) })
}

func (m migration) expireIdleState(s *step.Step, old *types.GenesisState) error {
	err := records.Each(old.DealCounts, func(c types.DealCount) error { return m.terms.forgetDealCount(s, c.Owner) })
	if err != nil {
		return err
	}
	return records.Each(old.RenewalBalances, func(b types.RenewalBalance) error {
		return m.renewals.updateBalance(s, b.Owner, func(*types.RenewalBalance) error { return nil })
	})
}
