package keeper

import (
	"cmp"
	"context"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// repairTally sums up what all deals need of repair.
type repairTally struct {
	total collections.Item[types.RepairState]
}

func needsOf(d *types.Deal) types.RepairState {
	needs := types.RepairState{SuspectSlots: uint64(d.Suspect()), WantedSlots: uint64(d.Wanted())}
	if d.Stalled() {
		needs.StalledDeals = 1
	}
	return needs
}

func (t repairTally) get(ctx context.Context) (types.RepairState, error) {
	return records.OrZero(t.total.Get(ctx))
}

func (t repairTally) follow(ctx context.Context, old, d *types.Deal) error {
	was, is := needsOf(old), needsOf(d)
	if was == is {
		return nil
	}
	total, err := t.get(ctx)
	if err != nil {
		return err
	}
	total.SuspectSlots += is.SuspectSlots - was.SuspectSlots
	total.StalledDeals += is.StalledDeals - was.StalledDeals
	total.WantedSlots += is.WantedSlots - was.WantedSlots
	if total == (types.RepairState{}) {
		return t.total.Remove(ctx)
	}
	return t.total.Set(ctx, total)
}

// renewalRates has, for each owner, what an epoch of all its renewing deals costs.
type renewalRates struct {
	byOwner collections.Map[string, math.Int]
}

func (r renewalRates) get(ctx context.Context, owner string) (math.Int, error) {
	rate, err := r.byOwner.Get(ctx, owner)
	if records.Missing(err) {
		return math.ZeroInt(), nil
	}
	return rate, err
}

func (r renewalRates) follow(ctx context.Context, old, d *types.Deal) error {
	change, owner := d.RenewalRate().Sub(old.RenewalRate()), cmp.Or(d.Owner, old.Owner)
	if change.IsZero() {
		return nil
	}
	rate, err := r.get(ctx, owner)
	if err != nil {
		return err
	}
	rate = rate.Add(change)
	if rate.IsZero() {
		return r.byOwner.Remove(ctx, owner)
	}
	return r.byOwner.Set(ctx, owner, rate)
}

// The keys of openDemands that are no provider's address.
const (
	allDemands        = "#demands"
	providersDemanded = "#providers"
)

// openDemands counts the demands that wait for their deadline, for each provider and in all.
type openDemands struct {
	records.Counter[string]
}

func (o openDemands) follow(ctx context.Context, old, d *types.Demand) error {
	if old.Lapsed() == d.Lapsed() {
		return nil
	}
	change := int64(1)
	if d.Lapsed() {
		change = -1
	}
	count, err := o.Add(ctx, cmp.Or(d.Provider, old.Provider), change)
	if err != nil {
		return err
	}
	if count == 0 || count == 1 && change > 0 {
		if _, err := o.Add(ctx, providersDemanded, change); err != nil {
			return err
		}
	}
	_, err = o.Add(ctx, allDemands, change)
	return err
}

// ahead is how many answers may come before that to a new demand on a provider. Providers take turns
// at block space, so a flood of demands on one of them gives the others next to no more time.
func (o openDemands) ahead(ctx context.Context, provider string) (uint64, error) {
	own, ownErr := o.Count(ctx, provider)
	all, allErr := o.Count(ctx, allDemands)
	providers, providersErr := o.Count(ctx, providersDemanded)
	others := providers - min(own, 1)
	return min(all, own+(own+1)*others), cmp.Or(ownErr, allErr, providersErr)
}
