// Package step has the context in which the storage module's rules run.
package step

import (
	"context"

	"cosmossdk.io/collections"
	storetypes "cosmossdk.io/store/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Step is one message, query or block hook. It is a context that also has the values which nearly every rule
// needs. It gives no access to any record: each component has its own collections.
type Step struct {
	sdk.Context
	Rules  types.Params
	Now    types.EpochState
	Height int64
	// Effort counts the providers and nodes of the pool looked at and the holdings opened, for the block hook's
	// budget. Steps made from this one share it.
	Effort *int
}

// Clock stores the parameters and the running epoch.
type Clock struct {
	Params collections.Item[types.Params]
	Epoch  collections.Item[types.EpochState]
}

// NewClock adds both to the module's store.
func NewClock(sc records.Schema) Clock {
	return Clock{
		Params: records.NewItem[types.Params](sc, 0x01, "params"),
		Epoch:  records.NewItem[types.EpochState](sc, 0x02, "epoch"),
	}
}

// Begin starts a step.
func (c Clock) Begin(ctx context.Context) (s *Step, err error) {
	s = &Step{Context: sdk.UnwrapSDKContext(ctx), Effort: new(int)}
	s.Height = s.BlockHeight()
	if s.Rules, err = c.Params.Get(ctx); err != nil {
		return nil, err
	}
	s.Now, err = c.Epoch.Get(ctx)
	return s, err
}

func (s *Step) with(ctx sdk.Context) *Step {
	derived := *s
	derived.Context = ctx
	return &derived
}

// Emit adds a typed event.
func (s *Step) Emit(event proto.Message) error { return s.EventManager().EmitTypedEvent(event) }

// ChargeFlat takes gas once and returns a step that meters nothing, for bounded work whose amount the sender
// cannot foresee because it depends on other senders in the same block.
func (s *Step) ChargeFlat(gas storetypes.Gas, purpose string) *Step {
	s.GasMeter().ConsumeGas(gas, purpose)
	return s.with(s.WithGasMeter(storetypes.NewInfiniteGasMeter()))
}

// WithoutEffort returns a step that counts its effort from 0.
func (s *Step) WithoutEffort() *Step {
	fresh := *s
	fresh.Effort = new(int)
	return &fresh
}

// Branch returns a step whose writes are thrown away.
func (s *Step) Branch() *Step {
	branch, _ := s.CacheContext()
	return s.with(branch)
}

// Try keeps the writes of work only if it succeeds, and reports whether it did.
func (s *Step) Try(what string, work func(*Step) error) bool {
	return nohalt.Try(s.Context, what, func(ctx sdk.Context) error { return work(s.with(ctx)) })
}

// Roster returns the provider at an address, as it was when that address was first asked for.
type Roster func(address string) (*types.Provider, error)

// NewRoster returns a roster that loads each provider once, and counts that as effort.
func (s *Step) NewRoster(load func(context.Context, string) (types.Provider, error)) Roster {
	known := map[string]*types.Provider{}
	return func(address string) (*types.Provider, error) {
		if p := known[address]; p != nil {
			return p, nil
		}
		*s.Effort++
		p, err := load(s, address)
		known[address] = &p
		return &p, err
	}
}
