package msm

import (
	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
)

// A ref names a point, never the one at infinity: an index above the flags
// below. The zero ref names none. The assembly depends on this encoding.
type ref uint32

const (
	refNegated ref = 1 << iota // the stored point's negative is meant
	refSlot                    // the index is into the slots, not the table
	refOwned                   // no other ref names the slot: free it once read
	refPresent                 // set in every ref but the zero one

	refIndexShift = 7 // leaves the byte offset of an IFMA point
)

func tableRef(index int) ref { return ref(index)<<refIndexShift | refPresent }
func slotRef(index int) ref  { return tableRef(index) | refSlot | refOwned }

func (r ref) index() int { return int(r >> refIndexShift) }

// bit returns 1 if r has the flag and 0 otherwise, without a branch.
func (r ref) bit(flag ref) int { return int(r / flag & 1) }

// spareSlot takes the results of the operations that only pad a batch.
const spareSlot = 0

const (
	// batchSize is the number of operations at which a batch is run. A larger
	// one shares its inversion more widely but outgrows the L2 cache.
	batchSize = 1024
	// batchCap leaves room to fill a batch in runs of many points.
	batchCap = batchSize + 256
)

// A batch lists n independent operations on points; n is at least 1 when a
// kernel sees it. The arrays beyond n are the kernel's to overwrite.
type batch struct {
	a, b [batchCap]ref // operands
	dst  [batchCap]ref // the slots that receive the results
	n    int

	// last is the latest point taken in, if any. The next batch is likely to
	// read those stored after it.
	last ref
}

// A store holds the points that refs name, in a kernel's representation P.
type store[P any] struct {
	table []P // shared and read-only
	slots []P // one worker's intermediate sums
}

// at returns the stored point, whatever the sign of r.
func (s *store[P]) at(r ref) *P {
	return &[2][]P{s.table, s.slots}[r.bit(refSlot)][r.index()]
}

// A kernel is batched affine arithmetic on points of G1 held as P. It has
// scratch memory, so it serves one goroutine at a time.
type kernel[P any] interface {
	pack(p *bls12381.G1Affine) P
	unpack(p *P) bls12381.G1Affine

	// add sets each dst to a + b, reading all operands before it writes. If any
	// pair is a point and itself or its negative, it writes nothing and
	// returns false.
	add(b *batch, s *store[P]) bool
	// double sets each dst to 2·a, reading all operands before it writes.
	double(b *batch, s *store[P])
	// rotate sets each dst to (β·x, y), where (x, y) is the point stored at a,
	// whatever a's sign. A dst may be its own operand but no other.
	rotate(b *batch, s *store[P])
}

// beta is the cube root of unity for which (β·x, y) = −z²·(x, y) on G1, where z
// is the curve's parameter.
var beta = func() (e fp.Element) {
	const digits = "0x5f19672fdf76ce51ba69c6076a0f77eaddb3a93be6f89688de17d813620a00022e01fffffffefffe"
	if _, err := e.SetString(digits); err != nil {
		panic(err)
	}
	return e
}()
