package keeper

import (
	"context"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// StoredDeal reads a deal without the cost of bringing its escrow up to date.
func (k Keeper) StoredDeal(ctx context.Context, id types.DealID) (types.Deal, error) {
	return k.deals.Get(ctx, id)
}

// Spoil names an unknown provider in a deal's first slot.
func (k Keeper) Spoil(ctx context.Context, id types.DealID) error {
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
