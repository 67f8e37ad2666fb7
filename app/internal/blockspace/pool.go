package blockspace

import (
	"cmp"
	"slices"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
)

// The limits of each of the pool's two parts. Every transaction is checked again after every block,
// so the count is what keeps a full pool from slowing the chain.
const (
	partTxs   = 2000
	partBytes = 16 << 20

	// MaxTxs and MaxBytes are the most that the pool holds. CometBFT's mempool must take more.
	MaxTxs   = 2 * partTxs
	MaxBytes = 2 * partBytes
)

// pool holds the transactions that wait for the next block.
type pool struct {
	duties, ordinary part

	byKey   map[cmttypes.TxKey]*tx
	byNonce map[nonce]*tx
	// claimed has the duties that a transaction in the pool discharges.
	claimed map[claim]bool
	lanes   map[lane]*laneLoad
	payers  map[account]int
	// lastRank is the rank of each account's last transaction with a sequence number.
	lastRank map[account]float64
	arrivals int
	// reviewed is the time spent on giving transactions a second chance to count as duties.
	reviewed time.Duration
}

// part is the half of the pool that duties have, or the other.
type part struct {
	// txs is sorted by keep: the last is the first to lose its place.
	txs   []*tx
	keep  func(a, b *tx) int
	bytes int64
}

func newPool() *pool {
	return &pool{
		duties: part{keep: byTurn}, ordinary: part{keep: byFirmFee},
		byKey: map[cmttypes.TxKey]*tx{}, byNonce: map[nonce]*tx{}, claimed: map[claim]bool{},
		lanes: map[lane]*laneLoad{}, payers: map[account]int{}, lastRank: map[account]float64{},
	}
}

// byTurn serves the lanes in turn, so that no party's backlog holds up another's first duty.
func byTurn(a, b *tx) int {
	return cmp.Or(cmp.Compare(a.turn, b.turn), cmp.Compare(a.arrival, b.arrival))
}

func byFee(a, b *tx) int {
	return cmp.Or(cmp.Compare(b.rank, a.rank), cmp.Compare(a.arrival, b.arrival))
}

func byFirmFee(a, b *tx) int {
	switch {
	case a.firm == b.firm:
		return byFee(a, b)
	case a.firm:
		return -1
	default:
		return 1
	}
}

func (p *pool) partOf(t *tx) *part {
	if t.duty != nil {
		return &p.duties
	}
	return &p.ordinary
}

func (p *pool) lane(l lane) *laneLoad {
	if p.lanes[l] == nil {
		p.lanes[l] = new(laneLoad)
	}
	return p.lanes[l]
}

// place works out where t would stand. A transaction with a sequence number cannot run before its
// signer's earlier ones, so it ranks no higher than they do.
func (p *pool) place(t *tx) {
	t.arrival, t.rank, t.turn = p.arrivals, t.price, 0
	for _, signer := range t.signers {
		if earlier, found := p.lastRank[signer]; found && !t.GetUnordered() {
			t.rank = min(t.rank, earlier)
		}
	}
	if t.duty != nil {
		t.turn = p.lane(t.duty.lane).waiting
	}
}

// makeRoom returns those that must go if t is to come in, or false if t is the one to stay out.
func (p *part) makeRoom(t *tx) (losers []*tx, ok bool) {
	count, bytes := len(p.txs)+1, p.bytes+t.needs.bytes
	for count > partTxs || bytes > partBytes {
		if count == 1 || p.keep(t, p.txs[count-2]) > 0 {
			return nil, false
		}
		worst := p.txs[count-2]
		losers, count, bytes = append(losers, worst), count-1, bytes-worst.needs.bytes
	}
	return losers, true
}

// enter gives t a place, and returns the worse transactions that have lost theirs for it.
func (p *pool) enter(t *tx) (losers []*tx, _ error) {
	p.place(t)
	losers, ok := p.partOf(t).makeRoom(t)
	if !ok {
		return nil, sdkerrors.ErrMempoolIsFull.Wrap("offer a higher gas price, or try again later")
	}
	for _, loser := range losers {
		p.remove(loser)
	}
	p.add(t)
	return losers, nil
}

func (p *pool) add(t *tx) {
	part := p.partOf(t)
	at, _ := slices.BinarySearchFunc(part.txs, t, part.keep)
	part.txs, part.bytes = slices.Insert(part.txs, at, t), part.bytes+t.needs.bytes
	p.byKey[t.key] = t
	p.arrivals++
	p.payers[t.payer]++
	if n, ok := t.nonce(); ok {
		p.byNonce[n] = t
	}
	for _, signer := range t.signers {
		if !t.GetUnordered() {
			p.lastRank[signer] = t.rank
		}
	}
	if t.duty != nil {
		p.lane(t.duty.lane).waiting++
		for _, c := range t.duty.claims {
			p.claimed[c] = true
		}
	}
}

func (p *pool) remove(t *tx) {
	part := p.partOf(t)
	part.txs, part.bytes = slices.DeleteFunc(part.txs, func(other *tx) bool { return other == t }), part.bytes-t.needs.bytes
	delete(p.byKey, t.key)
	p.payers[t.payer]--
	if n, ok := t.nonce(); ok {
		delete(p.byNonce, n)
	}
	if t.duty != nil {
		p.lane(t.duty.lane).waiting--
		for _, c := range t.duty.claims {
			delete(p.claimed, c)
		}
	}
}
