package opponent

import (
	"fmt"
	"slices"

	"cosmossdk.io/math"
)

const (
	// These bound the work that one tactic causes. Gas is that of its rehearsals, each of which counts for at
	// least minRehearsalGas.
	maxGas          = 600_000_000
	minRehearsalGas = 100_000
	maxTxs          = 700
	maxBytes        = 24 << 20
	// maxRoundBytes is a little more than either part of the mempool holds.
	maxRoundBytes = 18 << 20

	// patience is the number of blocks for which a play waits for a block to take its transactions.
	patience = 5
	// maxMisses is the number of rounds in a row that may come to nothing before a move is given up.
	maxMisses = 6
	// briefBlocks is the life of a brief transaction.
	briefBlocks = 2
)

// budget is what a play has left.
type budget struct {
	gas        int64
	txs, bytes int
	coins      math.Int
}

func (b *budget) spent() bool { return b.gas <= 0 || b.txs <= 0 || b.bytes <= 0 }

// play is a tactic that is being carried out.
type play struct {
	opponent *Opponent
	tactic   *tactic
	// lastHeight is the last at which its transactions can run.
	lastHeight int64
	left       budget
	runs       []*run
}

// run is the progress of one move.
//
//	idle → (funding →) landing → idle, or ended
type run struct {
	*move
	// variant is the way of filling fields that was last accepted, and drafted counts the messages so far.
	variant, drafted int
	// filled describes its subjects, and the fields that are extreme.
	filled string
	// due is the height of the next round, and misses counts those in a row that came to nothing.
	due    int64
	misses int
	// unsent wait for the transfer that funds them.
	unsent []*parcel
	// awaited are waited for until the height awaitedUntil.
	awaited      []receipt
	awaitedUntil int64
	// nextAt is the height from which the next move may start, or 0 before the first round is over.
	nextAt      int64
	sent, ended bool
	// panicked says that a panic of its handler has been noted.
	panicked bool
}

func newPlay(o *Opponent, t *tactic, blocks int) *play {
	ctx := o.chain.Context()
	p := &play{
		opponent: o, tactic: t, lastHeight: ctx.BlockHeight() + int64(blocks),
		left: budget{maxGas, maxTxs, maxBytes, o.wallet.balance(ctx, o.wallet.purse()).QuoRaw(3)},
	}
	for _, m := range t.moves {
		p.runs = append(p.runs, &run{move: m})
	}
	return p
}

func (p *play) over(height int64) bool {
	busy := func(r *run) bool { return len(r.unsent) > 0 || !r.ended && !p.left.spent() }
	return height >= p.lastHeight || !slices.ContainsFunc(p.runs, busy)
}

func (p *play) step(now *view) {
	if now.height >= p.lastHeight {
		return
	}
	for i, r := range p.runs {
		p.advance(now, r)
		// A hasty move follows one that is still on its way, though not one that makes what it needs.
		overtaken := r.sent && !r.preparing && i+1 < len(p.runs) && p.runs[i+1].hasty
		if !overtaken && (r.nextAt == 0 || now.height < r.nextAt) {
			return
		}
	}
}

func (p *play) advance(now *view, r *run) {
	r.awaited = slices.DeleteFunc(r.awaited, func(tx receipt) bool { return now.wallet.landed(now.ctx, tx) })
	if len(r.awaited) > 0 && now.height < r.awaitedUntil {
		return
	}
	r.awaited = nil
	if len(r.unsent) > 0 {
		p.send(now, r)
		return
	}
	if r.sent && r.nextAt == 0 {
		r.nextAt = now.height + int64(r.pause)*int64(now.params().EpochBlocks)
	}
	if r.sent && r.rhythm == once {
		r.ended = true
	}
	// Repeats wait until every move has had a round, so that they do not use up the budget before that.
	mayRepeat := r.keeps() || p.runs[len(p.runs)-1].nextAt != 0
	if !r.ended && now.height >= r.due && !p.left.spent() && (!r.sent || mayRepeat) {
		p.begin(now, r)
	}
}

