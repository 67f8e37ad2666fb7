package vault_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// metered is a network that charges one coin for each volume.
type metered struct {
	*vaulttest.Network

	mu    sync.Mutex
	coins int64
	// short is the error for too few coins. Compaction gets none unless it is set to.
	short    error
	compacts bool
	// before is called ahead of each payment, and may refuse it.
	before func(ctx context.Context, use vault.Use, cid piece.CID) error
}

func newMeteredStore(t *testing.T, sealSize int64) (*store, *metered) {
	m := &metered{Network: new(vaulttest.Network), coins: 1000, short: vault.ErrFunds, compacts: true}
	return newStoreOn(t, m.Network, m, func(c *vault.Config) { c.SealSize = sealSize }), m
}

func (m *metered) set(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *metered) Check(use vault.Use, load vault.Load) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if load.Volumes > m.coins || use == vault.ForCompaction && !m.compacts {
		return m.short
	}
	return nil
}

func (m *metered) Store(ctx context.Context, use vault.Use, cid piece.CID, data io.ReaderAt) error {
	if paid, err := m.Paid(ctx, cid.String()); paid || err != nil {
		return err
	}
	before := func(context.Context, vault.Use, piece.CID) error { return nil }
	m.set(func() {
		if m.before != nil {
			before = m.before
		}
	})
	if err := before(ctx, use, cid); err != nil {
		return err
	}
	if err := m.Check(use, vault.Load{Volumes: 1}); err != nil {
		return err
	}
	m.set(func() { m.coins-- })
	return m.Network.Store(ctx, use, cid, data)
}

// spend gives a stopped store some coins, and runs it until they take it no further.
func (m *metered) spend(s *store, coins int64) error {
	m.set(func() { m.coins = coins })
	s.start(s.t.Context())
	defer s.stop()
	done := make(chan struct{})
	waiting, cancel := context.WithCancel(s.t.Context())
	go func() {
		defer close(done)
		_ = s.Flush(waiting) // Status says why it stopped.
	}()
	s.eventually("it has sealed all that it can", func() bool {
		status := s.Status()
		return status.Problem != nil || status.UnsealedChanges == 0
	})
	cancel()
	<-done
	return s.Status().Problem
}

// sealed returns what a recovery would give.
func (s *store) sealed() map[string][]byte {
	recovered := &store{t: s.t, config: vaulttest.Config(), network: s.network, node: s.network}
	recovered.Vault = recovered.openVault()
	defer recovered.Close()
	require.NoError(s.t, recovered.Rebuild(s.t.Context()))
	got := map[string][]byte{}
	require.NoError(s.t, recovered.View(func(tx *vault.Tx) (err error) {
		for name := range files.Range(tx, "", "") {
			if got[name], err = recovered.read(name); err != nil {
				return err
			}
		}
		return nil
	}))
	return got
}

func sameFiles(a, b map[string][]byte) bool { return maps.EqualFunc(a, b, bytes.Equal) }

func TestWhatCanBeAffordedIsSealed(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, m := newMeteredStore(t, 200_000)
		s.put("replaced", 100)
		s.put("removed", 101)
		s.flush()
		m.set(func() { m.coins = 0 })
		s.put("small", 6)
		s.remove("removed")
		affordable := maps.Clone(s.want)
		s.put("replaced", 200_001)
		s.put("last", 7)
		s.stop()

		require.ErrorIs(t, m.spend(s, 1), vault.ErrFunds)
		require.True(t, sameFiles(affordable, s.sealed()))
		require.NoError(t, m.spend(s, 2))
		require.True(t, sameFiles(s.want, s.sealed()))
	})
}

// Whatever part of the changes is sealed, a recovery gives the store as it was at one moment.
func TestAPartSealIsOneMoment(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(3, 4))
		s, m := newMeteredStore(t, 150_000)
		s.stop()
		moments, reached, parts := []map[string][]byte{{}}, 0, 0
		for turn := range 25 {
			s.Vault = s.openVault()
			for range 1 + random.IntN(6) {
				name, other := fmt.Sprint(random.IntN(12)), fmt.Sprint(random.IntN(12))
				switch kind := random.IntN(6); {
				case kind == 0:
					s.remove(name)
				case kind == 1 && s.want[other] != nil && name != other:
					require.NoError(t, s.set(name, s.want[other], func(tx *vault.Tx) []vault.Span {
						spans, _ := files.Get(tx, other)
						tx.Retain(spans)
						return spans
					}))
				default:
					s.put(name, []int{10, 1000, 80_000, 150_000}[random.IntN(4)]+len(moments))
				}
				moments = append(moments, maps.Clone(s.want))
			}
			require.NoError(t, s.Close())
			// As the payer does, it keeps scarce coins from compaction, which can begin before the flush.
			coins := []int64{0, 1, 1, 2, 1000}[random.IntN(5)]
			m.set(func() { m.compacts = coins > 2 })
			err := m.spend(s, coins)

			sealed, before := s.sealed(), reached
			for reached < len(moments) && !sameFiles(moments[reached], sealed) {
				reached++
			}
			require.Less(t, reached, len(moments), "turn %d has sealed a state that never was, or an earlier one", turn)
			if err != nil && reached > before {
				parts++
			}
		}
		require.Greater(t, parts, 3)
		require.NoError(t, m.spend(s, 1000))
		require.True(t, sameFiles(s.want, s.sealed()))
	})
}

