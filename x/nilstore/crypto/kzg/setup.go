package kzg

import (
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"sync"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
)

//go:generate go run ./internal/gensetup

// The setup is the output of Ethereum's KZG ceremony (ceremony.ethereum.org),
// the work of its contributors and the Ethereum Foundation.
const (
	lagrangeSHA256 = "f39d3cb84a0b8e5dbba3601ad506e5a6fc89db22b361b59b10207768a82ba623"

	tauG2 = "b5bfd7dd8cdeb128843bc287230af38926187075cbfbefa81009a2ce615ac53d2914e5870cb452d2afaaab24f3499f72" +
		"185cbfee53492714734429b7b38608e23926c911cceceac9a36851477ba4c60b087041de621000edc98edada20c1def2"
)

// lagrange holds the Lagrange points in chunk order. They are uncompressed and
// vouched for by their hash, so loading takes no square root or subgroup check.
//
//go:embed lagrange.bin
var lagrange []byte

// LagrangeBasis returns the point that each chunk of a blob multiplies. The
// first call loads the slice; it is shared and must not be changed.
func LagrangeBasis() []bls12381.G1Affine { return lagrangeBasis() }

var lagrangeBasis = sync.OnceValue(func() []bls12381.G1Affine {
	if sum := sha256.Sum256(lagrange); hex.EncodeToString(sum[:]) != lagrangeSHA256 {
		panic("kzg: this binary's copy of the ceremony setup is damaged")
	}
	points := make([]bls12381.G1Affine, ChunksPerBlob)
	for i := range points {
		raw := lagrange[i*2*fp.Bytes:]
		points[i].X.SetBytes(raw[:fp.Bytes])
		points[i].Y.SetBytes(raw[fp.Bytes : 2*fp.Bytes])
	}
	return points
})

// millerLines are the precomputed line evaluations of a fixed G2 point.
type millerLines = [2][len(bls12381.LoopCounter) - 1]bls12381.LineEvaluationAff

// verifierLines returns the lines of H and τ·H: all the setup a verifier needs.
var verifierLines = sync.OnceValue(func() *[2]millerLines {
	var tau bls12381.G2Affine
	compressed, err := hex.DecodeString(tauG2)
	if err == nil {
		_, err = tau.SetBytes(compressed)
	}
	if err != nil {
		panic("kzg: this binary's copy of the ceremony setup is damaged: " + err.Error())
	}
	_, _, _, generator := bls12381.Generators()
	return &[2]millerLines{bls12381.PrecomputeLines(generator), bls12381.PrecomputeLines(tau)}
})
