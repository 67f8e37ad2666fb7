package msm

import (
	"encoding/hex"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

func TestMatchesGoEthKZG(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	cases := map[string]*kzg.Blob{
		"random":            randomBlob(1),
		"random again":      randomBlob(2),
		"zeros":             new(kzg.Blob),
		"ones":              constantBlob(big.NewInt(1)),
		"all equal":         constantBlob(new(big.Int).SetBytes(randomBlob(3)[:kzg.ChunkSize])),
		"r-1":               constantBlob(big.NewInt(-1)),
		"z squared":         constantBlob(zSquared),
		"z squared - 1":     constantBlob(new(big.Int).Sub(zSquared, big.NewInt(1))),
		"alternating signs": blobOf(func(i int) *big.Int { return big.NewInt(int64(1 - i%2*2)) }),
		"counter":           blobOf(func(i int) *big.Int { return big.NewInt(int64(i)) }),
		"powers of two":     blobOf(func(i int) *big.Int { return new(big.Int).Lsh(big.NewInt(1), uint(i%255)) }),
		"first chunk":       sparseBlob(0, 1),
		"last chunk":        sparseBlob(kzg.ChunksPerBlob-1, kzg.ChunksPerBlob),
		"tiny file":         sparseBlob(0, 33),
		"0xff":              repeatedBlob("\xff"),
		"text":              repeatedBlob("GET /index.html 200\n"),
	}
	for _, l := range []layout{plainLayout, precomputedLayout} {
		for _, digit := range []int{1, l.magnitudes(), l.magnitudes() + 1} {
			cases[fmt.Sprintf("every %d-bit digit %d", l.window, digit)] = constantBlob(everyDigit(l.window, int64(digit)))
		}
	}
	want := map[string][]kzg.Commitment{}
	for name, blob := range cases {
		want[name] = expected(t, blob)
	}
	eachCommitter(t, func(t *testing.T, c kzg.Committer) {
		for name, blob := range cases {
			assert.Equal(t, want[name], commit(t, c, blob), name)
		}
	})
}

func TestOfficialVectors(t *testing.T) {
	dir := moduleDir(t, "github.com/crate-crypto/go-eth-kzg")
	files, err := filepath.Glob(filepath.Join(dir, "tests/blob_to_kzg_commitment/*/*/data.yaml"))
	require.NoError(t, err)

	valid, invalid := map[*kzg.Blob]kzg.Commitment{}, []*kzg.Blob{}
	hexString := regexp.MustCompile(`0x([0-9a-f]+)`)
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		var fields [][]byte // the blob, then the commitment if there is one
		for _, match := range hexString.FindAllSubmatch(text, -1) {
			field, err := hex.DecodeString(string(match[1]))
			require.NoError(t, err)
			fields = append(fields, field)
		}
		switch {
		case len(fields) == 2:
			valid[(*kzg.Blob)(fields[0])] = kzg.Commitment(fields[1])
		case len(fields[0]) == len(kzg.Blob{}): // the type rules out other lengths
			invalid = append(invalid, (*kzg.Blob)(fields[0]))
		}
	}
	require.Len(t, valid, 7)
	require.Len(t, invalid, 2)

	eachCommitter(t, func(t *testing.T, c kzg.Committer) {
		for blob, want := range valid {
			assert.Equal(t, want, commit(t, c, blob)[0])
		}
		for _, blob := range invalid {
			_, err := c.Commit([]*kzg.Blob{blob})
			assert.ErrorIs(t, err, kzg.ErrNonCanonical)
		}
	})
}

func TestBadBlobs(t *testing.T) {
	good, bad := sparseBlob(0, 5), sparseBlob(0, 5)
	for _, chunk := range []int{3000, 4095} {
		fr.Modulus().FillBytes(bad[chunk*kzg.ChunkSize:][:kzg.ChunkSize])
	}
	want := expected(t, good)
	eachCommitter(t, func(t *testing.T, c kzg.Committer) {
		commitments, err := c.Commit([]*kzg.Blob{good, bad, bad, good, bad})
		require.ErrorIs(t, err, kzg.ErrNonCanonical)
		require.ErrorContains(t, err, "blob 1, chunk 3000")
		require.Nil(t, commitments)

		_, err = c.Commit([]*kzg.Blob{good, nil})
		require.EqualError(t, err, "blob 1 is nil")

		require.Empty(t, commit(t, c))
		require.Equal(t, want, commit(t, c, good), "an error must leave nothing behind")
	})
}

func TestAnyNumberOfCores(t *testing.T) {
	blobs := []*kzg.Blob{randomBlob(1), new(kzg.Blob), sparseBlob(1300, 1400)}
	want := expected(t, blobs...)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	eachPath(t, func(t *testing.T, p path) {
		for _, cores := range []int{1, 2, 3, 9, 64} {
			runtime.GOMAXPROCS(cores)
			assert.Equal(t, want, commit(t, p.precomputed(), blobs...), "%d cores", cores)
		}
	})
}

func TestPrecomputesOnlyWhenRepaid(t *testing.T) {
	tiny, dense := sparseBlob(0, 33), constantBlob(big.NewInt(7))
	wantTiny, wantDense := expected(t, tiny), expected(t, dense)
	eachPath(t, func(t *testing.T, p path) {
		e := p.newEngine()
		require.Equal(t, slices.Repeat(wantTiny, 64), commit(t, e, slices.Repeat([]*kzg.Blob{tiny}, 64)...))
		require.Equal(t, wantDense, commit(t, e, dense))
		require.False(t, e.hasPrecomputed())

		// The switch happens under concurrent callers.
		var callers sync.WaitGroup
		for range 8 {
			callers.Go(func() {
				for range repayChunks / kzg.ChunksPerBlob / 4 {
					got, err := e.Commit([]*kzg.Blob{dense, tiny})
					assert.NoError(t, err)
					assert.Equal(t, slices.Concat(wantDense, wantTiny), got)
				}
			})
		}
		callers.Wait()
		require.True(t, e.hasPrecomputed())
	})
}

func TestSetting(t *testing.T) {
	blob := randomBlob(1)
	want := expected(t, blob)
	for setting, engine := range map[string]kzg.Committer{
		"":            fastest(),
		"auto":        fastest(),
		"portable":    portableEngine(),
		" Portable\r": portableEngine(),
	} {
		t.Setenv(ProverEnv, setting)
		require.Same(t, engine, New(), "%q", setting)
		require.Equal(t, want, commit(t, New(), blob), "%q", setting)
	}

	t.Setenv(ProverEnv, "gpu")
	_, err := New().Commit([]*kzg.Blob{blob})
	require.EqualError(t, err, `NILCHAIN_PROVER is "gpu": it must be "auto" or "portable"`)
}
