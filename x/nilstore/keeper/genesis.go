package keeper

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// InitGenesis loads a state. The module's account must hold exactly what the state locks.
func (k Keeper) InitGenesis(ctx context.Context, g *types.GenesisState) error {
	if err := g.Validate(); err != nil {
		return err
	}
	g = g.Complete()
	account := k.accounts.GetModuleAccount(ctx, types.ModuleName)
	if balance := k.bank.GetBalance(ctx, account.GetAddress(), types.Denom); !balance.Amount.Equal(g.Locked()) {
		return fmt.Errorf("the %s account holds %s, but bonds, escrows and earnings come to %s", types.ModuleName, balance, types.Coin(g.Locked()))
	}
	if err := errors.Join(k.params.Set(ctx, g.Params), k.epoch.Set(ctx, g.Epoch), k.nextDeal.Set(ctx, uint64(g.NextDealId))); err != nil {
		return err
	}
	s, err := k.begin(ctx)
	if err != nil {
		return err
	}
	err = errors.Join(
		s.importProviders(g.Providers, g.NextProvider),
		each(g.Deals, func(d types.Deal) error { return s.deals.Set(ctx, d.Id, d) }),
		each(g.Mdus, func(m types.MDU) error {
			return s.mdus.Set(ctx, collections.Join(m.DealId, m.Index), types.MDURoots{CommitmentsRoot: m.CommitmentsRoot, PieceRoot: m.PieceRoot})
		}),
		each(g.Holdings, s.importHolding),
		each(g.RateChanges, s.changeRate),
		each(g.Streaks, func(r types.Streak) error {
			return s.streaks.Set(ctx, collections.Join(r.Provider, r.FirstEpoch), r.ProofsBefore)
		}),
		each(g.PastInventories, func(p types.PastInventory) error {
			return s.inventories.preserve(ctx, p.Epoch, p.Provider, p.Inventory)
		}),
		each(g.PastShelfItems, func(p types.PastShelfItem) error {
			return s.shelves.preserve(ctx, p.Epoch, collections.Join3(p.Provider, p.Class, p.Position), p.Item)
		}),
		each(g.PastPoolNodes, func(p types.PastPoolNode) error { return s.pool.preserve(ctx, p.Epoch, poolNodeID(p.Id), p.Node) }),
		each(g.DealCounts, func(c types.DealCount) error { return s.dealCounts.Set(ctx, c.Owner, c.Deals) }),
		each(g.Demands, func(d types.Demand) error { return s.demands.Set(ctx, keyOfDemand(&d), d) }),
		each(g.TopUps, func(t types.TopUp) error { return s.topUps.Set(ctx, keyOfTopUp(&t), t) }),
		s.pins.Import(ctx, g),
		each(g.Evictions, func(e types.Eviction) error { return s.evictions.Set(ctx, e.Provider, uint64(e.NextDealId)) }),
		each(g.Inclusions, func(i types.Inclusion) error { return s.inclusions.Set(ctx, collections.Join(i.DealId, i.Cid), i) }),
		each(g.RenewalBalances, func(b types.RenewalBalance) error { return s.renewalBalances.Set(ctx, b.Owner, b) }),
		each(g.Names, func(n types.Name) error { return s.names.Set(ctx, collections.Join(n.Owner, n.Label), n) }),
		each(g.NameVersions, func(v types.NameVersion) error { return s.nameVersions.Set(ctx, keyOfVersion(v), v) }),
		each(g.Folders, func(f types.Folder) error { return s.folders.Set(ctx, f.DealId, f) }),
		each(g.Segments, s.saveSegment),
		each(g.SegmentVotes, func(v types.SegmentVote) error { return s.votes.Set(ctx, v.Validator, v) }),
		s.history.Set(ctx, g.History),
		s.initialHeight.Set(ctx, max(1, s.height)),
	)
	if err != nil {
		return err
	}
	if g.Version == 1 {
		return s.migrateFromFormat1()
	}
	if err := s.deriveGroups(); err != nil || g.Version == types.GenesisVersion {
		return err
	}
	return s.migrateToFormat3()
}

func each[T any](records []T, do func(T) error) error {
	for _, record := range records {
		if err := do(record); err != nil {
			return err
		}
	}
	return nil
}

// importProviders builds the pool. An export's listings are kept as they were, even if out of date.
func (s step) importProviders(providers []types.Provider, next uint64) error {
	for _, p := range providers {
		next = max(next, p.Number+1)
		listing := p.Listing
		if s.now.Number == 0 {
			listing = p.DueListing()
		}
		if err := s.enter(&p, listing); err != nil {
			return err
		}
	}
	return s.nextProvider.Set(s.ctx, next)
}

