package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// blocksPerDemand is added to a deadline for each answer that may come first. No flood of demands can
// then leave too little block space, or too little time, to answer them.
const blocksPerDemand = 2

// The keys of openDemands that are no provider's address.
const (
	allDemands        = "#demands"
	providersDemanded = "#providers"
)

// openDemands counts the demands that wait for their deadline, for each provider and in all. It is an
// index, so it cannot drift from them.
type openDemands struct {
	records.Counter[string]
}

func (o openDemands) Reference(ctx context.Context, key demandKey, d types.Demand, previous func() (types.Demand, error)) error {
	old, err := previous()
	if err != nil && !errors.Is(err, collections.ErrNotFound) {
		return err
	}
	if old.Lapsed() == d.Lapsed() {
		return nil
	}
	change := int64(1)
	if d.Lapsed() {
		change = -1
	}
	count, err := o.Add(ctx, key.K1(), change)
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

func (o openDemands) Unreference(ctx context.Context, key demandKey, previous func() (types.Demand, error)) error {
	return o.Reference(ctx, key, types.Demand{}, previous)
}

// ahead is how many answers may come before that to a new demand on a provider. Providers take turns
// at block space, so a flood of demands on one of them gives the others next to no more time.
func (o openDemands) ahead(ctx context.Context, provider string) (uint64, error) {
	own, ownErr := o.Count(ctx, provider)
	all, allErr := o.Count(ctx, allDemands)
	providers, providersErr := o.Count(ctx, providersDemanded)
	others := providers - min(own, 1)
	return min(all, own+(own+1)*others), errors.Join(ownErr, allErr, providersErr)
}
