package modelcurve

import (
	"crypto/sha256"
	"fmt"
	"math/big"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// tau is the setup's secret. It is a hash, so that no data meets it by accident.
var tau = func() (secret fr.Element) {
	hash := sha256.Sum256([]byte("nilstore/model-setup/v1"))
	return *secret.SetBytes(hash[:])
}()

// LagrangeBasis returns the setup's point for each of a whole group of roots of unity, in their order.
func LagrangeBasis(domain []fr.Element) []G1Affine {
	// With n roots, the polynomial of the root x is x·(X^n - 1) / (n·(X - x)).
	one, n := fr.One(), fr.NewElement(uint64(len(domain)))
	var scale fr.Element
	scale.Exp(tau, big.NewInt(int64(len(domain))))
	scale.Sub(&scale, &one).Div(&scale, &n)

	gaps := make([]fr.Element, len(domain))
	for i := range domain {
		gaps[i].Sub(&tau, &domain[i])
	}
	basis := make([]G1Affine, len(domain))
	for i, inverse := range fr.BatchInvert(gaps) {
		basis[i].log.Mul(&scale, &domain[i]).Mul(&basis[i].log, &inverse)
	}
	return basis
}

// PairingCheckSetup reports whether e(points[0], H) · e(points[1], τ·H) is 1.
func PairingCheckSetup(points []G1Affine) (bool, error) {
	if len(points) != 2 {
		return false, fmt.Errorf("%d points for the setup's two", len(points))
	}
	var sum fr.Element
	sum.Mul(&points[1].log, &tau).Add(&sum, &points[0].log)
	return sum.IsZero(), nil
}
