//go:build !purego

package msm

import (
	"math/big"
	"slices"
	"testing"
	"unsafe"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/stretchr/testify/require"
)

func init() { paths = append(paths, newPath("ifma", hasIFMA, newIFMAKernel)) }

func needIFMA(t testing.TB) {
	if !hasIFMA {
		t.Skip("this CPU lacks AVX-512 IFMA")
	}
}

func limbsOf(k *big.Int) (e ifmaElement) {
	for i := range e {
		limb := new(big.Int).Rsh(k, uint(i*limbBits))
		e[i] = limb.And(limb, big.NewInt(1<<limbBits-1)).Uint64()
	}
	return e
}

// requireBelow checks that e is normalized and below the bound, and returns it.
func requireBelow(t *testing.T, bound *big.Int, e ifmaElement) *big.Int {
	k := new(big.Int)
	for _, limb := range slices.Backward(e[:]) {
		require.Zero(t, limb>>limbBits)
		k.Lsh(k, limbBits).Add(k, new(big.Int).SetUint64(limb))
	}
	require.Negative(t, k.Cmp(bound), "%x", k)
	return k
}

// meaning returns the element whose IFMA form is k.
func meaning(k *big.Int) (e fp.Element) {
	var r fp.Element
	r.SetBigInt(new(big.Int).Lsh(big.NewInt(1), limbs*limbBits))
	return *e.Div(e.SetBigInt(k), &r)
}

func TestIFMAIsChosen(t *testing.T) {
	needIFMA(t)
	t.Setenv(ProverEnv, "")
	require.IsType(t, &ifmaCommitter{}, New())
}

func TestRefsAreByteOffsets(t *testing.T) {
	require.EqualValues(t, 1<<refIndexShift, unsafe.Sizeof(ifmaPoint{}))
}

// FuzzIFMAField checks conversion, multiplication and inversion, with different
// operands in every lane.
func FuzzIFMAField(f *testing.F) {
	needIFMA(f)
	addFieldSeeds(f)
	k := newIFMAKernel().(*ifmaKernel)
	operandBound := new(big.Int).Lsh(big.NewInt(1), 390)
	productBound := new(big.Int).Add(fp.Modulus(), new(big.Int).Div(fp.Modulus(), big.NewInt(100)))
	f.Fuzz(func(t *testing.T, a, b, c, d []byte) {
		var x, y vectorPair
		var values [4]fp.Element
		for i, raw := range [][]byte{a, b, c, d} {
			n := below(operandBound, raw)
			values[i] = meaning(n)
			for j := range 4 {
				x.setLane(4*i+j, limbsOf(n))
				y.setLane(4*j+i, limbsOf(n))
			}
			require.Equal(t, values[i], meaning(requireBelow(t, fp.Modulus(), toIFMA(&values[i]))))
			unreduced := limbsOf(below(pointBound, raw))
			require.Equal(t, meaning(below(pointBound, raw)), fromIFMA(&unreduced))
		}

		var products [step]fp.Element
		multiplyVectors(&k.product, &x, &y)
		for i := range products {
			products[i].Mul(&values[i/4], &values[i%4])
			require.Equal(t, products[i], meaning(requireBelow(t, productBound, k.product.lane(i))), "lane %d", i)
		}

		invertible := !slices.Contains(products[:], fp.Element{})
		require.Equal(t, invertible, k.invertProduct())
		for i := 0; invertible && i < step; i++ {
			inverse := meaning(requireBelow(t, productBound, k.product.lane(i)))
			require.True(t, inverse.Mul(&inverse, &products[i]).IsOne(), "lane %d", i)
		}
	})
}

// FuzzIFMAKernel checks that coordinates within their bound give results that
// are right and within it again.
func FuzzIFMAKernel(f *testing.F) {
	needIFMA(f)
	addFieldSeeds(f)
	k := newIFMAKernel()
	element := func(raw []byte) ifmaElement { return limbsOf(below(pointBound, raw)) }
	f.Fuzz(func(t *testing.T, x1, y1, x2, y2 []byte) {
		points := [2]ifmaPoint{{element(x1), element(y1)}, {element(x2), element(y2)}}
		checkKernel(t, k, points, func(p *ifmaPoint) {
			requireBelow(t, pointBound, p.x)
			requireBelow(t, pointBound, p.y)
		})
	})
}