func TestAWriteBeyondADaysBudgetIsSealedInSomeDays(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, m := newMeteredStore(t, 100_000)
		s.stop()
		s.Vault = s.openVault()
		var parts []*vault.Staged
		for range 5 {
			staged, err := s.Stage(t.Context(), "", bytes.NewReader(noise(100_000)), 0)
			require.NoError(t, err)
			parts = append(parts, staged)
		}
		require.NoError(t, s.set("large", bytes.Repeat(noise(100_000), 5), func(tx *vault.Tx) (spans []vault.Span) {
			for _, part := range parts {
				tx.Adopt(part)
				spans = append(spans, part.Spans...)
			}
			return spans
		}))
		require.NoError(t, s.Close())

		// Money that will not come by itself is not spent on volumes that no head lists.
		require.ErrorIs(t, m.spend(s, 2), vault.ErrFunds)
		require.Empty(t, s.live())

		m.short = vault.ErrBudget
		require.ErrorIs(t, m.spend(s, 2), vault.ErrBudget)
		require.ErrorIs(t, m.spend(s, 2), vault.ErrBudget)
		require.NoError(t, m.spend(s, 2))
		require.True(t, sameFiles(s.want, s.sealed()))
	})
}

// sparse leaves six volumes that are a quarter full, and whose compaction takes a rewrite.
func (s *store) sparse(m *metered) {
	m.set(func() { m.compacts = false })
	for i := range 6 {
		s.put(fmt.Sprint("kept", i), 3<<19+i)
		s.put(fmt.Sprint("dead", i), 3<<20+i)
		s.flush()
	}
	for i := range 6 {
		s.remove(fmt.Sprint("dead", i))
	}
}

func TestCompactionHoldsUpNoWrite(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	vaulttest.Bubble(t, func(t *testing.T) {
		s, m := newMeteredStore(t, 64<<20)
		s.sparse(m)
		var begun atomic.Bool
		proceed := make(chan struct{})
		m.set(func() {
			m.before = func(ctx context.Context, use vault.Use, _ piece.CID) error {
				if use == vault.ForCompaction {
					begun.Store(true)
					select {
					case <-proceed:
					case <-ctx.Done():
					}
				}
				return ctx.Err()
			}
		})
		// The money comes at the end of a seal. An idle vault would first compact what it can in a round of its own.
		s.network.Intercept(func(call string, done bool) error {
			m.set(func() { m.compacts = m.compacts || call == "MoveHead" && done })
			return nil
		})
		// The deletions are sealed with a tail that leaves no room to copy anything for nothing.
		s.put("tail", 7<<20)
		s.flush()
		require.Len(t, s.live(), 7, "compaction was too dear for that round")
		require.True(t, begun.Load())
		s.put("meanwhile", 6)
		s.remove("kept0")
		s.flush()
		require.Greater(t, s.paidMDUs(), uint64(6), "compaction is stuck")

		close(proceed)
		s.eventually("it has compacted", func() bool { return s.paidMDUs() <= 4 })
		s.requireSealed()
	})
}

func TestAPlanThatFailsIsMadeAfresh(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		for _, failure := range []error{vault.ErrFunds, errDown} {
			s, m := newMeteredStore(t, 64<<20)
			s.put("old", 300_000)
			s.flush()
			// The first plan copies the old volume, and no deal can be made for that much.
			m.set(func() {
				m.before = func(_ context.Context, _ vault.Use, cid piece.CID) error {
					if cid.Size > 100_000 {
						return failure
					}
					return nil
				}
			})
			s.put("new", 6)
			s.eventually("it is sealed", func() bool { return s.Flush(t.Context()) == nil })
			s.awaitTidy(2)
			s.requireSealed()
		}
	})
}

func TestNoWriterTakesAllTheRoom(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network), func(c *vault.Config) { c.MaxUnsealed = 1 << 20 })
		s.network.Intercept(func(string, bool) error { return errDown })
		s.writer = "greedy"
		s.put("first", 400_000)
		slow, err := s.Stage(t.Context(), s.writer, bytes.NewReader(nil), 300_000)
		require.NoError(t, err)
		require.ErrorIs(t, s.tryPut("third", noise(200_000)), vault.ErrBehind)
		s.writer = "other"
		s.put("other's", 200_000)

		// Its share comes back when a write ends, is deleted or is sealed.
		s.writer = "greedy"
		slow.Close()
		s.put("third", 200_000)
		s.remove("first")
		s.put("fourth", 500_000)
		s.network.Intercept(nil)
		s.flush()
		s.put("alone, it may have all", 1_000_000)
	})
}
