package stripe

import (
	"fmt"
	"math/bits"
	"slices"
)

const (
	// MaxValidators is the most that shares can be allotted to.
	MaxValidators = 1024
	// Rounding up costs each validator under one share, so with this many shares for each the
	// coded payload is at most a quarter larger than three times the payload.
	sharesPerValidator = 4
	maxResolution      = 2048
	// MaxShares is the most shares that a stripe can have.
	MaxShares = maxResolution + MaxValidators
)

// Span is a run of shares: those that one validator holds of every stripe.
type Span struct{ First, Count int }

// Allotment divides shares among validators.
type Allotment struct {
	Code
	// Spans are in the order of the stakes.
	Spans []Span
}

// Allot gives each validator its fraction of a resolution M, rounded up, and sets the threshold to
// M/3 + 1. So any validators with more than a third of the stake hold enough shares to rebuild.
// With equal stakes, M is the number of validators.
func Allot(stakes []uint64) (Allotment, error) {
	if len(stakes) == 0 || len(stakes) > MaxValidators {
		return Allotment{}, fmt.Errorf("%d validators; there must be 1 to %d", len(stakes), MaxValidators)
	}
	var total, carry uint64
	for _, stake := range stakes {
		total, carry = bits.Add64(total, stake, 0)
		if stake == 0 || carry != 0 {
			return Allotment{}, fmt.Errorf("a stake of %d is zero or overflows the total", stake)
		}
	}
	resolution := len(stakes)
	if slices.Min(stakes) != slices.Max(stakes) {
		resolution = min(sharesPerValidator*len(stakes), maxResolution)
	}
	a := Allotment{Code: Code{Threshold: resolution/3 + 1}, Spans: make([]Span, len(stakes))}
	for i, stake := range stakes {
		high, low := bits.Mul64(stake, uint64(resolution))
		count, rest := bits.Div64(high, low, total)
		if rest != 0 {
			count++
		}
		a.Spans[i] = Span{First: a.Shares, Count: int(count)}
		a.Shares += int(count)
	}
	return a, nil
}

func (s Span) indexes() []int {
	indexes := make([]int, s.Count)
	for i := range indexes {
		indexes[i] = s.First + i
	}
	return indexes
}
