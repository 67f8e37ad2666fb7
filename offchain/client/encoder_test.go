package client

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func TestALateSlotCostsNoMoreCommitmentsOrMemory(t *testing.T) {
	const mdus = maxFrames + 3
	data := make([]byte, mdus*mdu.UserBytes)
	for index := range mdus {
		data[index*mdu.UserBytes], data[index*mdu.UserBytes+mdu.BlobUserBytes] = byte(index+1), 1
	}
	source, err := newSource(bytes.NewReader(data), int64(len(data)))
	require.NoError(t, err)
	commits := countingCommitter{Committer: msm.New()}
	e := newEncoder(source, &commits, nil)
	for index := range uint64(mdus) {
		_, err := e.header(t.Context(), index)
		require.NoError(t, err)
	}

	want, got := new(mdu.MDU), new(mdu.MDU)
	for index := range uint64(mdus) {
		header, err := e.header(t.Context(), index)
		require.NoError(t, err)
		require.NoError(t, e.shard(t.Context(), index, 10, &got.Shards[10]))
		require.NoError(t, want.Encode(msm.New(), data[index*mdu.UserBytes:][:mdu.BlobUserBytes+1]))
		require.True(t, want.Header == *header && want.Shards[10] == got.Shards[10], "MDU %d", index)
	}
	require.EqualValues(t, 2*mdus, commits.blobs.Load())
	require.Len(t, e.frames, maxFrames)
}
