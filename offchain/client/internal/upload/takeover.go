package upload

import (
	"math/bits"
	"runtime"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// The methods in this file choose the shards that the client commits itself. Their callers hold the lock.

// patience is how long the client may wait before it looks again.
func (d *delegation) patience() time.Duration {
	if d.linkIsBusy() {
		return lookInterval
	}
	return min(max(d.pace.credit, 0), lookInterval)
}

// decided reports whether a draft is complete, or has a column that it is useless to wait for.
func (d *delegation) decided(next *draft) bool {
	return next.settled == mdu.AllColumns || d.unexpected(next) != 0
}

// takeOver settles the columns of some draft that are to be computed here, if any, after one more wait for the next.
func (d *delegation) takeOver(next *draft, waited time.Duration) (*draft, mdu.Columns) {
	chosen, own := d.choose(next, waited)
	chosen.settled |= own
	return chosen, own
}

func (d *delegation) choose(next *draft, waited time.Duration) (*draft, mdu.Columns) {
	busy := d.linkIsBusy()
	if !busy {
		d.pace.pay(waited)
	}
	missing := ^next.settled
	if d.hurried {
		return next, missing
	}
	if unexpected := d.unexpected(next); unexpected != 0 || missing == 0 || busy {
		return next, unexpected
	}
	if d.dealRead && d.pace.straggling(waited, bits.OnesCount8(uint8(missing)), d.working(), d.usual) {
		return next, d.giveUp(next, missing)
	}
	if d.pace.credit > 0 {
		return next, 0
	}
	// A shard that is not on offer wastes nobody's work, and the earliest are those of the slowest providers.
	for index := next.index; index < min(next.index+offerWindow, d.mdus); index++ {
		later := d.drafts[index%offerWindow]
		if free := d.unoffered(later); free != 0 {
			return later, firstBatch(free)
		}
	}
	return next, d.giveUp(next, firstBatch(missing))
}

// firstBatch returns the first few columns: two blobs for each core, after which it is worth looking again.
func firstBatch(columns mdu.Columns) mdu.Columns {
	rest := columns
	for blobs := 0; blobs < 2*runtime.GOMAXPROCS(0); blobs += mdu.Rows {
		rest &= rest - 1
	}
	return columns &^ rest
}

// linkIsBusy reports whether the upload waits for its own link, as it would without providers' commitments.
func (d *delegation) linkIsBusy() bool { return d.offering > 0 && d.streams > mdu.DataSlots/2 }

// working counts the providers that have a shard to answer for.
func (d *delegation) working() (count int) {
	for _, g := range d.delegates {
		if g != nil && len(g.offers) > 0 {
			count++
		}
	}
	return count
}

// unoffered returns the missing columns that no provider is at work on.
func (d *delegation) unoffered(next *draft) (columns mdu.Columns) {
	for slot, g := range d.delegates {
		if g == nil || g.offers[next.index] == nil {
			columns |= mdu.Column(mdu.Slot(slot))
		}
	}
	return columns &^ next.settled
}

// unexpected returns the missing columns that no provider is going to give.
func (d *delegation) unexpected(next *draft) (columns mdu.Columns) {
	for slot, g := range d.delegates {
		if g == nil && d.dealRead || g != nil && g.next > next.index {
			columns |= mdu.Column(mdu.Slot(slot))
		}
	}
	return columns & d.unoffered(next)
}

// giveUp counts the providers of some columns as late, and returns the columns.
func (d *delegation) giveUp(next *draft, columns mdu.Columns) mdu.Columns {
	for _, g := range d.delegates {
		if g != nil && columns.Has(g.slot) {
			g.miss(next.index, errLate)
		}
	}
	return columns
}
