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

	// One payer's ordinary transactions may be this many and this large. Only the first firmPerPayer
	// can be firm, as the first to run could empty the account.
	payerTxs     = 256
	payerBytes   = 4 << 20
	firmPerPayer = 64
)

var errPoolFull = sdkerrors.ErrMempoolIsFull.Wrap("offer a higher gas price, or try again later")

// pool holds the transactions that wait for the next block.
type pool struct {
	duties, ordinary part

	byKey   map[cmttypes.TxKey]*tx
	byNonce map[nonce]*tx
	// claimed has the duties that a transaction in the pool discharges.
	claimed map[claim]bool
	// Lanes and parties count duties, and payers the other transactions.
	lanes           map[lane]load
	parties, payers map[account]load
	// last is each account's last transaction with a sequence number. One that loses its place stays
	// here, as its number is used up until the next block.
	last     map[account]*tx
	arrivals int

	// tried is the gas of each lane's trials since the last block.
	tried map[lane]uint64
	// reviewed is the time spent on giving transactions a second chance to count as duties.
	reviewed time.Duration
}

// load is an amount of room in the pool.
type load struct{ txs, bytes int64 }

func (l load) with(t *tx, count int64) load {
	return load{l.txs + count, l.bytes + count*t.needs.bytes}
}

// part is the half of the pool that duties have, or the other.
type part struct {
	// txs is sorted by order.
	txs   []*tx
	order func(a, b *tx) int
	load  load
}

func newPool() *pool {
	return &pool{
		duties: part{order: byTurn}, ordinary: part{order: byFirmFee},
		byKey: map[cmttypes.TxKey]*tx{}, byNonce: map[nonce]*tx{}, claimed: map[claim]bool{},
		lanes: map[lane]load{}, parties: map[account]load{}, payers: map[account]load{},
		last: map[account]*tx{}, tried: map[lane]uint64{},
	}
}

// byTurn serves each lane or payer once before any twice. One that has just been served goes to the
// back, however old its next transaction is.
func byTurn(a, b *tx) int {
	return cmp.Or(cmp.Compare(a.turn, b.turn), cmp.Compare(a.turnSince, b.turnSince), cmp.Compare(a.arrival, b.arrival))
}

func byFee(a, b *tx) int { return cmp.Or(cmp.Compare(b.rank, a.rank), byTurn(a, b)) }

func byFirmFee(a, b *tx) int { return cmp.Or(compareBools(b.firm, a.firm), byFee(a, b)) }

// compareBools puts false first.
func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	default:
		return -1
	}
}

func (p *pool) partOf(t *tx) *part {
	if t.duty != nil {
		return &p.duties
	}
	return &p.ordinary
}

// ahead returns the transactions whose sequence numbers come just before t's.
func (p *pool) ahead(t *tx) (earlier []*tx) {
	if t.GetUnordered() {
		return nil
	}
	for _, signer := range t.signers {
		if last := p.last[signer]; last != nil {
			earlier = append(earlier, last)
		}
	}
	return earlier
}

// place works out where t would stand after the block at height. It cannot run before its signers'
// earlier transactions, so it stands no better than they do.
func (p *pool) place(t *tx, height int64) {
	turn := p.payers[t.payer].txs
	if t.duty != nil {
		turn = p.lanes[t.duty.lane].txs
	}
	if turn != t.turn || t.turnSince == 0 {
		t.turn, t.turnSince = turn, height
	}
	t.arrival, t.rank, t.behind, t.stuck = p.arrivals, t.price, false, false
	for _, earlier := range p.ahead(t) {
		t.rank, t.behind = min(t.rank, earlier.rank), true
		t.stuck = t.stuck || earlier.stuck || earlier.brief || earlier.large
	}
	t.firm = !t.brief && !t.large && !t.stuck && turn < firmPerPayer
}

// enter gives t a place, and returns the transactions that have lost theirs for it. A duty for which
// there is no room may still enter as an ordinary transaction.
func (p *pool) enter(t *tx, height int64) (losers []*tx, err error) {
	losers, err = p.push(t, height)
	if err != nil && t.duty != nil {
		t.duty = nil
		losers, err = p.push(t, height)
	}
	if err != nil {
		return nil, err
	}
	p.arrivals++
	if !t.GetUnordered() {
		for _, signer := range t.signers {
			p.last[signer] = t
		}
	}
	return losers, nil
}

// push adds t to its part, and takes out the worst until the rest fit. It changes nothing if t is
// among those.
func (p *pool) push(t *tx, height int64) (losers []*tx, _ error) {
	own := p.payers[t.payer].with(t, 1)
	if t.duty == nil && (own.txs > payerTxs || own.bytes > payerBytes) {
		return nil, sdkerrors.ErrMempoolIsFull.Wrapf(
			"one payer may have %d transactions and %d MiB waiting; try again after a block", payerTxs, payerBytes>>20)
	}
	p.place(t, height)
	p.add(t)
	for part := p.partOf(t); part.load.txs > partTxs || part.load.bytes > partBytes; {
		worst := part.txs[len(part.txs)-1]
		if t.duty != nil {
			worst = p.worstDuty()
		}
		p.remove(worst)
		if worst == t {
			for _, loser := range losers {
				p.add(loser)
			}
			return nil, errPoolFull
		}
		losers = append(losers, worst)
	}
	return losers, nil
}

// worstDuty is one that may expire unpaid, or else the newest in the fullest lane of the party that
// has most of what is short.
func (p *pool) worstDuty() *tx {
	size := func(l load) int64 { return l.bytes }
	if p.duties.load.txs > partTxs {
		size = func(l load) int64 { return l.txs }
	}
	return slices.MaxFunc(p.duties.txs, func(a, b *tx) int {
		return cmp.Or(
			compareBools(a.brief, b.brief),
			cmp.Compare(size(p.parties[a.duty.lane.party]), size(p.parties[b.duty.lane.party])),
			cmp.Compare(size(p.lanes[a.duty.lane]), size(p.lanes[b.duty.lane])),
			cmp.Compare(a.arrival, b.arrival),
		)
	})
}

func (p *pool) add(t *tx) {
	part := p.partOf(t)
	at, _ := slices.BinarySearchFunc(part.txs, t, part.order)
	part.txs = slices.Insert(part.txs, at, t)
	p.byKey[t.key] = t
	if n, ok := t.nonce(); ok {
		p.byNonce[n] = t
	}
	p.count(t, 1)
}

func (p *pool) remove(t *tx) {
	part := p.partOf(t)
	part.txs = slices.DeleteFunc(part.txs, func(other *tx) bool { return other == t })
	delete(p.byKey, t.key)
	if n, ok := t.nonce(); ok {
		delete(p.byNonce, n)
	}
	p.count(t, -1)
}

// count adds t to the totals, or with -1 takes it off.
func (p *pool) count(t *tx, change int64) {
	part := p.partOf(t)
	part.load = part.load.with(t, change)
	if t.duty == nil {
		p.payers[t.payer] = p.payers[t.payer].with(t, change)
		return
	}
	l := t.duty.lane
	p.lanes[l], p.parties[l.party] = p.lanes[l].with(t, change), p.parties[l.party].with(t, change)
	for _, c := range t.duty.claims {
		p.claimed[c] = change > 0
	}
}
