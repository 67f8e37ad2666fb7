package shard

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// gatedCommitter counts the blobs that it commits to, and does nothing until its gate is closed.
type gatedCommitter struct {
	kzg.Committer
	gate  chan struct{}
	blobs atomic.Int64
}

func (c *gatedCommitter) Commit(blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	<-c.gate
	c.blobs.Add(int64(len(blobs)))
	return c.Committer.Commit(blobs)
}

var parity = disks.NewSlot(1, 9).Shard(0)

func smallMDU(t *testing.T) *mdu.MDU {
	m := new(mdu.MDU)
	require.NoError(t, m.Encode(msm.New(), []byte("a small file")))
	return m
}

func TestShardsThatWaitTogetherShareACheck(t *testing.T) {
	m := smallMDU(t)
	// together returns the MSMs for two right shards and some wrong ones, which all come while a batch runs.
	together := func(wrong int) (msms int64) {
		synctest.Test(t, func(t *testing.T) {
			committer := &gatedCommitter{Committer: msm.New(), gate: make(chan struct{})}
			v := NewVerifier(committer, semaphore.NewWeighted(2))
			var checks sync.WaitGroup
			for i := range 3 + wrong {
				blobs, want := m.Shards[parity.Index], transfer.Code("")
				if i >= 3 {
					blobs[0][31] ^= byte(i)
					want = transfer.CodeMismatch
				}
				checks.Go(func() {
					err := v.CheckShard(t.Context(), parity, &m.Header, &blobs, Routine)
					assert.True(t, transfer.CodeOf(err) == want && (err == nil) == (want == ""), "%v", err)
				})
				synctest.Wait()
			}
			close(committer.gate)
			checks.Wait()
			msms = committer.blobs.Load() - 1

			gone, leave := context.WithCancel(t.Context())
			leave()
			require.ErrorIs(t, v.batcher.check(gone, new(mdu.ShardClaim)), context.Canceled)
			require.Empty(t, v.batcher.waiting)
		})
		return msms
	}
	require.EqualValues(t, 1, together(0))
	require.LessOrEqual(t, together(3), int64(5))
}

func TestOnlyRoutineChecksWaitForACore(t *testing.T) {
	m := smallMDU(t)
	synctest.Test(t, func(t *testing.T) {
		cores := semaphore.NewWeighted(1)
		require.True(t, cores.TryAcquire(1))
		v, blobs := NewVerifier(msm.New(), cores), &m.Shards[parity.Index]
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		require.NoError(t, v.CheckShard(ctx, parity, &m.Header, blobs, Urgent))
		require.ErrorIs(t, v.CheckShard(ctx, parity, &m.Header, blobs, Routine), context.DeadlineExceeded)
	})
}
