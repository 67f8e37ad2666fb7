package sealer

import (
	"bytes"
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func open(t *testing.T, dir string, size uint64, patience time.Duration) *Sealer {
	q, err := Open(dir, "test")
	require.NoError(t, err)
	t.Cleanup(func() { q.Close() })
	return &Sealer{Queue: q, FullSize: size, Patience: func() time.Duration { return patience }}
}

func (s *Sealer) addFilled(t *testing.T, b byte, since time.Time) {
	file, err := ReadFile(bytes.NewReader(bytes.Repeat([]byte{b}, 16<<10)), 0)
	require.NoError(t, err)
	require.NoError(t, s.Add(file, since, 1<<20))
}

func TestBatchesBySizeAndAgeSurviveRestarts(t *testing.T) {
	dir := t.TempDir()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	s := open(t, dir, 64<<10, time.Hour)
	for b := range byte(3) {
		s.addFilled(t, b, time.Now())
	}
	_, err := s.nextBatch(ended)
	require.ErrorIs(t, err, context.Canceled, "nothing is due")
	s.addFilled(t, 3, time.Now())
	first, err := s.nextBatch(ended)
	require.NoError(t, err)
	require.Len(t, first.Files, 3)
	require.NoError(t, s.Close())

	s = open(t, dir, 1<<20, 0)
	again, err := s.nextBatch(ended)
	require.NoError(t, err)
	require.Equal(t, first, again, "other settings must not make another deal of the same files")

	var dropped []piece.CID
	s.Dropped = func(cids []piece.CID) { dropped = cids }
	require.NoError(t, s.put(fileKey(first.Files[1]), []byte("not the file any more")))
	_, err = s.Read(first.Files[1])
	require.True(t, pack.IsLost(err))
	require.NoError(t, s.seal(ended, again))
	require.Equal(t, first.Files[1:2], dropped)
	require.Nil(t, s.Leaving(first.Files[1]))
	rest, err := s.nextBatch(ended)
	require.NoError(t, err)
	require.Len(t, rest.Files, 3)
	require.NoError(t, s.Close())

	_, err = Open(dir, "other")
	require.ErrorContains(t, err, "on chain test")
}

func TestOverdueFileDoesNotWaitBehindNewOnes(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	s := open(t, t.TempDir(), 1<<20, time.Hour)
	s.addFilled(t, 1, time.Now())
	s.addFilled(t, 2, time.Now().Add(-time.Hour))
	due, err := s.nextBatch(ended)
	require.NoError(t, err)
	require.Len(t, due.Files, 2)
}

func TestEveryBatchFits(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		files := make([]*waiting, 1+random.IntN(1<<random.IntN(11)))
		sizes, largest := make([]uint64, len(files)), uint64(1)<<random.IntN(18)
		for i := range files {
			sizes[i] = random.Uint64N(largest)
			files[i] = &waiting{cid: piece.CID{Size: sizes[i]}}
		}
		b, full := fill(files, 64<<10)
		require.Equal(t, len(b.Files) < len(files), full)
		require.True(t, b.Size <= 64<<10 || len(b.Files) == 1)
		_, err := aggregate.Place(sizes[:len(b.Files)], aggregate.Options{Size: b.Size, Layout: b.Layout})
		require.NoError(t, err)
	}
}
