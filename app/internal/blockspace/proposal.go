package blockspace

import (
	"fmt"
	"maps"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
)

// ProcessProposal accepts a block that is within the limits and in which every transaction, in turn,
// can pay. It does not ask which are duties: a proposer can always claim not to have seen one.
func (s *Space) ProcessProposal(
	ctx sdk.Context, req *abci.RequestProcessProposal,
) (*abci.ResponseProcessProposal, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	left := blockRoom(ctx)
	for i, raw := range req.Txs {
		t, err := s.lookUp(raw)
		if err == nil && !left.holds(t.needs) {
			err = fmt.Errorf("it needs %d gas and %d bytes, and the block has %d and %d left",
				t.needs.gas, t.needs.bytes, left.gas, left.bytes)
		}
		if err == nil {
			_, err = s.pay(ctx, t)
		}
		if err != nil {
			ctx.Logger().Error("rejected a proposal", "height", req.Height, "proposer",
				fmt.Sprintf("%X", req.ProposerAddress), "tx", i, "err", err.Error())
			return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_REJECT}, nil
		}
		left.take(t.needs)
	}
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}

// lookUp spares decoding and verifying a transaction that the pool has.
func (s *Space) lookUp(raw []byte) (*tx, error) {
	if t := s.pool.byKey[cmttypes.Tx(raw).Key()]; t != nil {
		return t, nil
	}
	return s.decode(raw)
}

// PrepareProposal fills the reserve with duties, and what is left of the block by fee. It takes each
// transaction through ProcessProposal's checks, on the same state, so no honest node rejects its block.
func (s *Space) PrepareProposal(
	ctx sdk.Context, req *abci.RequestPrepareProposal,
) (*abci.ResponsePrepareProposal, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	txs, err := s.propose(ctx, req)
	if err != nil {
		// On an error BaseApp would propose CometBFT's list, unchecked.
		ctx.Logger().Error("proposing an empty block", "height", req.Height, "err", err)
	}
	return &abci.ResponsePrepareProposal{Txs: txs}, nil
}

func (s *Space) propose(ctx sdk.Context, req *abci.RequestPrepareProposal) (_ [][]byte, err error) {
	defer recoverTo(&err)
	waiting := slices.Collect(maps.Values(s.pool.byKey))
	// CometBFT's list is the head of its own queue, and holds nothing new unless it has stopped
	// having transactions checked again.
	for i, raw := range req.Txs {
		if t, err := s.lookUp(raw); err == nil && s.pool.byKey[t.key] == nil {
			t.arrival, t.turnSince = s.pool.arrivals+i, req.Height
			waiting = append(waiting, t)
		}
	}
	d := &draft{space: s, actors: map[account]bool{}}
	d.paid, _ = ctx.CacheContext()
	d.ran, _ = ctx.CacheContext()
	space := blockRoom(ctx)
	space.bytes = min(space.bytes, req.MaxTxBytes)
	pack(space, s.pool.duties.txs, waiting, d.add)

	raws := make([][]byte, len(d.txs))
	for i, t := range d.txs {
		raws[i] = t.raw
	}
	return raws, nil
}

// pack offers take each transaction that fits: duties in turn while the reserve lasts, and then all
// that are waiting by fee. Duties beyond the reserve thus compete like any other transaction.
func pack(left room, duties, waiting []*tx, take func(*tx) bool) {
	reserve, taken := left.reserve(), map[*tx]bool{}
	for _, t := range duties {
		if reserve.holds(t.needs) && take(t) {
			reserve.take(t.needs)
			left.take(t.needs)
			taken[t] = true
		}
	}
	slices.SortFunc(waiting, byFee)
	for _, t := range waiting {
		if !taken[t] && left.holds(t.needs) && take(t) {
			left.take(t.needs)
		}
	}
}

// draft is a block in the making.
type draft struct {
	space *Space
	txs   []*tx
	// paid is the state in which ProcessProposal will see the next transaction: only fees have moved.
	paid sdk.Context
	// ran is the state after the first done transactions have run, messages and all.
	ran  sdk.Context
	done int
	// actors are the accounts whose coins the block's messages could move.
	actors map[account]bool
}

func (d *draft) add(t *tx) bool {
	if d.actors[t.payer] && t.fee.IsPositive() && !d.canStillPay(t) {
		return false
	}
	if _, err := d.space.pay(d.paid, t); err != nil {
		return false
	}
	d.txs = append(d.txs, t)
	if t.duty == nil {
		for _, actor := range d.space.signersOf(t.GetMsgs()) {
			d.actors[actor] = true
		}
	}
	return true
}

// canStillPay runs the block so far. Otherwise a small transaction could empty its account, and a
// large one after it would fill the block and pay nothing.
func (d *draft) canStillPay(t *tx) bool {
	for _, earlier := range d.txs[d.done:] {
		if paid, err := d.space.pay(d.ran, earlier); err == nil && earlier.duty == nil {
			_ = d.space.run(paid, earlier) // One that fails has still paid.
		}
	}
	d.done = len(d.txs)
	return d.space.chain.Bank.SpendableCoin(d.ran, sdk.AccAddress(t.payer), d.space.chain.Denom).Amount.GTE(t.fee)
}

// Price returns the gas price that a transaction of that much gas must exceed to enter the pool and
// be in the next block. It reports false if there is room at any price.
func (s *Space) Price(ctx sdk.Context, gas uint64) (price float64, crowded bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if ordinary := s.pool.ordinary.txs; len(ordinary) >= partTxs || s.pool.ordinary.load.bytes > partBytes-maxTxBytes {
		crowded = true
		if ordinary[len(ordinary)-1].firm {
			price = ordinary[len(ordinary)-1].rank
		}
	}
	waiting := slices.DeleteFunc(slices.Collect(maps.Values(s.pool.byKey)), func(t *tx) bool {
		return t.brief || t.stuck
	})
	left, outbid := blockRoom(ctx), false
	pack(left, s.pool.duties.txs, waiting, func(t *tx) bool {
		left.take(t.needs)
		if !outbid && (left.gas < gas || left.bytes < maxTxBytes) {
			price, crowded, outbid = max(price, t.rank), true, true
		}
		return true
	})
	return price, crowded
}
