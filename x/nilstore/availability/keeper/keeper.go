// Package keeper holds the availability module's state and runs its messages, queries and block hook.
package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	corestore "cosmossdk.io/core/store"
	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/math"
	storetypes "cosmossdk.io/store/types"

	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/internal/nohalt"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
	nilstore "github.com/nilchain/nilchain/x/nilstore/types"
)

// The first byte of each key in the store.
const (
	prefixParams = iota + 1
	prefixCounters
	prefixWorkers
	prefixSets
	prefixCandidates
	prefixChallenges
	prefixIndexes
	prefixCursors
)

// Neighbours are the modules that this one uses.
type Neighbours struct {
	Accounts types.AccountKeeper
	Bank     types.BankKeeper
	Staking  types.StakingKeeper
	Slashing types.SlashingKeeper
}

// Keeper is the availability module's state.
type Keeper struct {
	with      Neighbours
	store     corestore.KVStoreService
	authority string

	params     collections.Item[types.Params]
	counters   collections.Item[types.Counters]
	workers    collections.Map[string, types.Worker]
	sets       collections.Map[uint64, types.Set]
	candidates collections.Map[uint64, types.Candidate]
	challenges collections.Map[uint64, types.Challenge]
	indexes    collections.KeySet[[]byte]
	cursors    queue.Cursors
}

// NewKeeper returns the keeper. Only authority can change the parameters.
func NewKeeper(cdc codec.BinaryCodec, store corestore.KVStoreService, with Neighbours, authority string) Keeper {
	sb, prefix, id := collections.NewSchemaBuilder(store), collections.NewPrefix[int], collections.Uint64Key
	k := Keeper{
		with: with, store: store, authority: authority,

		params:   collections.NewItem(sb, prefix(prefixParams), "params", codec.CollValue[types.Params](cdc)),
		counters: collections.NewItem(sb, prefix(prefixCounters), "counters", codec.CollValue[types.Counters](cdc)),
		workers: collections.NewMap(sb, prefix(prefixWorkers), "workers", collections.StringKey,
			codec.CollValue[types.Worker](cdc)),
		sets: collections.NewMap(sb, prefix(prefixSets), "sets", id, codec.CollValue[types.Set](cdc)),
		candidates: collections.NewMap(sb, prefix(prefixCandidates), "candidates", id,
			codec.CollValue[types.Candidate](cdc)),
		challenges: collections.NewMap(sb, prefix(prefixChallenges), "challenges", id,
			codec.CollValue[types.Challenge](cdc)),
		indexes: collections.NewKeySet(sb, prefix(prefixIndexes), "indexes", collections.BytesKey),
		cursors: queue.NewCursors(sb, prefixCursors),
	}
	if _, err := sb.Build(); err != nil {
		panic(err) // Two collections share a name or a prefix.
	}
	return k
}

// step is the keeper within one message, query or block hook.
type step struct {
	*Keeper
	ctx    sdk.Context
	rules  types.Params
	height int64
	// known spares decoding a set for each of its candidates.
	known map[uint64]*types.Set
}

// begin takes gas once and meters nothing after it. What a message does here depends on who else is
// in the block, so its sender could not foresee a metered cost.
func (k *Keeper) begin(ctx context.Context, gas storetypes.Gas) (s step, err error) {
	metered := sdk.UnwrapSDKContext(ctx)
	metered.GasMeter().ConsumeGas(gas, types.ModuleName)
	s = step{
		Keeper: k, ctx: metered.WithGasMeter(storetypes.NewInfiniteGasMeter()),
		height: metered.BlockHeight(), known: map[uint64]*types.Set{},
	}
	s.rules, err = k.params.Get(s.ctx)
	return s, err
}

// try keeps the writes of work only if it succeeds, and reports whether it did.
func (s step) try(what string, work func(step) error) bool {
	return nohalt.Try(s.ctx, what, func(ctx sdk.Context) error {
		s.ctx = ctx
		return work(s)
	})
}

// count changes the counters.
func (s step) count(change func(*types.Counters)) error {
	counters, err := s.counters.Get(s.ctx)
	if err != nil {
		return err
	}
	change(&counters)
	return s.counters.Set(s.ctx, counters)
}

// missing turns a collection's error for an absent key into the module's.
func missing(err error, format string, args ...any) error {
	if errors.Is(err, collections.ErrNotFound) {
		return types.ErrNotFound.Wrapf(format, args...)
	}
	return err
}

func (s step) worker(validator string) (types.Worker, error) {
	canonical, err := types.CanonicalAddress("the validator", validator)
	if err != nil {
		return types.Worker{}, err
	}
	w, err := s.workers.Get(s.ctx, canonical)
	return w, missing(err, "a worker of %s", canonical)
}

func (s step) updateWorker(validator string, change func(*types.Worker)) error {
	w, err := s.worker(validator)
	if err != nil {
		return err
	}
	change(&w)
	return s.workers.Set(s.ctx, w.Validator, w)
}

func coins(amount uint64) sdk.Coins {
	return sdk.NewCoins(nilstore.Coin(math.NewIntFromUint64(amount)))
}

// take moves coins from an account into the module. The error names their purpose.
func (s step) take(from string, amount uint64, purpose string) error {
	address, err := sdk.AccAddressFromBech32(from)
	if err != nil || amount == 0 {
		return err
	}
	return errorsmod.Wrapf(s.with.Bank.SendCoinsFromAccountToModule(s.ctx, address, types.ModuleName, coins(amount)),
		"cannot pay %s", purpose)
}

// pay moves coins from the module to an account, or to the stakers if that account refuses coins.
func (s step) pay(to string, amount uint64) error {
	address, err := sdk.AccAddressFromBech32(to)
	if err != nil || amount == 0 {
		return err
	}
	if s.with.Bank.BlockedAddr(address) {
		return s.payStakers(amount)
	}
	return s.with.Bank.SendCoinsFromModuleToAccount(s.ctx, types.ModuleName, address, coins(amount))
}

// payStakers hands over coins that nobody has a claim on.
func (s step) payStakers(amount uint64) error {
	if amount == 0 {
		return nil
	}
	return s.with.Bank.SendCoinsFromModuleToModule(s.ctx, types.ModuleName, authtypes.FeeCollectorName, coins(amount))
}
