package sealer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// rig is a sealer whose deals a test decides on.
type rig struct {
	*Sealer
	t *testing.T
	// ended has a step return, and not wait, if nothing is due.
	ended context.Context
	owed  payer.Load
	// tried has each aggregate that was to be stored, and verdict says how that goes.
	tried   []*aggregate.Aggregate
	verdict func(*aggregate.Aggregate) error
}

func open(t *testing.T, dir string, size uint64, patience time.Duration) *rig {
	q, err := Open(dir, "test", size)
	require.NoError(t, err)
	t.Cleanup(func() { q.Close() })
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	r := &rig{t: t, ended: ended, verdict: func(*aggregate.Aggregate) error { return nil }}
	q.ReportTo(func(backlog payer.Load, _ int) { r.owed = backlog })
	r.Sealer = &Sealer{
		Queue: q, Log: slog.New(slog.DiscardHandler), Patience: func() time.Duration { return patience },
		Deal: func(_ context.Context, packed Packed, _ *pack.Batch) (types.DealID, error) {
			r.tried = append(r.tried, packed.Aggregate)
			return 1, r.verdict(packed.Aggregate)
		},
	}
	return r
}

func (r *rig) file(b byte, size int) File {
	file, err := ReadFile(bytes.NewReader(bytes.Repeat([]byte{b}, size)), int64(size))
	require.NoError(r.t, err)
	return file
}

func (r *rig) keep(b byte, size int, since time.Time) piece.CID {
	file := r.file(b, size)
	require.NoError(r.t, r.Keep(file, since))
	return file.CID
}

func (r *rig) waits(cid piece.CID) bool { return r.Leaving(cid) != nil }

func holds(packed *aggregate.Aggregate, cid piece.CID) bool {
	for i := range packed.Len() {
		if packed.Segment(i).CID == cid {
			return true
		}
	}
	return false
}

func TestBatchesBySizeAndAgeSurviveRestarts(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, 64<<10, time.Hour)
	for b := range byte(3) {
		s.keep(b, 16<<10, time.Now())
	}
	_, err := s.nextBatch(s.ended, s.fullSize)
	require.ErrorIs(t, err, context.Canceled, "nothing is due")
	s.keep(3, 16<<10, time.Now())
	first, err := s.nextBatch(s.ended, s.fullSize)
	require.NoError(t, err)
	require.Len(t, first.Files, 3)
	require.NoError(t, s.Close())

	s = open(t, dir, 1<<20, 0)
	require.EqualValues(t, 2, s.owed.Deals, "the batch, and the file that is in none")
	require.True(t, s.Resumes(piece.CID{}), "the batch's CID is not known yet")
	again, err := s.nextBatch(s.ended, s.fullSize)
	require.NoError(t, err)
	require.Equal(t, first, again, "other settings must not make another deal of the same files")

	var dropped []piece.CID
	s.Dropped = func(cids []piece.CID) { dropped = cids }
	require.NoError(t, s.put(fileKey(first.Files[1]), []byte("not the file any more")))
	_, err = s.Read(first.Files[1])
	require.True(t, pack.IsLost(err))
	require.NoError(t, s.seal(s.ended, again))
	require.Equal(t, first.Files[1:2], dropped)
	require.False(t, s.waits(first.Files[1]))
	require.False(t, s.Resumes(piece.CID{}))
	rest, err := s.nextBatch(s.ended, s.fullSize)
	require.NoError(t, err)
	require.Len(t, rest.Files, 3)
	require.NoError(t, s.Close())

	_, err = Open(dir, "other", 1<<20)
	require.ErrorContains(t, err, "on chain test")
}

func TestOverdueFileDoesNotWaitBehindNewOnes(t *testing.T) {
	s := open(t, t.TempDir(), 1<<20, time.Hour)
	s.keep(1, 16<<10, time.Now())
	s.keep(2, 16<<10, time.Now().Add(-time.Hour))
	due, err := s.nextBatch(s.ended, s.fullSize)
	require.NoError(t, err)
	require.Len(t, due.Files, 2)
}

func TestPartiesTakeTurns(t *testing.T) {
	s := open(t, t.TempDir(), 64<<10, 0)
	send := func(party string, b byte) piece.CID {
		file := s.file(b, 16<<10)
		file.Party = netip.MustParsePrefix(party)
		require.NoError(t, s.Add(file, 1<<20, func(payer.Load) error { return nil }))
		return file.CID
	}
	for b := range byte(12) {
		send("192.0.2.1/32", b)
	}
	late := send("192.0.2.2/32", 100)
	require.NoError(t, s.step(t.Context()))
	require.False(t, s.waits(late), "it waits behind another party's files")
}

