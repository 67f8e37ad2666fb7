package field

import (
	"math/big"
	"sync"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// DomainSize is the number of points in EIP-4844's evaluation domain.
const DomainSize = 4096

// primitiveRoot generates the multiplicative group of the field.
const primitiveRoot = 7

// Domain returns EIP-4844's roots of unity in bit-reversed order. The slice is
// shared and must not be changed.
var Domain = sync.OnceValue(func() []fr.Element {
	exponent := fr.Modulus()
	exponent.Div(exponent, big.NewInt(DomainSize)) // (r-1)/4096, as r = 1 mod 4096
	root := fr.NewElement(primitiveRoot)
	root.Exp(root, exponent)

	// In bit-reversed order x[2^b] has order 2^(b+1), and x[2^b+i] = x[2^b]·x[i].
	points := make([]fr.Element, DomainSize)
	points[0].SetOne()
	for half := DomainSize / 2; half > 0; half /= 2 {
		points[half] = root
		root.Square(&root)
	}
	for half := 2; half < DomainSize; half *= 2 {
		for i := 1; i < half; i++ {
			points[half+i].Mul(&points[half], &points[i])
		}
	}
	return points
})
