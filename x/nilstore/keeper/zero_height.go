package keeper

import (
	"context"
	"errors"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// PrepareZeroHeight moves every deadline back by the current height, for a chain that is to
// restart from height 1. It walks all deals, so it is for export only.
func (k Keeper) PrepareZeroHeight(ctx context.Context) error {
	s, err := k.begin(ctx)
	if err != nil {
		return err
	}
	var timed []types.DealID
	if err := s.deals.Walk(ctx, nil, func(id types.DealID, d types.Deal) (bool, error) {
		if _, due := nextDeadline(d); due || d.Wanted() > 0 {
			timed = append(timed, id)
		}
		return false, nil
	}); err != nil {
		return err
	}
	rebase := func(deadline *int64) {
		if *deadline != 0 {
			*deadline = max(1, *deadline-s.height)
		}
	}
	var providers []types.Provider
	if err := export(ctx, s.providers, &providers, valueOnly[string, types.Provider]); err != nil {
		return err
	}
	if err := each(providers, func(p types.Provider) error {
		rebase(&p.LaggingUntil)
		return s.providers.Set(ctx, p.Address, p)
	}); err != nil {
		return err
	}
	var demands []types.Demand
	if err := export(ctx, s.demands, &demands, valueOnly[demandKey, types.Demand]); err != nil {
		return err
	}
	if err := each(demands, func(d types.Demand) error {
		rebase(&d.Deadline)
		return s.demands.Set(ctx, keyOfDemand(&d), d)
	}); err != nil {
		return err
	}
	s.now.StartHeight -= s.height
	return errors.Join(s.epoch.Set(ctx, s.now), s.supersedeHistory(), each(timed, func(id types.DealID) error {
		return s.updateDeal(id, func(d *types.Deal) error {
			if rebase(&d.ActivationDeadline); d.ActivationDeadline != 0 {
				d.GraceHeight -= s.height
			}
			rebase(&d.RetryHeight)
			for i := range d.Slots {
				rebase(&d.Slots[i].Deadline)
			}
			return nil
		})
	}))
}
