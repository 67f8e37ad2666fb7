package transfer

import (
	"context"
	"runtime"
	"slices"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// ask starts the requests that the unfinished rows need now.
func (j *job) ask(ctx context.Context) (time.Duration, error) { return minPatience / 8, j.plan(ctx) }

func (j *job) plan(ctx context.Context) error {
	j.markLate()
	shunned := j.shunned()
	var ask [mdu.MaxSlots][mdu.Rows]bool
	for row := range mdu.Rows {
		if j.rowFinished(row) {
			continue
		}
		slots := j.choose(row, shunned)
		if len(slots) == 0 && !j.hopeful(row) {
			return j.tryOnceMore(ctx, row)
		}
		for _, slot := range slots {
			ask[slot][row] = true
		}
	}
	for slot, rows := range ask {
		for first := 0; first < mdu.Rows; first++ {
			if !rows[first] {
				continue
			}
			end := first + 1
			for !j.lastTry && end < mdu.Rows && rows[end] {
				end++
			}
			j.start(ctx, slot, first, end)
			first = end - 1
		}
	}
	return nil
}

// markLate finds the requests that have paused, or trail most of the others, unless the
// link at this end explains that.
func (j *job) markLate() {
	var took []time.Duration
	for _, r := range j.hedge.requests {
		if r.next == r.end {
			took = append(took, r.moved.Sub(r.started))
		}
	}
	slices.Sort(took)
	now, patience := time.Now(), j.Pace.patience(j.health.patience())
	for _, r := range j.hedge.requests {
		mostDone := 2*len(took) >= len(j.hedge.requests)
		trailing := mostDone && now.Sub(r.started) > minPatience+patienceFactor*took[len(took)/2]
		r.late = r.late || r.running() && (trailing || now.Sub(r.moved) > patience) && !j.client.link.explains(r.share)
	}
}

// choose returns the slots to ask for a row: its wanted blobs if all of those
// can be counted on, or else enough to make 8, or else whatever is left.
func (j *job) choose(row int, shunned [mdu.MaxSlots]bool) []mdu.Slot {
	var wanted, others, doubtful []mdu.Slot
	direct, coming := true, 0
	for slot := range mdu.Slot(len(j.sources)) {
		c := &j.cells[row][slot]
		switch {
		case c.blob != nil || c.request != nil && !c.request.late:
			coming++
			continue
		case c.request != nil || c.failed || c.wrong || j.sources[slot].Endpoint == "":
		case shunned[slot]:
			doubtful = append(doubtful, slot)
		case c.wanted:
			wanted = append(wanted, slot)
			continue
		default:
			others = append(others, slot)
		}
		direct = direct && !c.wanted
	}
	if direct {
		return wanted
	}
	trusted := slices.Concat(wanted, others)
	all := slices.Concat(trusted, doubtful)
	if short := max(mdu.DataSlots-coming, 0); short <= len(trusted) || j.Pace == Thrifty {
		return all[:min(short, len(all))]
	}
	// Every parity slot of the narrowest deal is as many spares as are worth their traffic.
	return all[:min(max(mdu.Slots-coming, mdu.Slots-mdu.DataSlots), len(all))]
}

// hopeful reports whether the requests under way could finish the row.
func (j *job) hopeful(row int) bool {
	direct, coming := true, 0
	for slot := range j.sources {
		if c := &j.cells[row][slot]; c.blob != nil || c.request != nil {
			coming++
		} else if c.wanted {
			direct = false
		}
	}
	return direct || coming >= mdu.DataSlots
}

// tryOnceMore asks again for what broke off, a blob at a time, since a provider
// with one damaged blob may refuse a whole range, and asks the spare of any slot
// that has failed. The second time it gives up.
// Either waits for prompt requests, so that the error names all who failed.
func (j *job) tryOnceMore(ctx context.Context, stuck int) error {
	if slices.ContainsFunc(j.hedge.requests, func(r *request) bool { return r.running() && !r.late }) {
		return nil
	}
	if j.lastTry {
		j.hedge.dismiss()
		return j.rowUnavailable(j.index, stuck)
	}
	j.lastTry = true
	for row := range mdu.Rows {
		for slot := range j.sources {
			c := &j.cells[row][slot]
			c.failed, c.wrong = false, c.wrong && !j.sources[slot].hasSpare()
		}
	}
	return j.plan(ctx)
}

func (j *job) start(ctx context.Context, slot, first, end int) {
	r := j.hedge.begin(slot, j.source(slot), first, end)
	r.share = j.client.link.now()
	for row := first; row < end; row++ {
		j.cells[row][slot].request = r
	}
	go func() {
		id := ShardID{Deal: j.deal, MDU: j.index, Slot: mdu.Slot(slot)}
		err := j.client.rows(ctx, r.source, id, first, end, func(blob *kzg.Blob) {
			j.hedge.send(ctx, r, blob, nil)
			// The job then checks the blob while it is in the cache, and few pile up on a link faster than that.
			runtime.Gosched()
		})
		if err != nil {
			j.hedge.send(ctx, r, nil, err)
		}
	}()
}
