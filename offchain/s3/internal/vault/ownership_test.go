package vault_test

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// past is the network at an earlier moment.
type past struct {
	head    vault.Head
	volumes map[string][]byte
}

func (s *store) now() *past {
	volumes, _ := s.network.Volumes()
	return &past{s.network.Name("s3"), volumes}
}

// replaying is a node that answers from the past while it has one, with providers that still have its volumes.
type replaying struct {
	*vaulttest.Network
	past atomic.Pointer[past]
}

func (r *replaying) Head(ctx context.Context) (vault.Head, error) {
	if p := r.past.Load(); p != nil {
		return p.head, nil
	}
	return r.Network.Head(ctx)
}

func (r *replaying) LatestHead(ctx context.Context) (vault.Head, error) { return r.Head(ctx) }

func (r *replaying) Names(ctx context.Context) (vault.Head, []string, error) {
	if p := r.past.Load(); p != nil {
		return p.head, nil, nil
	}
	return r.Network.Names(ctx)
}

func (r *replaying) Route(ctx context.Context, cid string) ([]byte, error) {
	if p := r.past.Load(); p != nil && p.volumes[cid] == nil {
		return nil, vault.ErrGone
	}
	return r.Network.Route(ctx, cid)
}

func (r *replaying) MoveHead(ctx context.Context, from vault.Head, to string, added ...string) error {
	if p := r.past.Load(); p != nil && p.volumes[to] == nil {
		return vault.ErrGone
	}
	return r.Network.MoveHead(ctx, from, to, added...)
}

func (r *replaying) Read(ctx context.Context, cid string, route, p []byte, offset int64) error {
	if old := r.past.Load(); old != nil && old.volumes[cid] != nil {
		copy(p, old.volumes[cid][offset:])
		return nil
	}
	return r.Network.Read(ctx, cid, route, p, offset)
}

func newReplayedStore(t *testing.T) (*store, *replaying) {
	node := &replaying{Network: new(vaulttest.Network)}
	return newStoreOn(t, node.Network, node), node
}

func (s *store) live() []string {
	volumes, _ := s.network.Volumes()
	return slices.Sorted(maps.Keys(volumes))
}

// awaitTidy waits until there are that many deals, all of which renew.
func (s *store) awaitTidy(volumes int) {
	s.t.Helper()
	s.eventually("only the volumes in use are left", func() bool {
		return len(s.live()) == volumes && slices.Equal(s.live(), s.network.Renewing())
	})
}

// requireAt recovers from a head, with the name put there for the while. No vault may be running.
func (s *store) requireAt(head string, want map[string][]byte) {
	s.t.Helper()
	defer s.network.SetName("s3", s.network.Name("s3").CID)
	s.network.SetName("s3", head)
	require.True(s.t, sameFiles(want, s.sealed()))
}

// dieAt runs a store's sealer until it is about to make a call, or has made it, and then stops it.
func (s *store) dieAt(call string, done bool) {
	s.stop()
	life, die := context.WithCancel(s.t.Context())
	defer die()
	s.network.Intercept(func(c string, d bool) error {
		if c == call && d == done {
			die()
		}
		return life.Err()
	})
	s.start(life)
	_ = s.Flush(life) // It may end either way.
	<-life.Done()
	s.stop()
	s.network.Intercept(nil)
}

func TestAFreshStoreLeavesAnArchiveAlone(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		old := newStore(t, new(vaulttest.Network))
		old.put("large", 5<<20)
		old.flush()
		old.put("small", 100)
		old.flush()
		old.stop()
		archive, head := old.live(), old.network.Name("s3").CID
		require.Len(t, archive, 2)
		old.network.SetName("s3", "")
		old.network.SetName("archive", head)

		fresh := newStore(t, old.network)
		for range 2 {
			fresh.put("other", 10)
			fresh.requireSealed()
		}
		fresh.awaitTidy(3)
		require.Subset(t, fresh.network.Renewing(), archive)

		// The archive's own worker neither takes up the other store nor takes writes that it cannot seal.
		old.start(t.Context())
		old.eventually("it has noticed", func() bool { return old.Status().Refusal != nil })
		require.ErrorContains(t, old.tryPut("late", noise(1)), "another store")
		superseded, err := old.Superseded(t.Context())
		require.NoError(t, err)
		require.False(t, superseded)
		old.stop()
		fresh.stop()
		old.requireAt(head, old.want)
	})
}

