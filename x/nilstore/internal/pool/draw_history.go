package pool

import (
	"math/bits"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// spreadRounds bounds how often a segment's draw starts again without those that could take nothing.
const spreadRounds = 4

// spread draws for a history segment, of which a provider can hold many pieces. It cuts the pool into
// as many equal parts as the segment has pieces and draws a point in each, so that a provider's
// pieces follow its bond closely, however many addresses that is split over.
func (w *draw) spread(view view) error {
	all, parts := classes{0, types.RoomClasses - 1}, uint64(len(w.Deal.Slots))
	spared := 0
	for range spreadRounds {
		total, err := view.total(all)
		if err != nil || total == 0 || w.done() {
			return err
		}
		var spent []leaf
		for part := range w.rng.Shuffle(parts) {
			found, weight, err := view.find(all, scale(part, total, w.rng.WideBelow(total), parts))
			if err != nil {
				return err
			}
			c, err := w.meet(found.number())
			if err != nil {
				return err
			}
			switch due := scale(weight, parts, total-1, total); {
			case !w.suits(c):
				spent = append(spent, found)
			case uint64(c.share) >= due:
			case c.busy && spared < maxBusy:
				spared++
			default:
				w.pick(c)
			}
			if w.done() {
				break
			}
		}
		if err := records.Each(spent, func(l leaf) error { return view.set(l, 0) }); err != nil {
			return err
		}
	}
	return nil
}

// putOff drops a segment's picks if most are busy, unless it is short of pieces. Passing over all who
// are busy would hand the segment to whoever is not, however small their bond.
func (w *draw) putOff() bool {
	pressing := !w.Doubtful && 4*w.Deal.Good() < 3*len(w.Deal.Slots)
	if pressing || 2*w.overloaded <= len(w.Picked) {
		return false
	}
	w.Picked, w.Busy = nil, w.overloaded
	return true
}

// scale is (a·b + c) / d, for a result that fits.
func scale(a, b, c, d uint64) uint64 {
	high, low := bits.Mul64(a, b)
	low, carry := bits.Add64(low, c, 0)
	quotient, _ := bits.Div64(high+carry, low, d)
	return quotient
}