func (s step) importHolding(h types.Holding) error {
	if err := s.saveHolding(&h); err != nil || !h.Paid() {
		return err
	}
	inventory, err := s.inventory(h.Provider)
	if err != nil {
		return err
	}
	shelf := shelfFor(&inventory, h.Shards)
	shelf.Holdings++
	shelf.Shards += h.Shards
	return errors.Join(
		s.inventories.current.Set(s.ctx, h.Provider, inventory),
		s.shelves.current.Set(s.ctx, collections.Join3(h.Provider, shelf.Class, h.Position), shelfItem(&h)),
	)
}

// ExportGenesis returns the whole state.
func (k Keeper) ExportGenesis(ctx context.Context) (*types.GenesisState, error) {
	s, err := k.begin(ctx)
	if err != nil {
		return nil, err
	}
	nextDeal, err := k.nextDeal.Peek(ctx)
	if err != nil {
		return nil, err
	}
	g := &types.GenesisState{Version: types.GenesisVersion, Params: s.rules, Epoch: s.now, NextDealId: types.DealID(nextDeal)}
	if g.History, err = k.history.Get(ctx); err != nil {
		return nil, err
	}
	if g.NextProvider, err = k.nextProvider.Peek(ctx); err != nil {
		return nil, err
	}
	return g, errors.Join(
		k.pins.Export(ctx, g),
		export(ctx, k.topUps, &g.TopUps, valueOnly[topUpKey, types.TopUp]),
		export(ctx, k.providers, &g.Providers, valueOnly[string, types.Provider]),
		export(ctx, k.deals, &g.Deals, valueOnly[types.DealID, types.Deal]),
		export(ctx, k.holdings, &g.Holdings, valueOnly[holdingKey, types.Holding]),
		export(ctx, k.mdus, &g.Mdus, placeRoots),
		export(ctx, k.rateChanges, &g.RateChanges, valueOnly[scheduleKey, types.RateChange]),
		export(ctx, k.inclusions, &g.Inclusions, valueOnly[inclusionKey, types.Inclusion]),
		export(ctx, k.renewalBalances, &g.RenewalBalances, valueOnly[string, types.RenewalBalance]),
		export(ctx, k.names, &g.Names, valueOnly[nameKey, types.Name]),
		export(ctx, k.nameVersions, &g.NameVersions, valueOnly[versionKey, types.NameVersion]),
		export(ctx, k.folders, &g.Folders, valueOnly[types.DealID, types.Folder]),
		export(ctx, k.segments, &g.Segments, valueOnly[uint64, types.Segment]),
		export(ctx, k.votes, &g.SegmentVotes, valueOnly[string, types.SegmentVote]),
		export(ctx, k.streaks, &g.Streaks, func(key scheduleKey, before uint64) types.Streak {
			return types.Streak{Provider: key.K1(), FirstEpoch: key.K2(), ProofsBefore: before}
		}),
		export(ctx, k.inventories.past, &g.PastInventories, func(key collections.Pair[types.Epoch, string], inventory types.Inventory) types.PastInventory {
			return types.PastInventory{Epoch: key.K1(), Provider: key.K2(), Inventory: inventory}
		}),
		export(ctx, k.shelves.past, &g.PastShelfItems, func(key collections.Pair[types.Epoch, shelfKey], item types.ShelfItem) types.PastShelfItem {
			return types.PastShelfItem{Epoch: key.K1(), Provider: key.K2().K1(), Class: key.K2().K2(), Position: key.K2().K3(), Item: item}
		}),
		export(ctx, k.pool.past, &g.PastPoolNodes, func(key collections.Pair[types.Epoch, poolNodeID], node types.PoolNode) types.PastPoolNode {
			return types.PastPoolNode{Epoch: key.K1(), Id: uint64(key.K2()), Node: node}
		}),
		export(ctx, k.dealCounts, &g.DealCounts, dealCount),
		export(ctx, k.demands, &g.Demands, valueOnly[demandKey, types.Demand]),
		export(ctx, k.evictions, &g.Evictions, func(provider string, next uint64) types.Eviction {
			return types.Eviction{Provider: provider, NextDealId: types.DealID(next)}
		}),
	)
}

func dealCount(owner string, deals uint64) types.DealCount {
	return types.DealCount{Owner: owner, Deals: deals}
}

func valueOnly[K, V any](_ K, value V) V { return value }

func export[K, V, R any](ctx context.Context, m records.Iterable[K, V], into *[]R, record func(K, V) R) error {
	it, err := m.Iterate(ctx, nil)
	if err != nil {
		return err
	}
	entries, err := it.KeyValues()
	for _, entry := range entries {
		*into = append(*into, record(entry.Key, entry.Value))
	}
	return err
}
