// Package blockspace decides which transactions a node holds, which it proposes, and which proposals
// it votes for. docs/design/block-space.md gives the rules.
//
// CometBFT's mempool still carries transactions between nodes, but it is first in, first out. The pool
// here mirrors it, keeps it from ever filling, and is what proposals are made from.
package blockspace

import (
	"context"
	"fmt"
	"math"
	"sync"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	authzkeeper "github.com/cosmos/cosmos-sdk/x/authz/keeper"
	bankkeeper "github.com/cosmos/cosmos-sdk/x/bank/keeper"

	storetypes "cosmossdk.io/store/types"
)

// DutyFunc is a module's account of the duties in a message, as keeper.Keeper.Duties gives it.
type DutyFunc func(context.Context, sdk.Msg) (due []string, listed int)

// Chain is what the rules need from the application.
type Chain struct {
	Codec  codec.Codec
	Decode sdk.TxDecoder
	Ante   sdk.AnteHandler
	Router *baseapp.MsgServiceRouter
	Bank   bankkeeper.ViewKeeper
	Grants authzkeeper.Keeper
	// ForgetNonce lets an unordered transaction's nonce be used again in that context.
	ForgetNonce func(ctx sdk.Context, signer sdk.AccAddress, unixNano int64) error
	Duties      []DutyFunc
	// Denom is the coin in which fees are compared.
	Denom string
}

// Space is one node's pool and its rules for blocks. It is safe for concurrent use.
type Space struct {
	chain Chain

	mu   sync.Mutex
	pool *pool
	// before has the pool as it was when the last block was committed. CometBFT then has each
	// transaction that it still holds checked again, which moves it to the new pool.
	before  map[cmttypes.TxKey]*tx
	evicted func(cmttypes.TxKey)
}

// New returns an empty Space.
func New(chain Chain) *Space {
	return &Space{chain: chain, pool: newPool(), evicted: func(cmttypes.TxKey) {}}
}

// OnEviction sets a function to call, during Check, for each transaction that loses its place to a
// better one. Without it, CometBFT learns of that only after the next block.
func (s *Space) OnEviction(evicted func(cmttypes.TxKey)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.evicted = evicted
}

// Committed must be called after each block.
func (s *Space) Committed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.before, s.pool = s.pool.byKey, newPool()
}

// room is an amount of block space.
type room struct {
	gas   uint64
	bytes int64
}

// blockRoom is what the consensus parameters allow a block.
func blockRoom(ctx sdk.Context) room {
	r := room{gas: math.MaxInt64, bytes: cmttypes.MaxBlockSizeBytes}
	if limits := ctx.ConsensusParams().Block; limits != nil {
		if limits.MaxGas > 0 {
			r.gas = uint64(limits.MaxGas)
		}
		if limits.MaxBytes > 0 {
			r.bytes = limits.MaxBytes
		}
	}
	return r
}

// reserve is the part of a block in which duties come before any fee.
func (r room) reserve() room { return room{r.gas / 2, r.bytes / 2} }

func (r room) holds(need room) bool { return need.gas <= r.gas && need.bytes <= r.bytes }

func (r *room) take(need room) { r.gas, r.bytes = r.gas-need.gas, r.bytes-need.bytes }

// pay does to ctx what a block does before it runs a transaction's messages: it checks the
// transaction, takes the fee and uses up the nonce. It changes nothing if it fails, and returns a
// context with the transaction's gas meter if it succeeds.
func (s *Space) pay(ctx sdk.Context, t *tx) (paid sdk.Context, err error) {
	defer recoverTo(&err)
	branch, write := quiet(ctx).CacheContext()
	branch = branch.WithTxBytes(t.raw).WithGasMeter(storetypes.NewInfiniteGasMeter()).WithIsSigverifyTx(!t.verified)
	if paid, err = s.chain.Ante(branch, t.Tx, false); err != nil {
		return ctx, err
	}
	write()
	return paid.WithMultiStore(ctx.MultiStore()), nil
}

// run runs a transaction's messages in a context that pay returned. It changes nothing if one fails.
func (s *Space) run(paid sdk.Context, t *tx) (err error) {
	defer recoverTo(&err)
	branch, write := quiet(paid).CacheContext()
	for _, msg := range t.GetMsgs() {
		if _, err := s.chain.Router.Handler(msg)(branch, msg); err != nil {
			return err
		}
	}
	write()
	return nil
}

// quiet keeps events out of a context that others share.
func quiet(ctx sdk.Context) sdk.Context { return ctx.WithEventManager(sdk.NewEventManager()) }

// recoverTo turns a panic, such as for running out of gas, into an error.
func recoverTo(err *error) {
	if r := recover(); r != nil {
		*err = sdkerrors.ErrPanic.Wrap(fmt.Sprint(r))
	}
}
