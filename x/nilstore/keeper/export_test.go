package keeper

import (
	"context"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// StoredDeal reads a deal without the cost of bringing its escrow up to date.
func (k Keeper) StoredDeal(ctx context.Context, id types.DealID) (types.Deal, error) {
	return k.deals.Get(ctx, id)
}

// Bounds that tests check.
const (
	ExpiriesPerBlock  = expiriesPerBlock
	EvictionsPerBlock = evictionsPerBlock
)