func TestAHeadWithASecondNameStaysWhole(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		s.put("large", 5<<20)
		s.flush()
		s.put("small", 100)
		s.flush()
		snapshot, then := s.network.Name("s3").CID, maps.Clone(s.want)
		s.network.SetName("snapshot", snapshot)
		s.remove("large")
		for range 3 {
			s.put("small", 200)
			s.flush()
		}
		s.awaitTidy(3)
		s.stop()
		s.requireAt(snapshot, then)

		// What is held is in the sealed records, so a worker on another machine lets it go in the end.
		recovered := newStore(t, s.network)
		s.network.SetName("snapshot", "")
		recovered.awaitTidy(1)
		recovered.requireFiles(s.want)
	})
}

func TestANamedFileIsNoHead(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		// A tar file ends in zeros, which read as a summary of no length.
		for label, data := range map[string][]byte{"zeros": make([]byte, 1000), "noise": noise(1000), "short": noise(10)} {
			cid, err := piece.Sum(bytes.NewReader(data))
			require.NoError(t, err)
			require.NoError(t, s.network.Store(t.Context(), vault.ForWrites, cid, bytes.NewReader(data)))
			s.network.SetName(label, cid.String())
		}
		owners := s.live()
		for range 3 {
			s.put("a", 100)
			s.flush()
		}
		s.eventually("the old heads are released", func() bool { return len(s.live()) == len(owners)+1 })
		require.Subset(t, s.live(), owners)
	})
}

func TestGoingBackToAHeadLeavesALaterOneWhole(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, m := newMeteredStore(t, 100_000)
		s.put("shared", 100_000)
		s.flush()
		// Of two full volumes only the second is stored. The earlier head has neither, and lists that one as loose.
		m.set(func() { m.coins = 0 })
		s.put("small", 100)
		s.put("first", 200_000)
		s.put("second", 100_001)
		s.stop()
		var second atomic.Pointer[piece.CID]
		m.before = func(_ context.Context, _ vault.Use, cid piece.CID) error {
			if cid.Size > 200_000 {
				s.eventually("the second is stored", func() bool {
					return second.Load() != nil && slices.Contains(s.live(), second.Load().String())
				})
				return errDown
			}
			if cid.Size > 100_000 {
				second.Store(&cid)
			}
			return nil
		}
		require.ErrorIs(t, m.spend(s, 10), errDown)
		m.before = nil
		require.ErrorIs(t, m.spend(s, 1), vault.ErrFunds)
		s.network.SetName("earlier", s.network.Name("s3").CID)
		require.NoError(t, m.spend(s, 10))
		require.Contains(t, s.network.Renewing(), second.Load().String())
		later := s.network.Name("s3").CID
		s.network.SetName("later", later)
		s.network.SetName("s3", s.network.Name("earlier").CID)
		s.network.SetName("earlier", "")

		back := newStore(t, s.network)
		back.remove("shared")
		for range 3 {
			back.put("other", 10)
			back.flush()
		}
		back.stop()
		s.requireAt(later, s.want)
	})
}

func TestItSealsAgainOnceItsNameIsSetBack(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		for range 3 {
			s.put("a", 100)
			s.flush()
		}
		s.awaitTidy(1)
		head := s.network.Name("s3")
		s.network.SetName("s3", "")
		s.put("b", 200)
		require.ErrorContains(t, s.Flush(t.Context()), "set the name back to "+head.CID)
		require.Empty(t, s.network.Name("s3"))

		s.network.SetName("s3", head.CID)
		require.Less(t, s.network.Name("s3").Sequence, head.Sequence)
		s.requireSealed()
	})
}

