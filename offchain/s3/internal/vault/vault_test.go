package vault_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func TestRandomChangesSurviveRebuilds(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		random, network := rand.New(rand.NewPCG(1, 2)), new(vaulttest.Network)
		small := func(c *vault.Config) { c.SealSize = 1 << 20 }
		s := newStore(t, network, small)
		for range 12 {
			for range 40 {
				name, other := fmt.Sprint(random.IntN(30)), fmt.Sprint(random.IntN(30))
				switch source := s.want[other]; random.IntN(4) {
				case 0:
					s.remove(name)
				case 1:
					if len(source) > 0 && name != other {
						from := random.IntN(len(source))
						require.NoError(t, s.set(name, source[from:], func(tx *vault.Tx) []vault.Span {
							spans, _ := files.Get(tx, other)
							spans = vault.Slice(spans, int64(from), int64(len(source)-from))
							tx.Retain(spans)
							return spans
						}))
					}
				default:
					s.put(name, []int{0, 1, 65_535, 65_536, 65_537, 262_144, 300_000}[random.IntN(7)])
				}
			}
			// Each lot of changes is made on a rebuilt vault.
			s.flush()
			s.stop()
			want := s.want
			s = newStore(t, network, small)
			s.want = want
			s.requireFiles(want)
		}
		for name := range s.want {
			s.remove(name)
		}
		s.requireSealed()
		s.eventually("only the head is left", func() bool { return s.paidMDUs() == 1 })
	})
}

func TestALargeIndexIsSealedInRuns(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		const numbers vault.Table[string] = 'n'
		change := func(from, end int, value string) {
			require.NoError(t, s.Update(t.Context(), func(tx *vault.Tx) error {
				for i := from; i < end; i++ {
					if value == "" {
						numbers.Delete(tx, fmt.Sprint(i))
					} else {
						numbers.Set(tx, fmt.Sprint(i), fmt.Sprintf("%s%x%x%x%x%x%x", value, rand.Uint64(), rand.Uint64(), rand.Uint64(), rand.Uint64(), rand.Uint64(), rand.Uint64()))
					}
				}
				return nil
			}))
			s.flush()
		}
		change(0, 100_000, "a")
		change(0, 100, "")
		change(50, 60, "b")
		head, err := s.network.Head(t.Context())
		require.NoError(t, err)
		volumes, _ := s.network.Volumes()
		require.Less(t, len(volumes[head.CID]), 10_000, "a small change writes little")

		// A rebuilt vault has to know of the removals too, when it writes their run again.
		for _, value := range []string{"c", "d"} {
			s.stop()
			s = newStore(t, s.network)
			change(55, 56, value)
		}
		require.NoError(t, s.View(func(tx *vault.Tx) error {
			require.Equal(t, 100_000-90, numbers.Count(tx, ""))
			for key, want := range map[string]string{"54": "b", "55": "d", "100": "a"} {
				got, _ := numbers.Get(tx, key)
				require.Equal(t, want, got[:1])
			}
			return nil
		}))
	})
}

// TestInterruptedAtEveryStep ends the vault before and after each call that one round makes.
func TestInterruptedAtEveryStep(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	vaulttest.Bubble(t, func(t *testing.T) {
		for step, reached := int64(1), true; reached; step++ {
			s := newStore(t, new(vaulttest.Network))
			s.put("old", 200_000)
			s.put("kept", 100)
			s.flush()
			s.stop()
			sealed := maps.Clone(s.want)
			s.start(t.Context())
			s.remove("old")
			for i := range 3 {
				s.put(fmt.Sprint("new", i), 700_000+i)
			}
			s.stop()

			var calls atomic.Int64
			life, die := context.WithCancel(t.Context())
			s.network.Intercept(func(string, bool) error {
				if calls.Add(1) == step {
					die()
				}
				return life.Err()
			})
			s.config.SealSize = 1 << 20
			s.start(life)
			s.eventually("it has died or finished", func() bool {
				_, made := s.network.Volumes()
				return life.Err() != nil || made == 3 && s.paidMDUs() == 2
			})
			reached = life.Err() != nil
			s.stop()
			die()
			s.network.Intercept(nil)

			// What is on the network is the state before or the one after.
			got := s.sealed()
			require.True(t, sameFiles(got, sealed) || sameFiles(got, s.want), "step %d", step)
			s.start(t.Context())
			s.requireFiles(s.want)
			s.flush()
			s.eventually("no deal is left over", func() bool { return s.paidMDUs() <= 2 })
			s.requireSealed()
			_, made := s.network.Volumes()
			require.LessOrEqual(t, made, 4, "step %d: the full volume is paid for once", step)
			spool, err := s.config.Disk.List(dir + "/spool")
			require.NoError(t, err)
			require.Empty(t, spool)
			s.stop()
			require.True(t, reached || step > 10)
		}
	})
}

