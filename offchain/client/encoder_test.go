package client

import (
	"bytes"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

type countingCommitter struct{ atomic.Int64 }

func (c *countingCommitter) Commit(blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	c.Add(1)
	return msm.New().Commit(blobs)
}

func TestALateSlotCostsNoMoreCommitmentsOrMemory(t *testing.T) {
	const mdus = maxFrames + 3
	data := make([]byte, mdus*mdu.UserBytes)
	for index := range mdus {
		data[index*mdu.UserBytes] = byte(index + 1)
	}
	source, err := newSource(bytes.NewReader(data), int64(len(data)))
	require.NoError(t, err)
	var commits countingCommitter
	e := newEncoder(source, &commits, nil)
	for index := range uint64(mdus) {
		_, err := e.roots(t.Context(), index)
		require.NoError(t, err)
	}

	want, got := new(mdu.MDU), new(mdu.MDU)
	for index := range uint64(mdus) {
		require.NoError(t, e.shard(t.Context(), index, 10, &got.Header, &got.Shards[10]))
		require.NoError(t, want.Encode(msm.New(), data[index*mdu.UserBytes:][:1]))
		require.True(t, want.Header == got.Header && want.Shards[10] == got.Shards[10], "MDU %d", index)
	}
	require.EqualValues(t, mdus, commits.Load())
	require.Len(t, e.frames, maxFrames)
}
