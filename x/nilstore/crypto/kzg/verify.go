package kzg

import (
	"fmt"
	"math/big"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
)

// Verify checks that the polynomial committed to by c has the value y at z. It
// is EIP-4844's verify_kzg_proof, and does not load the Lagrange basis.
func Verify(c Commitment, z, y Scalar, p Proof) error {
	commitment, err := c.Point()
	if err != nil {
		return fmt.Errorf("commitment: %w", err)
	}
	return VerifyPoint(&commitment, z, y, p)
}

// VerifyPoint is Verify for a commitment that the caller has computed, and so
// knows to be in the subgroup.
func VerifyPoint(commitment *bls12381.G1Affine, z, y Scalar, p Proof) error {
	point, err := z.Element()
	if err != nil {
		return fmt.Errorf("point: %w", err)
	}
	value, err := y.Element()
	if err != nil {
		return fmt.Errorf("value: %w", err)
	}
	proof, err := Commitment(p).Point()
	if err != nil {
		return fmt.Errorf("proof: %w", err)
	}

	// e(C - y·G + z·π, H) · e(-π, τ·H) = 1 keeps both G2 arguments fixed.
	var left, term bls12381.G1Jac
	left.ScalarMultiplicationBase(value.Neg(&value).BigInt(new(big.Int)))
	term.FromAffine(&proof).ScalarMultiplication(&term, point.BigInt(new(big.Int)))
	left.AddAssign(&term).AddMixed(commitment)
	pairs := make([]bls12381.G1Affine, 2)
	pairs[0].FromJacobian(&left)
	pairs[1].Neg(&proof)

	lines := *verifierLines() // a copy, as gnark may scale the lines in place
	ok, err := bls12381.PairingCheckFixedQ(pairs, lines[:])
	if err != nil {
		return fmt.Errorf("pairing: %w", err)
	}
	if !ok {
		return ErrInvalidProof
	}
	return nil
}
