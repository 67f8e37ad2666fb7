package keeper

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	nilstore "github.com/nilchain/nilchain/x/nilstore/types"
)

// InitGenesis loads a state. The module's account must hold what the records lock.
func (k Keeper) InitGenesis(ctx context.Context, g *types.GenesisState) error {
	if err := g.Validate(); err != nil {
		return err
	}
	account := k.with.Accounts.GetModuleAccount(ctx, types.ModuleName).GetAddress()
	if held, locked := k.with.Bank.GetBalance(ctx, account, nilstore.Denom), g.Locked(); held.Amount.LT(locked) {
		return fmt.Errorf("the module's account holds %s, but its records lock %s", held, nilstore.Coin(locked))
	}
	return k.write(ctx, g)
}

// write stores each of the records, over any of the same id.
func (k Keeper) write(ctx context.Context, g *types.GenesisState) error {
	if err := k.params.Set(ctx, g.Params); err != nil {
		return err
	}
	if err := k.counters.Set(ctx, g.Counters); err != nil {
		return err
	}
	s, err := k.begin(ctx, 0)
	if err != nil {
		return err
	}
	for _, w := range g.Workers {
		if err := s.workers.Set(ctx, w.Validator, w); err != nil {
			return err
		}
	}
	for _, set := range g.Sets {
		err := s.sets.Set(ctx, set.Id, set)
		if err == nil && set.Id != g.Counters.LastSet && !set.Retired {
			err = s.indexes.Set(ctx, setTimer(&set))
		}
		if err != nil {
			return err
		}
	}
	for _, c := range g.Candidates {
		if err := s.save(c.Id, &c); err != nil {
			return err
		}
	}
	for _, c := range g.Challenges {
		if err := s.storeChallenge(c); err != nil {
			return err
		}
	}
	// The totals counted these candidates already, and an export may have changed the validators.
	counters := g.Counters
	counters.SetIsStale = true
	return k.counters.Set(ctx, counters)
}

// ExportGenesis returns the module's whole state.
func (k Keeper) ExportGenesis(ctx context.Context) (*types.GenesisState, error) {
	params, paramsErr := k.params.Get(ctx)
	counters, countersErr := k.counters.Get(ctx)
	g := &types.GenesisState{Version: types.GenesisVersion, Params: params, Counters: counters}
	// These reads do not depend on each other.
	return g, errors.Join(paramsErr, countersErr,
		export(ctx, k.workers, &g.Workers), export(ctx, k.sets, &g.Sets),
		export(ctx, k.candidates, &g.Candidates), export(ctx, k.challenges, &g.Challenges),
	)
}

func export[K, V any](ctx context.Context, m collections.Map[K, V], into *[]V) error {
	return m.Walk(ctx, nil, func(_ K, value V) (bool, error) {
		*into = append(*into, value)
		return false, nil
	})
}

// PrepareZeroHeight moves every height back, for a chain that restarts from height zero with as
// many blocks left to each deadline.
func (k Keeper) PrepareZeroHeight(ctx context.Context) error {
	s, err := k.begin(ctx, 0)
	if err != nil {
		return err
	}
	g, err := k.ExportGenesis(ctx)
	if err != nil {
		return err
	}
	shift := func(heights ...*int64) {
		for _, height := range heights {
			*height = max(*height-s.height, 0)
		}
	}
	for i := range g.Sets {
		if err := s.indexes.Remove(ctx, setTimer(&g.Sets[i])); err != nil {
			return err
		}
		shift(&g.Sets[i].FromHeight, &g.Sets[i].UntilHeight)
	}
	for i := range g.Candidates {
		c := &g.Candidates[i]
		// Stake that began to unbond on the old chain is dated 0, and may have left before the set was read.
		c.StakeHeight = 1
		shift(&c.Terms.Height, &c.Terms.ExpiryHeight, &c.Height, &c.ClaimHeight, &c.CloseHeight, &c.DecidedHeight,
			&c.RetainHeight)
	}
	for i := range g.Challenges {
		c := &g.Challenges[i]
		if err := s.indexes.Remove(ctx, timer(queueChallenges, c.DeadlineHeight, c.Id)); err != nil {
			return err
		}
		shift(&c.DeadlineHeight)
	}
	return k.write(ctx, g)
}
