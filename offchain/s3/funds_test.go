package s3

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	files vault.Table[[]vault.Span] = 'f'

	seeds = 12

	// Every volume takes one MDU. volumeCost is its term, and volumePrice is more than that with its deposit and the
	// payer's allowance for fees.
	sealSize                = 100_000
	volumeCost, volumePrice = 8640, 116_000
	// sealPrice is more than a seal needs besides its volumes: the name's deposit, and fees.
	sealPrice = 110_000
)

// simulated is a worker's real vault and payer in a world. It runs on the clock of a synctest bubble.
type simulated struct {
	t      *testing.T
	world  *world
	dir    string
	config Config
	disk   vaulttest.Disk
	vault  *vault.Vault
	funds  funds
	// moments has the files after each acknowledged change, and reached is the last that is known to be sealed.
	moments []map[string][]byte
	reached int
}

func simulate(t *testing.T, w *world, budget uint64) *simulated {
	s := &simulated{t: t, world: w, dir: t.TempDir(), config: DefaultConfig(), disk: vaulttest.NewDisk()}
	s.moments = []map[string][]byte{{}}
	s.config.DailyBudget, s.config.SealSize = budget, sealSize
	return s
}

func (s *simulated) openVault(disk vaulttest.Disk, network vault.Network) *vault.Vault {
	config := vault.Config{SealSize: sealSize, SealAge: 5 * time.Second, MaxUnsealed: 1 << 30, MaxUnsealedAge: 1 << 62}
	config.Disk = disk
	v, err := vault.Open("store", make([]byte, 32), network, config, slog.New(slog.DiscardHandler))
	require.NoError(s.t, err)
	if v.Empty() {
		require.NoError(s.t, v.Rebuild(s.t.Context()))
	}
	return v
}

// live runs the worker while work goes on. A crash ends the context.
func (s *simulated) live(trouble int, work func(context.Context)) {
	p, err := openFunds(s.config, payer.Config{
		Path: filepath.Join(s.dir, "spending.json"), Log: slog.New(slog.DiscardHandler),
		Connect: func(context.Context) (payer.Chain, error) { return s.world, nil },
		Resumes: func(cid piece.CID) bool { return s.vault.Tracks(cid.String()) },
	})
	require.NoError(s.t, err)
	s.funds, s.vault = p, s.openVault(s.disk, worldNetwork{s.world, p})
	defer s.vault.Close()
	var jobs sync.WaitGroup
	defer jobs.Wait()
	life, crash := context.WithCancel(s.t.Context())
	defer crash()
	s.world.setWeather(trouble, crash)
	superseded, err := s.vault.Superseded(life)
	require.NoError(s.t, err)
	require.False(s.t, superseded)
	jobs.Go(func() { s.vault.Run(life) })
	jobs.Go(func() { p.Run(life) })
	work(life)
}

// rest runs the worker in calm weather until it has sent nothing for longer than its longest pause.
func (s *simulated) rest() (status vault.Status) {
	s.live(0, func(context.Context) {
		for turns, before := 0, int64(0); ; turns++ {
			_, height := s.world.seen()
			if height == before {
				break
			}
			require.Less(s.t, turns, 50, "the worker does not come to rest")
			before = height
			time.Sleep(15 * time.Second)
		}
		status = s.vault.Status()
	})
	return status
}

func (s *simulated) write(name string, size int) {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(len(s.moments))}).Read(data)
	staged, err := s.vault.Stage(s.t.Context(), "", bytes.NewReader(data), int64(size))
	require.NoError(s.t, err)
	defer staged.Close()
	require.NoError(s.t, s.vault.Update(s.t.Context(), func(tx *vault.Tx) error {
		old, _ := files.Get(tx, name)
		tx.Release(old)
		tx.Adopt(staged)
		files.Set(tx, name, staged.Spans)
		return nil
	}))
	next := maps.Clone(s.moments[len(s.moments)-1])
	next[name] = data
	s.moments = append(s.moments, next)
}

// requireRecoverable rebuilds from the deals that renew. That must give the files of one moment, and no earlier
// one than before.
func (s *simulated) requireRecoverable() {
	s.world.setWeather(0, nil)
	v := s.openVault(vaulttest.NewDisk(), keptNetwork{worldNetwork{world: s.world}})
	defer v.Close()
	got := map[string][]byte{}
	require.NoError(s.t, v.View(func(tx *vault.Tx) (err error) {
		for name, spans := range files.Range(tx, "", "") {
			reader := v.NewReader(s.t.Context(), spans)
			got[name], err = io.ReadAll(reader)
			reader.Close()
			require.NoError(s.t, err, name)
		}
		return nil
	}))
	same := func(moment map[string][]byte) bool { return maps.EqualFunc(moment, got, bytes.Equal) }
	ahead := slices.IndexFunc(s.moments[s.reached:], same)
	require.GreaterOrEqual(s.t, ahead, 0, "the sealed files are of no moment since %d", s.reached)
	s.reached += ahead
}

// nextIsCurrent reports whether the first write that is not sealed has not been replaced since.
func (s *simulated) nextIsCurrent() bool {
	last := len(s.moments) - 1
	for name, data := range s.moments[min(s.reached+1, last)] {
		old, existed := s.moments[s.reached][name]
		if !existed || !bytes.Equal(old, data) {
			return bytes.Equal(data, s.moments[last][name])
		}
	}
	return false
}

