package possession_test

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/field"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
)

func randomShard() *mdu.Shard {
	shard := new(mdu.Shard)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(shard.Bytes())
	for i := 0; i < mdu.ShardSize; i += kzg.ChunkSize {
		shard.Bytes()[i] &= 0x3f
	}
	return shard
}

func TestShardValuesAreThoseOfEachBlob(t *testing.T) {
	shard := randomShard()
	for _, point := range []kzg.Scalar{{}, {5: 77}, field.Domain()[9].Bytes()} {
		at, err := kzg.NewEvaluator(point)
		require.NoError(t, err)
		values, err := possession.EvaluateShard(at, shard)
		require.NoError(t, err)
		for row := range shard {
			want, err := kzg.Evaluate(&shard[row], point)
			require.NoError(t, err)
			require.Equal(t, want, values[row])
		}
		shard[3][0] = 0xff
		_, err = possession.EvaluateShard(at, shard)
		require.ErrorIs(t, err, kzg.ErrNonCanonical)
		shard[3][0] = 0
	}
}

func TestShardsRootsGiveTheTreeOfAllValues(t *testing.T) {
	var (
		shards        []possession.ShardValues
		leaves, roots []merkle.Hash
	)
	for count := range 7 {
		var values possession.ShardValues
		for row := range values {
			values[row] = kzg.Scalar{byte(count), byte(row)}
			leaves = append(leaves, merkle.Leaf(values[row][:]))
		}
		shards, roots = append(shards, values), append(roots, values.Root())
		require.Equal(t, merkle.Root(leaves), merkle.Root(roots))
		for i := range leaves {
			var want []byte
			for _, hash := range merkle.Path(leaves, i) {
				want = append(want, hash[:]...)
			}
			require.Equal(t, want, shards[i/mdu.Rows].Path(i%mdu.Rows, roots, i/mdu.Rows))
		}
	}
}

// BenchmarkSweepAgainstCID is meant for -cpu 1.
func BenchmarkSweepAgainstCID(b *testing.B) {
	const shards = 64
	shard := randomShard()
	file := bytes.Repeat(shard.Bytes(), shards)
	at, err := kzg.NewEvaluator(kzg.Scalar{5: 77})
	require.NoError(b, err)
	var sweeping, hashing time.Duration
	for b.Loop() {
		began := time.Now()
		for i := range shards {
			values, err := possession.EvaluateShard(at, (*mdu.Shard)(unsafe.Pointer(&file[i*mdu.ShardSize])))
			require.NoError(b, err)
			values.Root()
		}
		sweeping, began = sweeping+time.Since(began), time.Now()
		_, err := piece.Sum(bytes.NewReader(file))
		require.NoError(b, err)
		hashing += time.Since(began)
	}
	b.ReportMetric(float64(b.N*shards)/sweeping.Seconds(), "MiB/s")
	b.ReportMetric(hashing.Seconds()/sweeping.Seconds(), "x-cid")
}
