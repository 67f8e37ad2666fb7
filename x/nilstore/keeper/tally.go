package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// repairTally sums up what all deals need of repair. It is an index, so it cannot drift from them.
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
	total, err := t.total.Get(ctx)
	if errors.Is(err, collections.ErrNotFound) {
		err = nil
	}
	return total, err
}

func (t repairTally) Reference(ctx context.Context, _ types.DealID, d types.Deal, previous func() (types.Deal, error)) error {
	old, err := previous()
	if err != nil && !errors.Is(err, collections.ErrNotFound) {
		return err
	}
	was, is := needsOf(&old), needsOf(&d)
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

func (t repairTally) Unreference(ctx context.Context, id types.DealID, previous func() (types.Deal, error)) error {
	return t.Reference(ctx, id, types.Deal{}, previous)
}
