package vault_test

import (
	"context"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// pass moves the bubble's clock on, and returns once the vault has done all that is due by then.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// calls has the times at which a network was called.
type calls struct {
	mu    sync.Mutex
	times map[string][]time.Time
}

// watch starts a record of the calls, all of which fail if there is a failure.
func (s *store) watch(failure error) *calls {
	c := &calls{times: map[string][]time.Time{}}
	s.network.Intercept(func(call string, done bool) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !done {
			c.times[call] = append(c.times[call], time.Now())
		}
		return failure
	})
	return c
}

func (c *calls) of(call string) []time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.times[call])
}

// pauses returns the seconds between the calls of one kind.
func (c *calls) pauses(call string) (seconds []float64) {
	times := c.of(call)
	for i := 1; i < len(times); i++ {
		seconds = append(seconds, times[i].Sub(times[i-1]).Seconds())
	}
	return seconds
}

// changes counts the deals that were made, the moves of the name, and the releases.
func (c *calls) changes() [3]int {
	return [3]int{len(c.of("Store")), len(c.of("MoveHead")), len(c.of("Release"))}
}

func TestSealingStartsAtSealAgeOrSealSize(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network), func(c *vault.Config) { c.SealSize, c.SealAge = 100_000, time.Minute })
		calls := s.watch(nil)
		pass(10 * time.Second)
		s.put("first", 10)
		pass(59 * time.Second)
		s.put("second", 20)
		require.Equal(t, 59*time.Second, s.Status().UnsealedAge)
		require.Zero(t, calls.changes())
		pass(time.Second + 100*time.Millisecond)
		require.Zero(t, s.Status().UnsealedChanges)
		require.Len(t, calls.of("Store"), 1, "the writes share a deal")

		s.put("nearly enough", 99_000)
		pass(10 * time.Second)
		require.NotZero(t, s.Status().UnsealedChanges)
		s.put("enough", 1000)
		pass(100 * time.Millisecond)
		require.Zero(t, s.Status().UnsealedChanges)

		s.put("wanted", 30)
		began := time.Now()
		s.flush()
		require.Zero(t, time.Since(began), "a flush waits for no timer")
		s.requireSealed()
	})
}

func TestASmallSealReplacesTheLastAndAnIdleVaultOnlyReads(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		s.put("first", 10)
		s.flush()
		calls := s.watch(nil)
		for _, name := range []string{"a", "b", "c"} {
			s.put(name, 10)
			s.flush()
			require.Len(t, s.live(), 1)
		}
		require.Equal(t, [3]int{3, 3, 3}, calls.changes())

		calls = s.watch(nil)
		pass(10 * time.Minute)
		require.Zero(t, calls.changes())
		require.Equal(t, []float64{2}, slices.Compact(calls.pauses("Head")))
	})
}

func TestAnOutageIsRetriedAndHoldsWritersBack(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		const patience = 20 * time.Second
		s := newStore(t, new(vaulttest.Network), func(c *vault.Config) {
			c.SealAge, c.MaxUnsealedAge, c.Patience = time.Second, time.Minute, patience
		})
		synctest.Wait()
		calls := s.watch(errDown)
		s.put("first", 10)
		pass(time.Minute)
		require.Equal(t, []float64{0.25, 0.5, 1, 2, 4, 8, 10}, slices.Compact(calls.pauses("Head")))
		require.ErrorIs(t, s.Status().Problem, errDown)
		s.put("just in time", 20)

		pass(time.Second)
		began := time.Now()
		err := s.tryPut("refused", noise(30))
		require.ErrorIs(t, err, vault.ErrBehind)
		require.ErrorContains(t, err, errDown.Error())
		require.Equal(t, patience, time.Since(began))
		s.requireFiles(s.want)

		time.AfterFunc(5*time.Second, func() { s.network.Intercept(nil) })
		s.put("waits for the outage to end", 40)
		synctest.Wait()
		require.NoError(t, s.Status().Problem)
		s.requireSealed()
	})
}

