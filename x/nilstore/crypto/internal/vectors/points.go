package vectors

import (
	"math/big"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
)

// BadPoints returns, by name, each way for 48 bytes not to be a point of G1.
func BadPoints() map[string][48]byte {
	_, _, generator, _ := bls12381.Generators()
	torsion := bls12381.GeneratePointNotInG1(fp.NewElement(5))
	var outside bls12381.G1Affine
	outside.FromJacobian(&torsion)

	// (0, 2) has order 3, so a random combination would miss it one time in three.
	order3 := bls12381.G1Affine{Y: fp.NewElement(2)}
	var shifted bls12381.G1Affine
	shifted.Add(&generator, &order3)

	// The curve has a point with x = 4.
	var unreduced [48]byte
	new(big.Int).Add(fp.Modulus(), big.NewInt(4)).FillBytes(unreduced[:])
	unreduced[0] |= 0x80

	uncompressed := generator.Bytes()
	uncompressed[0] &^= 0x80
	return map[string][48]byte{
		"all zeros":            {},
		"off the curve":        {0: 0x80, 47: 1},
		"outside the subgroup": outside.Bytes(),
		"of order 3":           order3.Bytes(),
		"shifted by order 3":   shifted.Bytes(),
		"x above the modulus":  unreduced,
		"no compression flag":  uncompressed,
		"infinity with an x":   {0: 0xc0, 47: 1},
		"infinity with a sign": {0: 0xe0},
	}
}