func TestASecondVaultIsFencedOff(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		first := newStore(t, new(vaulttest.Network))
		first.put("shared", 1000)
		first.flush()
		second, idle := newStore(t, first.network), newStore(t, first.network)
		second.want = maps.Clone(first.want)
		first.put("lost", 2000)
		second.put("won", 3000)
		second.flush()

		require.ErrorIs(t, first.Flush(t.Context()), vault.ErrFenced)
		require.ErrorIs(t, first.tryPut("more", noise(1)), vault.ErrFenced)
		got, err := first.read("lost")
		require.NoError(t, err)
		require.Len(t, got, 2000)
		for s, want := range map[*store]bool{first: false, second: false, idle: true} {
			superseded, err := s.Superseded(t.Context())
			require.NoError(t, err)
			require.Equal(t, want, superseded)
		}
		second.requireSealed()
	})
}

func TestSealingStartsAgainIfANewVolumeLosesItsDeal(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		for _, name := range []string{"before there is a name", "after"} {
			var lost atomic.Bool
			s.network.Intercept(func(call string, done bool) error {
				if call == "MoveHead" && !done && !lost.Swap(true) {
					live, _ := s.network.Volumes()
					for cid := range live {
						if !slices.Contains(s.network.Renewing(), cid) {
							s.network.Lose(cid)
						}
					}
				}
				return nil
			})
			s.put(name, 100)
			s.flush()
			require.True(t, lost.Load())
			s.requireSealed()
		}
	})
}

func TestCompactionAndReaders(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network), func(c *vault.Config) { c.SealSize = 32 << 20 })
		for i := range 64 {
			s.put(fmt.Sprint(i), 2<<20+i)
			// Sealing below SealSize fixes the volumes. In so small a store, where they are cut decides what waste is worth a round.
			if i%15 == 14 || i == 63 {
				s.flush()
			}
		}
		s.put("several extents", 70<<20)
		s.flush()
		deleted, done := s.open("1")
		want := s.want["1"]
		for i := range 64 {
			if i%4 != 0 {
				s.remove(fmt.Sprint(i))
			}
		}
		s.flush()
		s.eventually("the waste is gone", func() bool { return float64(s.paidMDUs()*mdu.UserBytes) < 1.4*(104<<20) })
		got, err := io.ReadAll(deleted)
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, got), "a reader outlasts deletion and compaction")
		done()
		s.requireSealed()
	})
}

func TestLimits(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network), func(c *vault.Config) { c.MaxUnsealed = 1 << 20 })
		s.network.Intercept(func(string, bool) error { return errDown })
		require.ErrorIs(t, s.tryPut("huge", noise(2<<20)), vault.ErrTooLarge)
		_, err := s.Stage(t.Context(), "", bytes.NewReader(noise(2<<20)), 0)
		require.ErrorIs(t, err, vault.ErrTooLarge)
		s.put("a", 600_000)
		require.ErrorIs(t, s.Flush(t.Context()), errDown)
		err = s.tryPut("b", noise(600_000))
		require.ErrorIs(t, err, vault.ErrBehind)
		require.ErrorContains(t, err, errDown.Error())
		require.InDelta(t, 600_000, s.Status().UnsealedBytes, 1000)

		for edit, want := range map[*vault.Config]error{
			{MaxUnsealed: 1 << 20, MaxUnsealedAge: time.Nanosecond}:               vault.ErrBehind,
			{MaxUnsealed: 1 << 20, MaxUnsealedAge: time.Hour, MinFree: 1<<62 - 1}: vault.ErrNoSpace,
		} {
			s.stop()
			edit.Disk = s.config.Disk
			s.config = *edit
			s.start(t.Context())
			require.ErrorIs(t, s.tryPut("b", noise(1)), want)
			require.ErrorIs(t, s.Status().Refusal, want)
			s.requireFiles(s.want)
		}

		s.stop()
		s.network.Intercept(nil)
		s.config = vault.Config{
			SealSize: 1 << 30, SealAge: time.Hour, MaxUnsealed: 1 << 20, MaxUnsealedAge: time.Hour, Patience: time.Minute,
			Disk: s.config.Disk,
		}
		s.start(t.Context())
		s.put("b", 600_001) // It waits for room.
		s.requireSealed()
	})
}

