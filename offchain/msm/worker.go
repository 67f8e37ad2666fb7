package msm

import (
	"fmt"
	"math/bits"
	"slices"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// termRun is the number of terms made at a time, so that they stay in L1.
const termRun = 1024

// A worker is the memory in which one core computes one sum after another.
type worker[P any] struct {
	adder     adder[P]
	low, high halves
	terms     [termRun]term
	buckets   []ref
}

// sum returns Σ chunkᵢ·baseᵢ over the blob's chunks with first ≤ i < end.
func (w *worker[P]) sum(t *table[P], blob *kzg.Blob, first, end int) (bls12381.G1Jac, error) {
	for i := first; i < end; i++ {
		low, high, canonical := split(blob[i*kzg.ChunkSize:][:kzg.ChunkSize])
		if !canonical {
			return bls12381.G1Jac{}, fmt.Errorf("chunk %d: %w", i, kzg.ErrNonCanonical)
		}
		w.low.set(i, low)
		w.high.set(i, high)
	}

	g := newGrid(t.layout)
	nBuckets, nLines, nPowers := 1+t.groups()*t.magnitudes(), t.groups()*g.lines(), t.groups()*t.window
	total := nBuckets + nLines + nPowers
	w.buckets = slices.Grow(w.buckets[:0], total)[:total]
	buckets, lines, powers := w.buckets[:nBuckets], w.buckets[nBuckets:][:nLines], w.buckets[nBuckets+nLines:]
	w.adder.reset(t.points, total)

	w.adder.begin(buckets)
	w.addDigits(t.layout, &w.high, first, end)
	w.adder.scale()
	w.addDigits(t.layout, &w.low, first, end)

	w.adder.begin(lines)
	w.addBuckets(g, buckets)

	w.adder.begin(powers)
	w.addLines(g, lines)

	return w.horner(powers), nil
}

// addDigits adds a table point to a bucket for each digit of the halves.
func (w *worker[P]) addDigits(l layout, h *halves, first, end int) {
	for position := range l.digits() {
		for i := first; i < end; i += termRun {
			w.adder.add(l.terms(w.terms[:], h, position, i, min(i+termRun, end)))
		}
	}
	w.adder.flush()
}

// A grid arranges a group's buckets by magnitude, m = row·columns + column.
// Then Σ m·bucket is Σ column·(the column's sum) + Σ row·columns·(the row's
// sum). That takes two additions a bucket, as a running sum does, but they are
// independent and can be batched. The columns, then the rows, are its lines.
type grid struct {
	layout
	columnBits int
}

func newGrid(l layout) grid { return grid{layout: l, columnBits: l.window / 2} }

func (g grid) columns() int { return 1 << g.columnBits }
func (g grid) lines() int   { return g.columns() + g.magnitudes()>>g.columnBits + 1 }

// weight is what a line's sum is to be multiplied by.
func (g grid) weight(line int) uint {
	if line < g.columns() {
		return uint(line)
	}
	return uint(line-g.columns()) << g.columnBits
}

// addBuckets adds each bucket to its column and its row, unless their weight is 0.
func (w *worker[P]) addBuckets(g grid, buckets []ref) {
	terms := w.terms[:0]
	magnitudes, columns, columnBits := g.magnitudes(), g.columns(), uint(g.columnBits)%32
	for group := range g.groups() {
		firstLine := group * g.lines()
		for m := 1; m <= magnitudes; m++ {
			point := buckets[group*magnitudes+m] &^ refOwned
			if point == 0 {
				continue
			}
			if column := m & (columns - 1); column != 0 {
				terms = append(terms, term{uint32(firstLine + column), point})
			}
			if row := m >> columnBits; row != 0 {
				terms = append(terms, term{uint32(firstLine + columns + row), point})
			}
			if len(terms)+2 > termRun {
				w.adder.add(terms)
				terms = terms[:0]
			}
		}
	}
	w.adder.add(terms)
	w.adder.flush()
}

// addLines adds each line's sum to the bucket of each power of two in its weight.
func (w *worker[P]) addLines(g grid, lines []ref) {
	for i, point := range lines {
		if point == 0 {
			continue
		}
		terms, firstPower := w.terms[:0], i/g.lines()*g.window
		for weight := g.weight(i % g.lines()); weight != 0; weight &= weight - 1 {
			terms = append(terms, term{uint32(firstPower + bits.TrailingZeros(weight)), point &^ refOwned})
		}
		w.adder.add(terms)
	}
	w.adder.flush()
}

// horner returns Σ 2ⁱ·powersᵢ.
func (w *worker[P]) horner(powers []ref) bls12381.G1Jac {
	var sum bls12381.G1Jac
	sum.FromAffine(&bls12381.G1Affine{})
	for _, r := range slices.Backward(powers) {
		sum.DoubleAssign()
		if r != 0 {
			p := w.adder.point(r)
			sum.AddMixed(&p)
		}
	}
	return sum
}
