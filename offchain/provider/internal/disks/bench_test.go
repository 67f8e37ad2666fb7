package disks

import (
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	benchStoreSize = 128 << 30
	valueSize      = mdu.ShardSize + mdu.HeaderSize
)

// pretendFull gives a Set the storeInfos and index of 100 TB, in stores that are empty folders. The store
// that takes writes has as many chunks and keys as a full one, but tiny values.
func pretendFull(r *rig) {
	const stores, shards = int(100e12) / benchStoreSize, benchStoreSize / valueSize
	options := r.config.Pack
	options.ChunkSize = pack.MinChunkSize
	p, err := pack.Open(r.config.Home.Store, options)
	require.NoError(r.t, err)
	for first := 0; first < shards; first += ExtentShards {
		var batch pack.Batch
		for index := range uint64(ExtentShards) {
			batch.Put(NewSlot(types.DealID(first), 0).Shard(index).Key(), nil)
		}
		require.NoError(r.t, p.Commit(&batch))
	}
	require.NoError(r.t, p.Close())

	r.open().until("the store is indexed", func() bool { return !r.Journal().Indexing() })
	d := r.disks[0]
	for number := 1; number <= stores; number++ {
		require.NoError(r.t, os.Mkdir(storeDir(d.path, number), 0o750))
		st := &store{id: storeID(100 + number), disk: d, storeInfo: storeInfo{Disk: d.id, Number: number, Indexed: true, DiskBytes: benchStoreSize}}
		var batch pack.Batch
		st.save(&batch)
		for i := range shards / ExtentShards {
			entry{Extent{Slot: NewSlot(types.DealID(number*shards+i), 0)}, st.id}.add(&batch)
		}
		require.NoError(r.t, r.index.Commit(&batch))
	}
	r.open()
}

// BenchmarkWritesAt100TB writes 1 GiB of shards to each of two Sets and to a bare pack store, in turns.
func BenchmarkWritesAt100TB(b *testing.B) {
	empty, full := newRig(b), newRig(b)
	for _, r := range []*rig{empty, full} {
		r.config.StoreSize, r.config.Pack.ChunkSize = benchStoreSize, pack.DefaultChunkSize
	}
	empty.open()
	pretendFull(full)
	value := make([]byte, valueSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(value)
	bare, err := pack.Open(b.TempDir(), empty.config.Pack)
	require.NoError(b, err)
	defer bare.Close()
	var took [3]time.Duration
	for deal := range types.DealID(64) {
		for i, r := range []*rig{empty, full} {
			began := time.Now()
			for index := range uint64(16) {
				require.NoError(b, r.Put(b.Context(), NewSlot(1<<40+deal, 0).Shard(index), value, int64(deal)))
			}
			took[i] += time.Since(began)
		}
		began := time.Now()
		for index := range uint64(16) {
			var batch pack.Batch
			batch.Put(NewSlot(deal, 0).Shard(index).Key(), value)
			require.NoError(b, bare.Commit(&batch))
		}
		took[2] += time.Since(began)
	}
	b.ReportMetric(1024/took[0].Seconds(), "MiB/s-empty")
	b.ReportMetric(100*took[2].Seconds()/took[1].Seconds(), "%-of-bare")
	b.ReportMetric(100*took[0].Seconds()/took[1].Seconds(), "%-of-empty")
}
