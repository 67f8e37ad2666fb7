package piece_test

import (
	"bytes"
	"io"
	"runtime"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func TestVectors(t *testing.T) {
	for _, v := range vectors.Pieces(t) {
		cid, err := piece.Sum(bytes.NewReader(vectors.Input(v.Seed, v.Size)))
		require.NoError(t, err)
		require.Equal(t, v.CID, cid.String(), "size %d", v.Size)
		require.Equal(t, v.CIDV1, cid.V1())
		require.Equal(t, v.Root, cid.Root.String())
		require.Equal(t, v.PaddedSize, piece.NodeSize<<piece.Height(cid.Size))

		parsed, err := piece.ParseCID(v.CID)
		require.NoError(t, err)
		require.Equal(t, cid, parsed)
	}
}

// plainSum is a piece tree on crypto/sha256, a pair at a time.
func plainSum(data []byte) piece.CID {
	level := make([]byte, piece.NodeSize<<piece.Height(uint64(len(data))))
	fr32.Pack(level, data)
	for ; len(level) > piece.NodeSize; level = level[:len(level)/2] {
		for at := 0; at < len(level); at += 2 * piece.NodeSize {
			*(*piece.Node)(level[at/2:]) = piece.Join(piece.Node(level[at:]), piece.Node(level[at+piece.NodeSize:]))
		}
	}
	return piece.CID{Root: piece.Node(level), Size: uint64(len(data))}
}

func TestSumAcrossBatchesReadersAndCores(t *testing.T) {
	const half = 130048
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	data := vectors.Input("batches", 11*half)
	for _, halves := range []int{1, 2, 3, 4, 6, 10} {
		for size := halves*half - 1; size <= halves*half+1; size++ {
			want := plainSum(data[:size])
			for _, cores := range []int{1, 7} {
				runtime.GOMAXPROCS(cores)
				got, err := piece.Sum(iotest.DataErrReader(iotest.HalfReader(bytes.NewReader(data[:size]))))
				require.NoError(t, err)
				require.Equal(t, want, got, "size %d", size)
			}
		}
	}
}

func TestSumReportsAStreamCutShort(t *testing.T) {
	for _, size := range []int{0, 100, 1 << 20} {
		_, err := piece.Sum(io.MultiReader(bytes.NewReader(make([]byte, size)), iotest.ErrReader(io.ErrUnexpectedEOF)))
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	}
}

// Run it with -cpu 1 to compare on one core.
func BenchmarkSum(b *testing.B) {
	data := vectors.Input("bench", 127<<18)
	var plain, ours time.Duration
	for b.Loop() {
		start := time.Now()
		want := plainSum(data)
		plain += time.Since(start)

		start = time.Now()
		got, err := piece.Sum(bytes.NewReader(data))
		ours += time.Since(start)
		require.NoError(b, err)
		require.Equal(b, want, got)
	}
	b.ReportMetric(float64(ours)/float64(b.N), "ns/op")
	b.ReportMetric(float64(b.N*len(data))/1e6/ours.Seconds(), "MB/s")
	b.ReportMetric(float64(plain)/float64(ours), "x-sha256-tree")
}
