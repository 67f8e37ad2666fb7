// Package msm commits to blobs several times faster than a general
// multi-scalar multiplication, by exploiting that the bases never change. With
// AVX-512 IFMA it also decodes many commitments at once. Consensus never calls it.
// docs/design/prover.md explains the algorithm.
package msm

import (
	"fmt"
	"os"
	"strings"
	"sync"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// ProverEnv names the environment variable that chooses the kernel.
const ProverEnv = "NILCHAIN_PROVER"

// New returns a Committer that uses AVX-512 IFMA where the CPU has it, unless
// the environment variable NILCHAIN_PROVER is "portable". If the variable is
// anything but that, "auto" or empty, every Commit fails and says so.
//
// New does no work, and all its Committers share their precomputed points. They
// are safe for concurrent use and spread each call over GOMAXPROCS cores. Their
// running time depends on the blobs, which must therefore not be secret keys.
func New() kzg.Committer {
	setting := os.Getenv(ProverEnv)
	switch strings.ToLower(strings.TrimSpace(setting)) {
	case "", "auto":
		return fastest()
	case "portable":
		return portableEngine()
	default:
		return misconfigured{fmt.Errorf(`%s is %q: it must be "auto" or "portable"`, ProverEnv, setting)}
	}
}

var portableEngine = sync.OnceValue(func() kzg.Committer {
	return newEngine[bls12381.G1Affine](newPortableKernel, kzg.LagrangeBasis)
})

// misconfigured is the Committer for a setting that names no kernel.
type misconfigured struct{ err error }

func (m misconfigured) Commit([]*kzg.Blob) ([]kzg.Commitment, error) { return nil, m.err }
