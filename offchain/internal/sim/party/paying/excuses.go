package paying

import (
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Streak is the time for which something has held at every block.
type Streak time.Duration

// After returns the streak a block later.
func (w *Worker) After(s Streak, holds bool) Streak {
	if !holds {
		return 0
	}
	return s + Streak(w.Params.BlockTime)
}

// DealTime bounds the time that a worker may take for a deal while it is Able. It covers the worker's pauses after
// earlier failures, and the replacement of providers that were drawn while they were down.
func (w *Worker) DealTime() time.Duration { return time.Minute + w.Blocks(w.Params.FillBlocks) }

// Able reports whether nothing but money can keep the worker from making deals for a load: it is calm, blocks have
// room, and whichever providers the chain draws, enough of them will attest.
func (w *Worker) Able(l Load) bool {
	if w.Calm(w.Machine) <= 0 || w.Crowded(time.Now().Add(-w.Params.BlockTime)) {
		return false
	}
	unreliable := 0
	for address, record := range w.State.Providers {
		if p := w.Provider(address); record.CanTake(1) && (p == nil || w.Calm(p.Machine) <= 0) {
			unreliable++
		}
	}
	return unreliable <= mdu.Slots-mdu.DataSlots && w.Ready(0, uint64(l.MDUs)) >= mdu.Slots
}

// Intact reports whether the key's deals have all been paid for, and have stayed within the design's assumptions.
func (w *Worker) Intact() bool { return !w.lapsed && !w.Custody.OwnerExposed(w.Owner) }

// Servable reports whether, since a time, the worker has been calm and could have read any of the key's deals.
func (w *Worker) Servable(since time.Time) bool {
	took := time.Since(since)
	for _, d := range w.State.DealsOf(w.Owner) {
		if d.Status.Readable() && w.Custody.Serving(d, took) < mdu.DataSlots {
			return false
		}
	}
	return w.Intact() && w.Calm(w.Machine) > took
}

// Follow looks at the key's deals after a block. It returns those that the block has cancelled. While the worker is
// free to seal all that it has acknowledged, it must finish or cancel each pending deal that its disk knows of.
func (w *Worker) Follow(free bool) (cancelled []*types.Deal) {
	for _, change := range w.State.Changed {
		d := change.After
		if d.Owner != w.Owner {
			continue
		}
		if w.fuse--; w.fuse == 0 && !w.acts.finishing {
			w.Restart()
		}
		if d.Status == types.DealPending {
			w.pending[d.Id] += 0
		} else {
			delete(w.pending, d.Id)
		}
		if change.Ended() && d.Status == types.DealCancelled {
			cancelled = append(cancelled, d)
		}
		// Whether the chain was right to let it expire is package check's business.
		w.lapsed = w.lapsed || change.Ended() && d.Status == types.DealExpired && change.Before.Renewal != nil
	}
	for id, waited := range w.pending {
		w.pending[id] = w.After(waited, free && id > w.forgotten)
		if !w.Within(Tidy, float64(waited), float64(w.DealTime())) {
			w.Fail(Tidy, "%s has left deal %d pending for %s of calm", w.name, id, time.Duration(waited))
		}
	}
	return cancelled
}

// Untidy reports whether the worker has a pending deal for which it has no excuse.
func (w *Worker) Untidy() bool {
	for _, waited := range w.pending {
		if waited > 0 {
			return true
		}
	}
	return false
}
