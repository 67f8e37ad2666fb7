package msm

import (
	"crypto/sha512"
	"math/big"
	"testing"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/stretchr/testify/require"
)

// rawSize is the number of fuzzed bytes that make one field element.
const rawSize = 49

// addFieldSeeds seeds a fuzz target with all pairs of values at the edges of
// limbs, words and multiples of p, and with some ordinary ones.
func addFieldSeeds(f *testing.F) {
	var edges [][]byte
	add := func(k *big.Int) {
		edges = append(edges, k.FillBytes(make([]byte, rawSize)))
		edges = append(edges, new(big.Int).Sub(k, big.NewInt(1)).FillBytes(make([]byte, rawSize)))
	}
	for _, bit := range []uint{0, 52, 64, 364, 381, 382} {
		add(new(big.Int).Lsh(big.NewInt(1), bit))
	}
	add(fp.Modulus())
	add(new(big.Int).Lsh(fp.Modulus(), 1))
	add(pointBound)
	for i := range byte(3) {
		hash := sha512.Sum512([]byte{i})
		edges = append(edges, hash[:rawSize])
	}
	for i, x := range edges {
		for j, y := range edges {
			f.Add(x, y, edges[(i+j)%len(edges)], edges[(i*j)%len(edges)])
		}
	}
}

// pointBound is 2.24p, the bound on an IFMA point's coordinates.
var pointBound = new(big.Int).Div(new(big.Int).Mul(fp.Modulus(), big.NewInt(224)), big.NewInt(100))

func below(bound *big.Int, raw []byte) *big.Int {
	k := new(big.Int).SetBytes(raw)
	return k.Mod(k, bound)
}

// through returns the negative of the third point on the line through p with
// the given slope, whose second point has the abscissa x2.
func through(p bls12381.G1Affine, x2, rise, run fp.Element) (sum bls12381.G1Affine) {
	var slope fp.Element
	slope.Div(&rise, &run)
	sum.X.Square(&slope).Sub(&sum.X, &p.X).Sub(&sum.X, &x2)
	sum.Y.Sub(&p.X, &sum.X).Mul(&sum.Y, &slope).Sub(&sum.Y, &p.Y)
	return sum
}

// checkKernel compares each of a kernel's operations with the same formula in
// gnark's field, over all orders and signs of two points and a part-filled last
// step. The formulas do not need the points to be on the curve, so this reaches
// the field arithmetic with any values. valid checks a result's representation.
func checkKernel[P any](t *testing.T, k kernel[P], points [2]P, valid func(*P)) {
	const n = 21
	a := adder[P]{kernel: k, store: store[P]{table: points[:1], slots: make([]P, 2+n)}}
	a.store.slots[1] = points[1]
	b := &a.batch
	run := func(operation func(), want func(i int) bls12381.G1Affine) {
		for b.n = 0; b.n < n; b.n++ {
			i, refs := b.n, [2]ref{tableRef(0), slotRef(1)}
			b.a[i], b.b[i], b.dst[i] = refs[i%2]|ref(i/2%2), refs[1-i%2]|ref(i/4%2), slotRef(2+i)
		}
		operation()
		for i := range n {
			valid(a.store.at(b.dst[i]))
			require.Equal(t, want(i), a.point(b.dst[i]), "operation %d", i)
		}
	}
	p, q := k.unpack(&points[0]), k.unpack(&points[1])

	run(func() { k.rotate(b, &a.store) }, func(i int) bls12381.G1Affine {
		image := a.point(b.a[i] &^ refNegated)
		image.X.Mul(&image.X, &beta)
		return image
	})
	if p.Y.IsZero() || q.Y.IsZero() {
		return // no point of G1 has y = 0
	}
	run(func() { k.double(b, &a.store) }, func(i int) bls12381.G1Affine {
		var rise, run fp.Element
		p := a.point(b.a[i])
		fp.MulBy3(rise.Square(&p.X))
		return through(p, p.X, rise, *run.Double(&p.Y))
	})
	if p.X == q.X {
		before := append([]P{}, a.store.slots...)
		require.False(t, k.add(b, &a.store))
		require.Equal(t, before, a.store.slots)
		return
	}
	run(func() { require.True(t, k.add(b, &a.store)) }, func(i int) bls12381.G1Affine {
		var rise, run fp.Element
		p, q := a.point(b.a[i]), a.point(b.b[i])
		return through(p, q.X, *rise.Sub(&q.Y, &p.Y), *run.Sub(&q.X, &p.X))
	})
}

func FuzzPortableKernel(f *testing.F) {
	addFieldSeeds(f)
	k := newPortableKernel()
	// The input is the Montgomery form, so that edge values are edges of words.
	element := func(raw []byte) (e fp.Element) {
		e.SetBigInt(below(fp.Modulus(), raw))
		return e.Bits()
	}
	f.Fuzz(func(t *testing.T, x1, y1, x2, y2 []byte) {
		points := [2]bls12381.G1Affine{{X: element(x1), Y: element(y1)}, {X: element(x2), Y: element(y2)}}
		checkKernel(t, k, points, func(*bls12381.G1Affine) {}) // gnark's form is unique
	})
}
