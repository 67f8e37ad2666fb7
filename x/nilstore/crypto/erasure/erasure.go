// Package erasure is a systematic Reed-Solomon code over the BLS12-381 scalar
// field. The chunks at one position of the k source slots are a polynomial's
// values at the first k points of EIP-4844's bit-reversed domain, and slot s
// holds its value at point s. The code is linear, so a parity blob is a valid
// blob and its commitment follows from the source commitments.
package erasure

import (
	"errors"
	"fmt"
	"runtime"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// MaxSlots is the most slots that a code can have: one for each domain point.
const MaxSlots = field.DomainSize

// minSharedProducts is the least work, a few milliseconds, worth another core.
const minSharedProducts = 1 << 21

// ErrTooFewSlots reports that fewer than k slots are at hand.
var ErrTooFewSlots = errors.New("too few slots to rebuild from")

// Code is the code with k source slots among n. It is safe for concurrent use.
type Code struct {
	k, n    int
	sources interpolator
}

// New returns the code that extends k source slots to n.
func New(k, n int) (*Code, error) {
	if k < 1 || n < k || n > MaxSlots {
		return nil, fmt.Errorf("no code of %d source slots among %d: need 1 <= k <= n <= %d", k, n, MaxSlots)
	}
	slots := make([]int, k)
	for i := range slots {
		slots[i] = i
	}
	return &Code{k: k, n: n, sources: newInterpolator(slots)}, nil
}

// Weights returns the k coefficients that make slot from the source slots. For
// a source slot they are all zero but its own.
func (c *Code) Weights(slot int) ([]fr.Element, error) {
	if slot < 0 || slot >= c.n {
		return nil, fmt.Errorf("no slot %d among %d", slot, c.n)
	}
	return c.sources.weights(slot), nil
}

// Commitment derives a slot's commitment from the k source commitments.
func (c *Code) Commitment(sources []kzg.Commitment, slot int) (kzg.Commitment, error) {
	weights, err := c.Weights(slot)
	if err != nil {
		return kzg.Commitment{}, err
	}
	point, err := kzg.CombineCommitments(sources, weights)
	if err != nil {
		return kzg.Commitment{}, err
	}
	return point.Bytes(), nil
}

// Extend fills the n-k parity slots from the k source slots. Slots are runs of
// big-endian chunks, all of one length.
func (c *Code) Extend(sources, parity [][]byte) error {
	if len(sources) != c.k || len(parity) != c.n-c.k {
		return fmt.Errorf("got %d source and %d parity slots, want %d and %d", len(sources), len(parity), c.k, c.n-c.k)
	}
	have, want := make([][]byte, c.n), make([][]byte, c.n)
	copy(have, sources)
	copy(want[c.k:], parity)
	return c.Rebuild(have, want)
}

// Rebuild fills the non-nil entries of want from the first k non-nil entries of
// have. Both are indexed by slot, and may share memory only at the same slot.
// It cannot tell that a slot in have is wrong: verify them first.
func (c *Code) Rebuild(have, want [][]byte) error {
	if len(have) != c.n || len(want) != c.n {
		return fmt.Errorf("got %d and %d slots, want %d", len(have), len(want), c.n)
	}
	var (
		slots    []int
		src, dst [][]byte
	)
	for slot, chunks := range have {
		if chunks != nil && len(slots) < c.k {
			slots, src = append(slots, slot), append(src, chunks)
		}
	}
	if len(slots) < c.k {
		return fmt.Errorf("%w: have %d, need %d", ErrTooFewSlots, len(slots), c.k)
	}
	if err := checkLengths(len(src[0]), have, want); err != nil {
		return err
	}

	from := c.sources
	if !slices.Equal(slots, from.slots) {
		from = newInterpolator(slots)
	}
	var weights [][]fr.Element
	for slot, chunks := range want {
		switch {
		case chunks == nil:
		case slices.Contains(slots, slot):
			copy(chunks, have[slot])
		default:
			dst, weights = append(dst, chunks), append(weights, from.weights(slot))
		}
	}
	return combine(dst, src, weights)
}

// combine gives each core a range of chunks, if there is work enough to share.
func combine(dst, src [][]byte, weights [][]fr.Element) error {
	chunks := len(src[0]) / field.ChunkSize
	parts := max(1, min(runtime.GOMAXPROCS(0), chunks*len(src)*len(dst)/minSharedProducts))
	return parallel.For(parts, func(part int) error {
		cut := func(slots [][]byte) [][]byte {
			ranges := make([][]byte, len(slots))
			for i, slot := range slots {
				ranges[i] = slot[chunks*part/parts*field.ChunkSize : chunks*(part+1)/parts*field.ChunkSize]
			}
			return ranges
		}
		return field.Combine(cut(dst), cut(src), weights)
	})
}

func checkLengths(size int, have, want [][]byte) error {
	if size%field.ChunkSize != 0 {
		return fmt.Errorf("a slot of %d bytes is not a whole number of chunks", size)
	}
	for slot := range have {
		for _, chunks := range [][]byte{have[slot], want[slot]} {
			if chunks != nil && len(chunks) != size {
				return fmt.Errorf("slot %d has %d bytes, want %d", slot, len(chunks), size)
			}
		}
	}
	return nil
}
