package history_test

import (
	"math/rand/v2"
	"runtime"
	"syscall"
	"testing"
	"time"

	goethkzg "github.com/crate-crypto/go-eth-kzg"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

const fullRecords = segment.MaxPieces / 2

// fullSegment does all of an archiver's arithmetic for a segment of random blocks.
func fullSegment(tb testing.TB) (*segment.Sealed, []*segment.Record) {
	builder, err := segment.NewBuilder(segment.Rules{Records: fullRecords, MaxBlocks: 1000}, nil, 1)
	require.NoError(tb, err)
	for random, block := rand.NewChaCha8([32]byte{}), make([]byte, 1_500_000); !builder.Closed(); {
		_, _ = random.Read(block)
		require.NoError(tb, builder.Add(block))
	}
	sealed, err := builder.Seal(msm.New())
	require.NoError(tb, err)
	pieces := make([]int, segment.MaxPieces)
	for i := range pieces {
		pieces[i] = i
	}
	all, err := sealed.Records(pieces)
	require.NoError(tb, err)
	return sealed, all
}

// usage returns the process's CPU time and its peak memory in bytes.
func usage(tb testing.TB) (time.Duration, int64) {
	var u syscall.Rusage
	require.NoError(tb, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
	if runtime.GOOS != "darwin" {
		u.Maxrss <<= 10
	}
	return time.Duration(u.Utime.Nano() + u.Stime.Nano()), u.Maxrss
}

// BenchmarkFullSegment compares CPU time, so that both sides have the same cores however well they
// spread over them. go-eth-kzg's time for 1,024 commitments is scaled from a sample.
func BenchmarkFullSegment(b *testing.B) {
	const sample = 64
	var all []*segment.Record
	start, _ := usage(b)
	for b.Loop() {
		_, all = fullSegment(b)
	}
	end, peak := usage(b)
	ours := (end - start).Seconds() / float64(b.N)

	oracle, err := goethkzg.NewContext4096Secure()
	require.NoError(b, err)
	start, _ = usage(b)
	for i := range sample {
		_, err := oracle.BlobToKZGCommitment((*goethkzg.Blob)(&all[i][0]), 1)
		require.NoError(b, err)
	}
	end, _ = usage(b)
	theirs := (end - start).Seconds() * fullRecords * segment.RecordBlobs / sample
	b.ReportMetric(ours, "cpu-s")
	b.ReportMetric(ours/theirs, "of-go-eth-kzg")
	b.ReportMetric(float64(peak)/(1<<20), "peak-MiB")
}