// begin plays a round, and sends its transactions or else the transfer that they need.
func (p *play) begin(now *view, r *run) {
	round := newRound(p, r, now)
	refusal := round.search()
	if r.envelope.rider {
		round.addRiders()
	}
	r.unsent = p.afford(r.envelope.pack(round.messages, now.wallet.leastPrice()))
	if len(r.unsent) == 0 {
		p.miss(now, r, refusal)
		return
	}
	r.misses, r.due = 0, now.height+1
	if r.rhythm == everyEpoch {
		r.due = now.nextEpochHeight()
	}
	times := int64(1)
	if r.rhythm != once {
		times = 4
	}
	transfer := now.wallet.transfer(r.unsent, times)
	if transfer == nil {
		p.send(now, r)
		return
	}
	p.left.txs, p.left.coins = p.left.txs-1, p.left.coins.Sub(transfer.fee)
	transfer.lastHeight = now.height + patience
	if tx, err := now.wallet.send(now.ctx, transfer); err == nil {
		r.awaited, r.awaitedUntil = []receipt{tx}, now.height+patience
	}
}

// miss lets the next move start, and has this one tried again later: its subjects may not exist yet.
func (p *play) miss(now *view, r *run, refusal error) {
	r.misses++
	r.due = now.height + max(1, int64(r.misses)*int64(now.params().EpochBlocks)/4)
	if r.nextAt == 0 {
		r.nextAt = now.height
	}
	if r.keeps() {
		r.due = min(r.due, now.nextEpochHeight())
	}
	r.ended = r.misses >= maxMisses && !r.keeps()
	if r.ended && !r.sent {
		p.opponent.note(fmt.Sprintf("gives up %s: %s", r.kind, reason(refusal)))
	}
}

// afford charges the budget for as many of the parcels as it can pay for.
func (p *play) afford(parcels []*parcel) []*parcel {
	for i, next := range parcels {
		price := next.fee.Add(next.cost)
		if p.left.txs <= 0 || next.bytes() > p.left.bytes || price.GT(p.left.coins) {
			// An idle transaction is no use without the one behind it.
			return parcels[:i-btoi(i > 0 && parcels[i-1].count == 0)]
		}
		p.left.txs, p.left.bytes, p.left.coins = p.left.txs-1, p.left.bytes-next.bytes(), p.left.coins.Sub(price)
	}
	return parcels
}

// send offers a round's transactions. If the mempool refuses all of the first round's, that is played again with
// the gas and the fee that they need.
func (p *play) send(now *view, r *run) {
	var (
		total   Count
		refusal string
	)
	for _, next := range r.unsent {
		next.lastHeight = p.lastHeight
		if r.envelope.brief {
			next.lastHeight = min(p.lastHeight, now.height+briefBlocks)
		}
		total.Offered += next.count
		tx, err := now.wallet.send(now.ctx, next)
		if err != nil {
			refusal = "; last refusal: " + reason(err)
			continue
		}
		total.Admitted += next.count
		if !r.sent {
			r.awaited, r.awaitedUntil = append(r.awaited, tx), now.height+patience
		}
	}
	p.opponent.counts.add(r.kind.url, total)
	if !r.sent {
		p.opponent.note(fmt.Sprintf("offers %d %s, of which %d are admitted%s%s",
			total.Offered, r.kind, total.Admitted, r.filled, refusal))
	}
	r.unsent = nil
	if !r.sent && total.Admitted == 0 && r.envelope != r.envelope.payingItsWay() {
		milder := *r.move
		milder.envelope = r.envelope.payingItsWay()
		r.move, r.due = &milder, now.height
		return
	}
	r.sent = true
}

// reason is the start of an error's text. Formatting an SDK error would add the path of a source file.
func reason(refusal error) string {
	if refusal == nil {
		return "it costs more than the tactic has left"
	}
	return fmt.Sprintf("%.160s", refusal.Error())
}
