package keeper

import (
	"context"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// PrepareZeroHeight moves every deadline back by the current height, for a chain that is to
// restart from height 1. It walks all deals, so it is for export only.
func (k *wired) PrepareZeroHeight(ctx context.Context) error {
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return err
	}

	rebase := func(deadline *int64) {
		if *deadline != 0 {
			*deadline = max(1, *deadline-s.Height)
		}
	}
	var providers []types.Provider
	if err := records.All(ctx, k.providers, &providers); err != nil {
		return err
	}
	for _, p := range providers {
		rebase(&p.LaggingUntil)
		if err := k.providers.Set(s, p.Address, p); err != nil {
			return err
		}
	}
	var demands []types.Demand
	if err := records.All(ctx, k.demands, &demands); err != nil {
		return err
	}
	for _, d := range demands {
		rebase(&d.Deadline)
		if err := k.demands.Set(s, keyOfDemand(&d), d); err != nil {
			return err
		}
	}
	s.Now.StartHeight -= s.Height
	if err := k.clock.Epoch.Set(ctx, s.Now); err != nil {
		return err
	}
	if err := k.archive.supersede(s); err != nil {
		return err
	}
	timed := func(d *types.Deal) bool {
		_, due := nextDeadline(*d)
		return due || d.Wanted() > 0
	}
	return k.deals.updateAll(s, timed, func(d *types.Deal) error {
		rebase(&d.ActivationDeadline)
		if d.ActivationDeadline != 0 {
			d.GraceHeight -= s.Height
		}
		rebase(&d.RetryHeight)
		for i := range d.Slots {
			rebase(&d.Slots[i].Deadline)
		}
		return nil
	})
}
