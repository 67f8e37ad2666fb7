package keeper

import (
	"context"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// StoredDeal reads a deal without the cost of bringing its escrow up to date.
func (k Keeper) StoredDeal(ctx context.Context, id types.DealID) (types.Deal, error) {
	return k.deals.Get(ctx, id)
}

// TakeProofOnTrust does all that SubmitProof does for a paid epoch, but draws and checks nothing.
func (k Keeper) TakeProofOnTrust(ctx context.Context, address string) error {
	s, err := k.begin(ctx)
	if err != nil {
		return err
	}
	return s.updateProvider(address, func(p *types.Provider) error {
		if err := s.catchUp(p); err != nil || p.DueEpoch == 0 || p.DueEpoch != s.now.Number-1 {
			return err
		}
		if err := s.rollRate(p); err != nil || !p.Challenged() {
			return err
		}
		_, err := s.acceptProof(p)
		return err
	})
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
