package msm

import (
	"math/big"
	"math/rand/v2"
	"os/exec"
	"strings"
	"sync"
	"testing"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	goethkzg "github.com/crate-crypto/go-eth-kzg"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// A path is one kernel with its point type hidden, so that tests can range over them.
type path struct {
	name      string
	available bool
	// newEngine returns an engine that has done no work yet.
	newEngine func() testEngine
	// newFixed returns a Committer that always uses one table.
	newFixed func(l layout, bases func() []bls12381.G1Affine) kzg.Committer
	// plain and precomputed use the ceremony's bases and the product's layouts.
	plain, precomputed func() kzg.Committer
}

type testEngine interface {
	kzg.Committer
	hasPrecomputed() bool
}

func (e *engine[P]) hasPrecomputed() bool { return e.precomputed.Load() != nil }

func newPath[P any](name string, available bool, newKernel func() kernel[P]) path {
	p := path{name: name, available: available}
	p.newEngine = func() testEngine { return newEngine(newKernel, kzg.LagrangeBasis) }
	p.newFixed = func(l layout, bases func() []bls12381.G1Affine) kzg.Committer {
		e := newEngine(newKernel, bases)
		e.precomputed.Store(e.newTable(l))
		return e
	}
	p.plain = sync.OnceValue(func() kzg.Committer { return p.newFixed(plainLayout, kzg.LagrangeBasis) })
	p.precomputed = sync.OnceValue(func() kzg.Committer { return p.newFixed(precomputedLayout, kzg.LagrangeBasis) })
	return p
}

var paths = []path{newPath("portable", true, newPortableKernel)}

// runner is a *testing.T or a *testing.B.
type runner[T any] interface {
	testing.TB
	Run(name string, f func(T)) bool
}

func eachPath[T runner[T]](t T, f func(T, path)) {
	for _, p := range paths {
		t.Run(p.name, func(t T) {
			if !p.available {
				t.Skip("this CPU lacks the instructions")
			}
			f(t, p)
		})
	}
}

// eachCommitter runs f on every kernel, with and without precomputed multiples.
func eachCommitter(t *testing.T, f func(*testing.T, kzg.Committer)) {
	eachPath(t, func(t *testing.T, p path) {
		t.Run("plain", func(t *testing.T) { f(t, p.plain()) })
		t.Run("precomputed", func(t *testing.T) { f(t, p.precomputed()) })
	})
}

func moduleDir(t testing.TB, module string) string {
	t.Helper()
	dir, err := exec.CommandContext(t.Context(), "go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	require.NoError(t, err)
	return strings.TrimSpace(string(dir))
}

var oracle = sync.OnceValues(goethkzg.NewContext4096Secure)

// expected returns go-eth-kzg's commitments.
func expected(t testing.TB, blobs ...*kzg.Blob) []kzg.Commitment {
	t.Helper()
	ctx, err := oracle()
	require.NoError(t, err)
	commitments := make([]kzg.Commitment, len(blobs))
	for i, blob := range blobs {
		c, err := ctx.BlobToKZGCommitment((*goethkzg.Blob)(blob), 1)
		require.NoError(t, err)
		commitments[i] = kzg.Commitment(c)
	}
	return commitments
}

func commit(t testing.TB, c kzg.Committer, blobs ...*kzg.Blob) []kzg.Commitment {
	t.Helper()
	commitments, err := c.Commit(blobs)
	require.NoError(t, err)
	return commitments
}

// blobOf returns the blob whose chunk i is chunk(i) mod r.
func blobOf(chunk func(i int) *big.Int) *kzg.Blob {
	blob, r := new(kzg.Blob), fr.Modulus()
	for i := range kzg.ChunksPerBlob {
		new(big.Int).Mod(chunk(i), r).FillBytes(blob[i*kzg.ChunkSize:][:kzg.ChunkSize])
	}
	return blob
}

func constantBlob(k *big.Int) *kzg.Blob { return blobOf(func(int) *big.Int { return k }) }

func randomBlob(seed byte) *kzg.Blob {
	source := rand.NewChaCha8([32]byte{seed})
	return blobOf(func(int) *big.Int {
		var wide [40]byte
		_, _ = source.Read(wide[:])
		return new(big.Int).SetBytes(wide[:])
	})
}

func randomBlobs(n int) []*kzg.Blob {
	blobs := make([]*kzg.Blob, n)
	for i := range blobs {
		blobs[i] = randomBlob(byte(i))
	}
	return blobs
}

// sparseBlob is random in the chunks first ≤ i < end and zero elsewhere.
func sparseBlob(first, end int) *kzg.Blob {
	blob := new(kzg.Blob)
	copy(blob[first*kzg.ChunkSize:end*kzg.ChunkSize], randomBlob(1)[:])
	return blob
}

// repeatedBlob repeats the pattern, cleared to 254 bits in each chunk.
func repeatedBlob(pattern string) *kzg.Blob {
	blob := new(kzg.Blob)
	for i := range blob {
		blob[i] = pattern[i%len(pattern)]
		if i%kzg.ChunkSize == 0 {
			blob[i] &= 0x3f
		}
	}
	return blob
}

var zSquared = new(big.Int).Exp(new(big.Int).SetUint64(curveZ), big.NewInt(2), nil)

// everyDigit returns the scalar whose halves have the given value in each whole window.
func everyDigit(window int, digit int64) *big.Int {
	h := new(big.Int)
	for range 127 / window {
		h.Lsh(h, uint(window)).Add(h, big.NewInt(digit))
	}
	return h.Add(h, new(big.Int).Mul(h, zSquared))
}
