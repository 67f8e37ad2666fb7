package blockspace

import (
	"cmp"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
)

const (
	// A transaction is brief if it arrives with less life than this.
	briefLife   = 10 * time.Second
	briefBlocks = 3
	// maxWait is the most blocks for which a transaction is checked again without having paid.
	maxWait = 600
	// reviewTime bounds the second chances after one block, for which the next has to wait.
	reviewTime = 200 * time.Millisecond
)

// State gives the context in which the pool's transactions have paid their fees, and keeps blocks
// from changing it until done is called.
type State func() (ctx sdk.Context, done func())

// Check adds a new transaction to the pool, or says why not.
func (s *Space) Check(state State, raw []byte) (sdk.GasInfo, error) {
	t, err := s.decode(raw)
	if err != nil {
		return sdk.GasInfo{}, err
	}
	ctx, done := state()
	defer done()
	s.mu.Lock()
	defer s.mu.Unlock()

	branch, write := quiet(ctx).CacheContext()
	t.height, t.brief, t.large = ctx.BlockHeight(), isBrief(ctx, t), isLarge(ctx, t)
	old, err := s.replaced(branch, t)
	if err != nil {
		return sdk.GasInfo{}, err
	}
	paid, err := s.pay(branch, t)
	if err != nil {
		return sdk.GasInfo{GasWanted: t.needs.gas}, err
	}
	// Before its first block a node checks signatures as for a genesis.
	t.verified = t.height > 0
	if old != nil {
		s.pool.remove(old)
	}
	t.duty = s.qualify(paid, t)
	losers, err := s.pool.enter(t, t.height)
	if err != nil {
		if old != nil {
			s.pool.add(old)
		}
		return t.gasInfo(paid), err
	}
	if old != nil {
		losers = append(losers, old)
	}
	for _, loser := range losers {
		s.evicted(loser.key)
	}
	write()
	return t.gasInfo(paid), nil
}

// Preview checks a transaction as Check does, but neither keeps it nor minds whether there is room.
func (s *Space) Preview(state State, raw []byte) (sdk.GasInfo, error) {
	t, err := s.decode(raw)
	if err != nil {
		return sdk.GasInfo{}, err
	}
	ctx, done := state()
	defer done()
	branch, _ := ctx.CacheContext()
	paid, err := s.pay(branch, t)
	return t.gasInfo(paid), err
}

// Recheck keeps a transaction for another block, or says why not.
func (s *Space) Recheck(state State, raw []byte) (sdk.GasInfo, error) {
	ctx, done := state()
	defer done()
	s.mu.Lock()
	defer s.mu.Unlock()

	key := cmttypes.Tx(raw).Key()
	t := s.before[key]
	delete(s.before, key)
	if t == nil {
		return sdk.GasInfo{}, sdkerrors.ErrMempoolIsFull.Wrap("a better transaction has taken its place")
	}
	height := ctx.BlockHeight()
	if t.height == 0 {
		// A node that has just started does not know the height until its next block.
		t.height = height - 1
	}
	if height-t.height >= maxWait {
		return sdk.GasInfo{}, sdkerrors.ErrTxTimeout.Wrapf("no block has taken it in %d", maxWait)
	}
	branch, write := quiet(ctx).WithIsReCheckTx(true).CacheContext()
	paid, err := s.pay(branch, t)
	if err != nil {
		return sdk.GasInfo{GasWanted: t.needs.gas}, err
	}
	// It may have come from a node that already had the block in which it fell due, or have waited
	// for an earlier sequence number.
	mayBeDuty := t.height == height-1 || t.behind && len(s.pool.ahead(t)) == 0
	switch {
	case t.duty != nil:
		t.duty, _ = s.owed(paid, t)
	case mayBeDuty && s.pool.reviewed < reviewTime:
		began := time.Now()
		t.duty = s.qualify(paid, t)
		s.pool.reviewed += time.Since(began)
	}
	// CometBFT is walking its list, so those who lose their place stay in it until the next block.
	if _, err := s.pool.enter(t, height); err != nil {
		return t.gasInfo(paid), err
	}
	write()
	return t.gasInfo(paid), nil
}

func (t *tx) gasInfo(ctx sdk.Context) sdk.GasInfo {
	return sdk.GasInfo{GasWanted: t.needs.gas, GasUsed: ctx.GasMeter().GasConsumed()}
}

// replaced returns the transaction that t is a better offer for, if any, and frees its nonce. The
// chain runs only one of the two, so a sender can raise its fee with no risk of acting twice.
func (s *Space) replaced(ctx sdk.Context, t *tx) (*tx, error) {
	n, ok := t.nonce()
	old := s.pool.byNonce[n]
	if !ok || old == nil {
		return nil, nil
	}
	// Once a block bounds what is relayed for free, and the order keeps an older offer from coming back.
	better := cmp.Or(t.fee.BigInt().Cmp(old.fee.BigInt()), cmp.Compare(t.needs.gas, old.needs.gas)) > 0
	if !better || old.height == t.height {
		return nil, nil
	}
	return old, s.chain.ForgetNonce(ctx, sdk.AccAddress(n.signer), n.unixNano)
}

// isBrief reports whether t may expire before a block can take it.
func isBrief(ctx sdk.Context, t *tx) bool {
	timeout, lastHeight := t.GetTimeoutTimeStamp(), t.GetTimeoutHeight()
	return !timeout.IsZero() && timeout.Unix() != 0 && timeout.Before(ctx.BlockTime().Add(briefLife)) ||
		lastHeight != 0 && lastHeight < uint64(ctx.BlockHeight())+briefBlocks
}

// isLarge reports whether t needs some of the reserve, and so may never fit.
func isLarge(ctx sdk.Context, t *tx) bool {
	open := blockRoom(ctx)
	open.take(open.reserve())
	return !open.holds(t.needs)
}
