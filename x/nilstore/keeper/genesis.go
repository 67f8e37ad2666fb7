package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// InitGenesis loads a state. The module's account must hold exactly what the state locks.
func (k *wired) InitGenesis(ctx context.Context, g *types.GenesisState) error {
	if err := g.Validate(); err != nil {
		return err
	}
	g = g.Complete()
	k.accounts.GetModuleAccount(ctx, types.ModuleName) // This creates the account.
	if err := k.clock.Params.Set(ctx, g.Params); err != nil {
		return err
	}
	if err := k.clock.Epoch.Set(ctx, g.Epoch); err != nil {
		return err
	}
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return err
	}
	err = runParts(s, g,
		k.ledger.Import, k.importProviders, k.importRecords, k.inventories.importAll, k.archive.importAll)
	if err != nil {
		return err
	}
	if g.Version == 1 {
		return migration{k}.fromFormat1(s)
	}
	if err := k.content.deriveGroups(s); err != nil || g.Version == types.GenesisVersion {
		return err
	}
	return migration{k}.toFormat3(s)
}

// runParts has each part work on a state in turn, and stops at the first failure.
func runParts(s *step.Step, g *types.GenesisState, parts ...func(*step.Step, *types.GenesisState) error) error {
	return records.Each(parts, func(part func(*step.Step, *types.GenesisState) error) error { return part(s, g) })
}

// importRecords loads the records that do not depend on each other.
func (k *wired) importRecords(s *step.Step, g *types.GenesisState) error {
	return errors.Join(
		k.terms.nextDeal.Set(s, uint64(g.NextDealId)),
		records.Import(s, k.deals.Set, g.Deals, func(d *types.Deal) types.DealID { return d.Id }),
		records.Import(s, k.demands.Set, g.Demands, keyOfDemand),
		records.Import(s, k.terms.topUps.Set, g.TopUps, keyOfTopUp),
		records.Import(s, k.content.inclusions.Set, g.Inclusions, keyOfInclusion),
		records.Import(s, k.renewals.balances.Set, g.RenewalBalances,
			func(b *types.RenewalBalance) string { return b.Owner }),
		records.Each(g.Mdus, func(m types.MDU) error {
			roots := types.MDURoots{CommitmentsRoot: m.CommitmentsRoot, PieceRoot: m.PieceRoot}
			return k.content.mdus.Set(s, collections.Join(m.DealId, m.Index), roots)
		}),
		records.Each(g.DealCounts, func(c types.DealCount) error {
			return k.terms.dealCounts.Set(s, c.Owner, c.Deals)
		}),
		records.Each(g.Evictions, func(e types.Eviction) error {
			return k.standing.reviews.Set(s, e.Provider, uint64(e.NextDealId))
		}),
		records.Import(s, k.sweeps.pending.Set, g.Sweeps, keyOfSweep),
		k.names.Import(s, g),
		k.reading.Import(s, g),
		k.cursors.Import(s, g),
	)
}

// importProviders builds the pool. An export's listings are kept as they were, even if out of date.
func (k *wired) importProviders(s *step.Step, g *types.GenesisState) error {
	if err := k.pool.Import(s, g); err != nil {
		return err
	}
	return records.Each(g.Providers, func(p types.Provider) error {
		if s.Now.Number == 0 {
			return k.enter(s, &p, p.DueListing())
		}
		return k.enter(s, &p, p.Listing)
	})
}

// ExportGenesis returns the whole state.
func (k *wired) ExportGenesis(ctx context.Context) (*types.GenesisState, error) {
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	nextDeal, err := k.terms.nextDeal.Peek(s)
	if err != nil {
		return nil, err
	}
	g := &types.GenesisState{Version: types.GenesisVersion, Params: s.Rules, Epoch: s.Now}
	g.NextDealId = types.DealID(nextDeal)
	if g.History, err = k.history.Get(s); err != nil {
		return nil, err
	}
	return g, errors.Join(
		k.exportMigrated(s, g),
		k.ledger.Export(s, g),
		k.pool.Export(s, g),
		k.cursors.Export(s, g),
		k.inventories.exportAll(s, g),
		k.reading.Export(s, g),
		records.All(s, k.sweeps.pending, &g.Sweeps),
		records.All(s, k.terms.topUps, &g.TopUps),
		records.All(s, k.content.inclusions, &g.Inclusions),
		records.Export(s, k.content.mdus, &g.Mdus, placeRoots),
		records.All(s, k.archive.segments, &g.Segments),
		records.All(s, k.archive.votes, &g.SegmentVotes),
		records.Export(s, k.standing.reviews, &g.Evictions, func(provider string, next uint64) types.Eviction {
			return types.Eviction{Provider: provider, NextDealId: types.DealID(next)}
		}),
	)
}

// exportMigrated adds the records that the migration to format 3 reads.
func (k *wired) exportMigrated(s *step.Step, g *types.GenesisState) error {
	return errors.Join(
		records.All(s, k.providers, &g.Providers),
		records.All(s, k.deals, &g.Deals),
		records.All(s, k.demands, &g.Demands),
		records.All(s, k.renewals.balances, &g.RenewalBalances),
		records.Export(s, k.terms.dealCounts, &g.DealCounts, func(owner string, deals uint64) types.DealCount {
			return types.DealCount{Owner: owner, Deals: deals}
		}),
		k.names.Export(s, g),
	)
}

// enter saves a provider, and adds it to a pool that is being built.
func (k *wired) enter(s *step.Step, p *types.Provider, listing types.Listing) error {
	if err := k.pool.Enter(s, p, listing); err != nil {
		return err
	}
	return k.providers.Save(s, p)
}