func TestNothingIsInTheClearAndTamperingShows(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		require.NoError(t, s.tryPut("a telling name", bytes.Repeat([]byte("telling content"), 10_000)))
		s.flush()
		s.stop()
		volumes, _ := s.network.Volumes()
		require.Len(t, volumes, 1)
		for _, data := range volumes {
			require.NotContains(t, string(data), "telling")
			// These are in the content, the run, the summary, its id and its length.
			for _, at := range []int{len(vault.Magic), 100_000, 150_000 + 3*16 + len(vault.Magic) + 1, len(data) - 40, len(data) - 10, len(data) - 1, len(data) - 4} {
				data[at] ^= 1
				v, err := vault.Open(dir, secret, s.network, vaulttest.Config(), slog.New(slog.DiscardHandler))
				require.NoError(t, err)
				if err = v.Rebuild(t.Context()); err == nil {
					_, err = (&store{Vault: v, t: t}).read("a telling name")
				}
				require.ErrorIs(t, err, vault.ErrDamaged, "byte %d", at)
				require.NoError(t, v.Close())
				data[at] ^= 1
			}
		}
		_, err := vault.Open(dir, noise(32), s.network, s.config, slog.New(slog.DiscardHandler))
		require.ErrorContains(t, err, "another key")
	})
}

func TestLossesHoldUpNothingElse(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		s.put("sealed", 1000)
		s.flush()
		head, err := s.network.Head(t.Context())
		require.NoError(t, err)
		s.network.Lose(head.CID)
		s.eventually("the loss is known", func() bool { return s.Status().LostVolumes == 1 })

		s.put("spooled", 100_000)
		require.NoError(t, s.config.Disk.RemoveAll(dir+"/spool"))
		require.NoError(t, s.config.Disk.MkdirAll(dir+"/spool", 0o700))
		s.put("sound", 100_001)
		s.flush()
		s.stop()
		rebuilt := newStore(t, s.network)
		for name, want := range map[string]error{"sealed": vault.ErrUnreadable, "spooled": vault.ErrDamaged, "sound": nil} {
			_, err := rebuilt.read(name)
			require.ErrorIs(t, err, want, name)
		}
	})
}

func TestTinyExtentsAreNotCopiedAtEverySeal(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		s := newStore(t, new(vaulttest.Network))
		// They are more than two changes move into a volume.
		var staged [1100]*vault.Staged
		for i := range staged {
			var err error
			staged[i], err = s.Stage(t.Context(), "", strings.NewReader("x"), 1)
			require.NoError(t, err)
		}
		require.NoError(t, s.set("tiny", bytes.Repeat([]byte("x"), len(staged)), func(tx *vault.Tx) (spans []vault.Span) {
			for _, one := range staged {
				tx.Adopt(one)
				spans = append(spans, one.Spans...)
			}
			return spans
		}))
		s.flush()
		readsOfASeal := func() int {
			calls := s.watch(nil)
			s.put("more", 10)
			s.flush()
			return len(calls.of("Read"))
		}
		require.NotZero(t, readsOfASeal(), "so few are copied")
		require.NoError(t, s.MultiplyExtents(64))
		require.Zero(t, readsOfASeal())
		require.Zero(t, readsOfASeal())
		s.requireSealed()
	})
}
