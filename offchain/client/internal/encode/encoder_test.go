package encode

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

type countingCommitter struct {
	kzg.Committer
	blobs int
}

func (c *countingCommitter) Commit(blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	c.blobs += len(blobs)
	return c.Committer.Commit(blobs)
}

func TestALateSlotCostsNoMoreCommitmentsOrMemory(t *testing.T) {
	const mdus = MaxFrames + 3
	data := make([]byte, mdus*mdu.UserBytes)
	for index := range mdus {
		data[index*mdu.UserBytes], data[index*mdu.UserBytes+mdu.BlobUserBytes] = byte(index+1), 1
	}
	source, err := NewSource(bytes.NewReader(data), int64(len(data)))
	require.NoError(t, err)
	commits := countingCommitter{Committer: msm.New()}
	e := New(source, &commits, nil)
	for slot := range mdu.Slot(mdu.Slots) {
		e.Expect(slot, mdus)
	}
	e.Expect(0, 1)
	early, err := e.Open(t.Context(), 0, 10)
	require.NoError(t, err)
	for index := range uint64(mdus) {
		_, err := e.Header(t.Context(), index)
		require.NoError(t, err)
	}

	want, got := new(mdu.MDU), new(mdu.MDU)
	for index := range uint64(mdus) {
		header, err := e.Header(t.Context(), index)
		require.NoError(t, err)
		// The first was opened before its frame went to another MDU.
		shard := early
		if index == 0 {
			require.Nil(t, early.frame)
		} else {
			shard, err = e.Open(t.Context(), index, 10)
			require.NoError(t, err)
		}
		_, err = shard.ReadAt(got.Shards[10].Bytes(), 0)
		require.NoError(t, err)
		shard.Close()
		require.NoError(t, want.Encode(msm.New(), data[index*mdu.UserBytes:][:mdu.BlobUserBytes+1]))
		require.True(t, want.Header == *header && want.Shards[10] == got.Shards[10], "MDU %d", index)
	}
	require.EqualValues(t, 2*mdus, commits.blobs)
	require.Len(t, e.frames, MaxFrames)
}