func TestAnOldHeadNeverReplacesANewerIndex(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, node := newReplayedStore(t)
		s.put("revoked", 100)
		s.flush()
		old := s.now()
		old.head.Sequence = 100
		s.remove("revoked")
		s.put("new", 200)
		s.flush()
		s.stop()

		s.Vault = s.openVault()
		for _, shown := range []*past{{}, old} {
			node.past.Store(shown)
			superseded, err := s.Superseded(t.Context())
			require.NoError(t, err)
			require.False(t, superseded)
			require.ErrorIs(t, s.Rebuild(t.Context()), vault.ErrOlderHead)
			s.requireFiles(s.want)
		}
		require.NoError(t, s.Close())

		// Nor does it fence a running vault off.
		s.start(t.Context())
		s.put("later", 300)
		require.ErrorIs(t, s.Flush(t.Context()), vault.ErrOlderHead)
		require.NoError(t, s.Status().Refusal)
		node.past.Store(nil)
		s.requireSealed()
	})
}

func TestAHeadThatLostARaceIsNotFollowed(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		winner, node := newReplayedStore(t)
		winner.put("shared", 100)
		winner.flush()
		loser := newStore(t, winner.network)
		for i := range 20 {
			loser.put("lost", i)
		}
		before := winner.live()
		loser.dieAt("MoveHead", false)
		orphan := winner.now()
		orphan.head = vault.Head{Sequence: 100}
		for _, cid := range winner.live() {
			if !slices.Contains(before, cid) {
				orphan.head.CID = cid
			}
		}
		require.NotEmpty(t, orphan.head.CID)
		winner.put("won", 100)
		winner.flush()
		winner.stop()

		node.past.Store(orphan)
		v := winner.openVault()
		defer v.Close()
		require.ErrorIs(t, v.Rebuild(t.Context()), vault.ErrOlderHead)
	})
}

func TestAnInterruptedRebuildDoesNotGoBack(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, node := newReplayedStore(t)
		s.put("a", 100)
		s.flush()
		old := s.now()
		s.put("b", 200)
		s.flush()
		s.stop()

		// The summary takes two reads, and the third is of the index.
		var reads atomic.Int64
		s.network.Intercept(func(call string, done bool) error {
			if call == "Read" && !done && reads.Add(1) > 2 {
				return errDown
			}
			return nil
		})
		v := s.openVault()
		require.ErrorIs(t, v.Rebuild(t.Context()), errDown)
		require.NoError(t, v.Close())
		s.network.Intercept(nil)

		v = s.openVault()
		require.True(t, v.Empty())
		for _, shown := range []*past{{}, old} {
			node.past.Store(shown)
			require.ErrorIs(t, v.Rebuild(t.Context()), vault.ErrOlderHead)
		}
		require.NoError(t, v.Close())
		node.past.Store(nil)
		s.start(t.Context())
		s.requireFiles(s.want)
	})
}

// The name has moved, but the vault has died before it learnt so, and its node then knows nothing of the seal.
func TestANodeThatLacksASealDoesNotUndoIt(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, node := newReplayedStore(t)
		for _, name := range []string{"before there is a name", "after"} {
			before := s.now()
			s.put(name, 100)
			s.dieAt("MoveHead", true)
			landed := s.network.Name("s3").CID
			node.past.Store(before)
			s.start(t.Context())
			require.ErrorIs(t, s.Flush(t.Context()), vault.ErrHeadMoved)
			require.Contains(t, s.network.Renewing(), landed)

			node.past.Store(nil)
			s.flush()
			require.Equal(t, landed, s.network.Name("s3").CID)
			s.awaitTidy(1)
		}
		s.requireSealed()
	})
}

func TestALostDiskLeavesNothingRenewingThatIsNotInUse(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		s.put("a", 100)
		s.flush()
		s.put("b", 200)
		s.dieAt("Release", false)
		require.Len(t, s.network.Renewing(), 2)
		recovered := newStore(t, s.network)
		recovered.awaitTidy(1)
		recovered.requireFiles(s.want)

		// No record of this volume outlives the disk, so it must end by itself.
		recovered.put("c", 300)
		recovered.dieAt("Store", true)
		require.Len(t, s.live(), 2)
		require.Equal(t, []string{s.network.Name("s3").CID}, s.network.Renewing())
	})
}