func TestEachNewPlanGetsTwiceTheTries(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, m := newMeteredStore(t, 100_000)
		var (
			last  piece.CID
			tries []int
		)
		refuse := func(_ context.Context, _ vault.Use, head piece.CID) error {
			m.set(func() {
				if head != last {
					last, tries = head, append(tries, 0)
				}
				tries[len(tries)-1]++
			})
			return errDown
		}
		m.set(func() { m.before = refuse })
		s.put("a", 10)
		require.ErrorIs(t, s.Flush(t.Context()), errDown)
		pass(5 * time.Minute)
		m.set(func() { m.before = nil })
		require.Equal(t, []int{2, 4, 8, 16}, tries[:4])
		pass(10 * time.Second)
		require.Zero(t, s.Status().UnsealedChanges)
	})
}

func TestWritesWaitForMoney(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, m := newMeteredStore(t, 100_000)
		m.set(func() { m.coins = 0 })
		require.ErrorIs(t, s.CheckFunds(), vault.ErrFunds)
		calls := s.watch(nil)
		s.put("a", 10)
		require.ErrorIs(t, s.Flush(t.Context()), vault.ErrFunds)
		pass(time.Hour)
		require.Zero(t, calls.changes())
		require.NoError(t, s.Status().Refusal)

		m.set(func() { m.coins = 1 })
		pass(10 * time.Second)
		require.Equal(t, vault.Status{}, s.Status())
		require.True(t, sameFiles(s.want, s.sealed()))
	})
}

func TestShutdownDoesNotWaitForProviders(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s, m := newMeteredStore(t, 100_000)
		hang := func(ctx context.Context, _ vault.Use, _ piece.CID) error {
			<-ctx.Done()
			return ctx.Err()
		}
		m.set(func() { m.before = hang })
		s.put("a", 100_000)
		waiting, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		require.ErrorIs(t, s.Flush(waiting), context.DeadlineExceeded)
		began := time.Now()
		s.stop()
		require.Zero(t, time.Since(began))
		require.Empty(t, s.live())

		m.before = nil
		s.start(t.Context())
		s.requireSealed()
	})
}

// Here that is the vault that started first, so its age gives the other no claim.
func TestTheVaultThatSealsFirstWins(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		first := newStore(t, new(vaulttest.Network))
		first.put("shared", 1000)
		first.flush()
		second := newStore(t, first.network)
		second.put("acknowledged", 10)
		first.put("won", 20)
		first.flush()
		pass(2 * time.Second)
		require.ErrorIs(t, second.Status().Refusal, vault.ErrFenced)
		_, err := second.read("shared")
		require.ErrorIs(t, err, vault.ErrUnreadable, "the winner has cancelled the old head")

		calls := first.watch(nil)
		second.stop()
		second.start(t.Context())
		pass(time.Minute)
		require.ErrorIs(t, second.Status().Refusal, vault.ErrFenced)
		require.NotZero(t, second.Status().UnsealedChanges)
		require.Zero(t, calls.changes())
		first.requireSealed()
	})
}

// The other tests have a disk in memory.
func TestOnTheMachinesDisk(t *testing.T) {
	folder, config := t.TempDir(), vaulttest.Config()
	config.Disk = nil
	open := func() (*vault.Vault, error) {
		return vault.Open(folder, secret, new(vaulttest.Network), config, slog.New(slog.DiscardHandler))
	}
	v, err := open()
	require.NoError(t, err)
	require.NoError(t, v.Rebuild(t.Context()))
	s := &store{Vault: v, t: t, want: map[string][]byte{}}
	s.put("a", 300_000)
	spool, err := os.ReadDir(filepath.Join(folder, "spool"))
	require.NoError(t, err)
	require.Len(t, spool, 1)
	info, err := spool[0].Info()
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode())
	require.NoError(t, v.Close())

	config.MinFree = 1<<62 - 1
	s.Vault, err = open()
	require.NoError(t, err)
	defer s.Close()
	s.requireFiles(s.want)
	_, err = s.Stage(t.Context(), "", io.MultiReader(), 1)
	require.ErrorIs(t, err, vault.ErrNoSpace)
}
