package provider

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// BenchmarkUpload compares all that the provider does with a shard, the sync included, to the
// check that it cannot do without.
func BenchmarkUpload(b *testing.B) {
	net := newNetwork(b, 12, noProofs)
	id := disks.NewSlot(net.createDeal(10, 2), 0).Shard(0)
	node := net.holder(id.Slot)
	node.open()
	m, upload := testFile().mdus[0], body(id)
	var checking time.Duration
	b.ReportAllocs()
	b.SetBytes(mdu.ShardSize)
	for b.Loop() {
		require.Equal(b, "204 ", node.put(id, 0, bytes.NewReader(upload)))

		b.StopTimer()
		node.drop(id.Slot)
		began := time.Now()
		require.NoError(b, m.Header.CheckShard(msm.New(), 0, &m.Shards[0]))
		checking += time.Since(began)
		b.StartTimer()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(checking), "x-check")
}

// BenchmarkShardChecks compares the check of four parity shards together with that of each alone.
func BenchmarkShardChecks(b *testing.B) {
	m, committer := testFile().mdus[0], msm.New()
	var alone time.Duration
	for b.Loop() {
		var claims []*mdu.ShardClaim
		for slot := mdu.Slot(mdu.DataSlots); slot < mdu.Slots; slot++ {
			checker, err := m.Header.CheckerWith(committer)
			require.NoError(b, err)
			claim, err := checker.Claim(slot, &m.Shards[slot])
			require.NoError(b, err)
			claims = append(claims, claim)
		}
		require.NoError(b, errors.Join(mdu.CheckShards(committer, claims)...))

		b.StopTimer()
		began := time.Now()
		for slot := mdu.Slot(mdu.DataSlots); slot < mdu.Slots; slot++ {
			require.NoError(b, m.Header.CheckShard(committer, slot, &m.Shards[slot]))
		}
		alone += time.Since(began)
		b.StartTimer()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(alone), "x-alone")
}