func TestFileThatCannotBePaidForLeavesNoTrace(t *testing.T) {
	s := open(t, t.TempDir(), 64<<10, 0)
	s.keep(1, 100, time.Now())
	before, file := s.owed, s.file(2, 20<<10)
	err := s.Add(file, 1<<20, func(backlog payer.Load) error {
		require.Greater(t, backlog.Bytes, file.CID.Size)
		return payer.ErrFunds
	})
	require.ErrorIs(t, err, payer.ErrFunds)
	require.False(t, s.waits(file.CID))
	require.Equal(t, before, s.owed)
}

func TestBatchThatIsTooDearBlocksNoOther(t *testing.T) {
	s := open(t, t.TempDir(), 32<<20, 0)
	s.verdict = func(packed *aggregate.Aggregate) error {
		if packed.CID().Size > cheapestSize {
			return fmt.Errorf("%w: %w", payer.ErrNoDeal, payer.ErrFunds)
		}
		return nil
	}
	large, small := s.keep(1, 9<<20, time.Now()), s.keep(2, 100, time.Now())
	require.ErrorIs(t, s.step(t.Context()), payer.ErrFunds, "the large file has its turn first")
	require.NoError(t, s.step(t.Context()))
	require.False(t, s.waits(small))
	require.True(t, s.waits(large))

	s.verdict = func(*aggregate.Aggregate) error { return nil }
	require.NoError(t, s.step(t.Context()))
	require.False(t, s.waits(large))
	require.Zero(t, s.owed)
}

func TestDealThatIsStuckIsKeptAndBlocksNoOther(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, 64<<10, 0)
	stuck := s.keep(1, 100, time.Now())
	verdict := func(packed *aggregate.Aggregate) error {
		if holds(packed, stuck) {
			return errors.New("its providers fail")
		}
		return nil
	}
	s.verdict = verdict
	require.Error(t, s.step(t.Context()))
	paid := s.tried[0].CID()
	for b := range byte(3) {
		other := s.keep(10+b, 100, time.Now())
		_, _ = s.step(t.Context()), s.step(t.Context())
		require.False(t, s.waits(other))
	}
	require.True(t, s.Resumes(paid))
	require.False(t, s.Resumes(stuck))
	require.NoError(t, s.Close())

	s = open(t, dir, 64<<10, 0)
	require.NoError(t, s.step(t.Context()))
	require.Equal(t, paid, s.tried[0].CID(), "the deal that is paid for is the one that is finished")
}

func TestOutageLocksThePriceOfFewDeals(t *testing.T) {
	s := open(t, t.TempDir(), 64<<10, 0)
	s.verdict = func(*aggregate.Aggregate) error { return errors.New("the providers are down") }
	for b := range byte(12) {
		s.keep(b, 100, time.Now())
		require.Error(t, s.step(t.Context()))
	}
	deals := map[piece.CID]bool{}
	for _, packed := range s.tried {
		deals[packed.CID()] = true
	}
	require.Len(t, deals, maxBatches)
}

func randomFiles(random *rand.Rand) []*waiting {
	files := make([]*waiting, 1+random.IntN(1<<random.IntN(11)))
	largest := uint64(1) << random.IntN(18)
	for i := range files {
		files[i] = &waiting{cid: piece.CID{Size: random.Uint64N(largest)}}
	}
	return files
}

func TestEveryBatchFits(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		files := randomFiles(random)
		b, full := fill(files, 64<<10)
		require.Equal(t, len(b.Files) < len(files), full)
		require.True(t, b.Size <= 64<<10 || len(b.Files) == 1)
		var sizes []uint64
		for _, cid := range b.Files {
			sizes = append(sizes, cid.Size)
		}
		_, err := aggregate.Place(sizes, aggregate.Options{Size: b.Size, Layout: b.Layout})
		require.NoError(t, err)
	}
}

func TestBatchesTakeNoMoreThanWasPriced(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		files, fullSize := randomFiles(random), uint64(64<<10)<<random.IntN(6)
		var loose tally
		for _, file := range files {
			loose.add(file.cid.Size)
		}
		var taken payer.Load
		for len(files) > 0 {
			b, _ := fill(files, fullSize)
			taken = taken.Plus(payer.Load{Bytes: aggregate.Unpadded(b.Size), Deals: 1})
			files = slices.Delete(files, 0, len(b.Files))
		}
		priced := loose.load(fullSize)
		require.LessOrEqual(t, taken.Bytes, priced.Bytes)
		require.LessOrEqual(t, taken.Deals, priced.Deals)
	}
}