func (s *simulated) requireAllSealed(status vault.Status) {
	s.requireRecoverable()
	require.NoError(s.t, status.Problem)
	require.Zero(s.t, status.UnsealedChanges)
	require.True(s.t, maps.EqualFunc(s.moments[s.reached], s.moments[len(s.moments)-1], bytes.Equal))
	for _, d := range s.world.now().deals {
		require.False(s.t, d.Status.Live() && d.Renewal == nil, "deal %d is left over, and %s", d.Id, d.Status.Word())
	}
}

func TestWhatIsAcknowledgedAndCanBeAffordedIsSealed(t *testing.T) {
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			vaulttest.Bubble(t, func(t *testing.T) { runRandomWorker(t, seed) })
		})
	}
}

func runRandomWorker(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	w := newWorld(seed, random.Int64N(volumePrice<<random.IntN(8)))
	s := simulate(t, w, 3*volumeCost+random.Uint64N(volumeCost<<random.IntN(10)))
	for range 5 {
		s.live(3+random.IntN(10), func(life context.Context) {
			for i := 0; i < 8 && life.Err() == nil; i++ {
				s.write(fmt.Sprint(random.IntN(10)), []int{0, 6, 6, 20_000, 40_000, sealSize}[random.IntN(6)])
				time.Sleep(time.Duration(random.Int64N(int64(10 * time.Second))))
			}
		})
		s.requireRecoverable()
		switch random.IntN(4) {
		case 0:
			w.give(random.Int64N(4 * volumePrice))
		case 1:
			time.Sleep(24 * time.Hour)
		}
	}

	// Only the key's money may stop it for good.
	restForDays := func() vault.Status {
		w.now()
		status := s.rest()
		for days := 0; errors.Is(status.Problem, vault.ErrBudget); days++ {
			require.Less(t, days, 30, "the budget never suffices: %v", status.Problem)
			time.Sleep(24 * time.Hour)
			status = s.rest()
		}
		return status
	}
	status := restForDays()
	if status.UnsealedChanges > 0 {
		s.requireRecoverable()
		require.ErrorIs(t, status.Problem, vault.ErrFunds)
		end, price := w.now(), (status.UnsealedBytes/sealSize+2)*volumePrice+sealPrice
		require.Less(t, end.balance+end.renewals, price, "it could have sealed everything")
		if s.nextIsCurrent() {
			require.Less(t, end.balance+end.renewals, int64(2*volumePrice+sealPrice), "it could have sealed the next write")
		}
		require.False(t, slices.ContainsFunc(end.deals, func(d types.Deal) bool { return d.Status == types.DealPending }))
		w.give(price - end.balance - end.renewals)
		status = restForDays()
	}
	s.requireAllSealed(status)
}

func TestAnIdleWorkerKeepsWhatSealingNeeds(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		w := newWorld(0, 100*volumePrice)
		s := simulate(t, w, 1_000_000_000)
		s.live(0, func(context.Context) {
			for i := range 20 {
				s.write(fmt.Sprint(i), sealSize)
			}
		})
		s.requireAllSealed(s.rest())

		// The renewals have used up their balance, and want more than the key has.
		poor := w.now()
		poor.balance, poor.renewals = volumePrice+20_000, 0
		w.blocks = append(w.blocks, poor)
		s.rest()
		require.Positive(t, w.now().renewals)
		s.live(0, func(context.Context) { s.write("six bytes", 6) })
		s.requireAllSealed(s.rest())
	})
}

func TestAnIdleWorkerIsHealthyOnlyIfItCouldSeal(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		w := newWorld(0, 0)
		s := simulate(t, w, volumeCost*3/2)
		s.live(0, func(context.Context) {
			worker := &service{vault: s.vault, network: &network{funds: s.funds}}
			healthAfter := func(wait time.Duration) error {
				time.Sleep(wait)
				return worker.Health()
			}
			require.ErrorIs(t, healthAfter(5*time.Second), vault.ErrFunds)
			w.give(10 * (volumePrice + sealPrice))
			require.NoError(t, healthAfter(5*time.Second))
			s.write("six bytes", 6)
			require.ErrorIs(t, healthAfter(time.Minute), vault.ErrBudget)
			require.Zero(t, s.vault.Status().UnsealedChanges)
		})
	})
}

func TestACrashLeavesNoMoneyLocked(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		// The money and the budget are enough for one volume at a time.
		w := newWorld(0, volumePrice+sealPrice+10_000)
		s := simulate(t, w, volumeCost*3/2)
		pending := func(d types.Deal) bool { return d.Status == types.DealPending }
		for range 3 {
			s.live(0, func(context.Context) {
				s.write("six bytes", 6)
				for before := len(w.latest().deals); len(w.latest().deals) == before; time.Sleep(100 * time.Millisecond) {
					require.Less(t, s.vault.Status().UnsealedAge, 5*time.Minute, "%v", s.vault.Status().Problem)
				}
			})
			require.True(t, slices.ContainsFunc(w.now().deals, pending))
		}
		s.requireAllSealed(s.rest())
	})
}
