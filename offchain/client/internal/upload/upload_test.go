package upload

import (
	"bytes"
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func slotsOf(faults []fault.Fault) (slots []int) {
	for _, f := range faults {
		slots = append(slots, f.Slot)
	}
	return slots
}

func TestEachShardIsSentOnce(t *testing.T) {
	inWorld(t, twoMDUs, func(t *testing.T, w *world) {
		result, took := w.succeed(false)
		require.Equal(t, mdu.Slots, result.Deal.Attested())
		require.Empty(t, result.Faults)
		require.EqualValues(t, 2*mdu.Slots, w.shards.Load())
		require.Equal(t, w.file.cid.Size, w.progress)
		require.LessOrEqual(t, took, 4*blockTime)
	})
}

// The file has more MDUs than there are frames, so one that the hung provider kept would show.
func TestADeadAndAHungProviderHoldNobodyUp(t *testing.T) {
	inWorld(t, large, func(t *testing.T, w *world) {
		w.meddle = func(r request) error {
			switch {
			case r.on(2):
				return errDead
			case r.on(7) && r.method == "PutShard":
				return r.stall()
			}
			return nil
		}
		result, took := w.succeed(false)
		require.Equal(t, 10, result.Deal.Attested())
		require.Equal(t, []int{2, 7}, slotsOf(result.Faults))
		require.Equal(t, providerOf(2), result.Faults[0].Provider)
		require.ErrorIs(t, result.Faults[0].Err, errDead)
		require.ErrorIs(t, result.Faults[1].Err, transfer.ErrSlow)
		require.Less(t, took, timeout/2)
	})
}

func TestTooManyDeadProvidersAreNamedAndTheUploadResumes(t *testing.T) {
	for _, dead := range [][]mdu.Slot{{0, 4, 11}, {1, 2, 3, 8, 9}} {
		inWorld(t, tiny, func(t *testing.T, w *world) {
			w.kill(dead...)
			_, took, err := w.try()
			require.ErrorIs(t, err, fault.ErrUnavailable)
			for _, slot := range dead {
				require.ErrorContains(t, err, providerOf(int(slot))+" ")
			}
			require.Greater(t, took, timeout)
			require.Less(t, took, 2*timeout)

			w.kill()
			w.succeed(true)
			require.EqualValues(t, mdu.Slots, w.shards.Load())
		})
	}
}

func TestAFailingProviderIsTriedLessAndLessOften(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		var tries []time.Time
		began := time.Now()
		w.meddle = func(r request) error {
			if r.on(1) && r.method == "Held" {
				tries = append(tries, time.Now())
			}
			if r.on(1, 5, 9) && time.Since(began) < 7*time.Second {
				return errDead
			}
			return nil
		}
		result, _ := w.succeed(false)
		require.Empty(t, result.Faults)
		var pauses []int64
		for i := range len(tries) - 1 {
			pauses = append(pauses, tries[i+1].Sub(tries[i]).Milliseconds())
		}
		require.Equal(t, []int64{100, 200, 400, 800, 1600, 2000, 2000}, pauses)
	})
}

func TestASlowProviderIsWaitedForOnlySoLong(t *testing.T) {
	for delay, left := range map[time.Duration][]int{3 * time.Second: nil, 15 * time.Second: {3}} {
		inWorld(t, tiny, func(t *testing.T, w *world) {
			w.meddle = func(r request) error {
				if r.on(3) && r.method == "PutShard" {
					return r.take(delay)
				}
				return nil
			}
			result, took := w.succeed(false)
			require.Equal(t, left, slotsOf(result.Faults))
			require.Less(t, took, timeout/2)
		})
	}
}

func TestDeadProvidersAreReplaced(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		w.change(func() { w.spares = []string{"a", "b", "c", "d", "e"} })
		w.kill(0, 1, 2, 8, 9)
		result, took := w.succeed(false)
		require.Empty(t, result.Faults)
		require.Less(t, took, timeout/2)
	})
}

func TestProvidersThatDoNotAttestAreReplaced(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		w.change(func() {
			w.spares, w.unattesting = []string{"a", "b"}, []string{providerOf(0), providerOf(1), providerOf(2)}
		})
		result, _ := w.succeed(false)
		require.Equal(t, []int{2}, slotsOf(result.Faults))
		require.ErrorIs(t, result.Faults[0].Err, errNotAttested)
	})
}

func TestNobodyIsReplacedWhileNoProviderWorks(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		w.change(func() { w.spares = []string{"a"} })
		w.meddle = func(request) error { return errDead }
		_, _, err := w.try()
		require.ErrorIs(t, err, fault.ErrUnavailable)
		require.Len(t, w.spares, 1)
	})
}

func TestASlotThatTheChainIsAboutToMoveIsWaitedFor(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		w.kill(0, 1, 2)
		w.change(func() { w.deal.Slots[1].Deadline = 45 })
		w.after(45*blockTime, func() { w.deal.Slots[1] = types.Slot{Provider: "newcomer"} })
		result, _ := w.succeed(false)
		require.Equal(t, []int{0, 2}, slotsOf(result.Faults))
	})
}

func TestPrivateEndpointsFailAtOnce(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		w.meddle = func(request) error { return transfer.ErrPrivateAddress }
		_, took, err := w.try()
		require.ErrorIs(t, err, transfer.ErrPrivateAddress)
		require.LessOrEqual(t, took, 2*blockTime)
	})
}

func TestAnInterruptedUploadStopsAtOnceAndResumes(t *testing.T) {
	inWorld(t, twoMDUs, func(t *testing.T, w *world) {
		w.meddle = func(r request) error {
			if r.MDU == 1 {
				return r.stall()
			}
			return nil
		}
		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(5*blockTime, interrupt)
		_, took, err := w.run(ctx, w.job(false))
		require.ErrorIs(t, err, context.Canceled)
		require.Equal(t, 5*blockTime, took)
		require.EqualValues(t, mdu.UserBytes, w.progress)

		w.kill()
		w.succeed(true)
		require.EqualValues(t, 2*mdu.Slots, w.shards.Load())
	})
}

func TestAnUploadThatGetsNoDealStops(t *testing.T) {
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.delegate()
		u := Start(t.Context(), w.env, w.job(false))
		synctest.Wait()
		u.Stop()
		require.Zero(t, w.shards.Load())
	})
}

func TestADealThatEndsMeanwhile(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		w.meddle = request.stall
		w.after(3*blockTime, func() { w.deal.Status = types.DealCancelled })
		_, took, err := w.try()
		require.ErrorIs(t, err, types.ErrDealStatus)
		require.ErrorContains(t, err, "is cancelled")
		require.LessOrEqual(t, took, 4*blockTime)
	})
}

func TestAnOutageOfTheNode(t *testing.T) {
	t.Run("is outlasted", func(t *testing.T) {
		inWorld(t, tiny, func(t *testing.T, w *world) {
			w.after(blockTime/2, func() { w.down = true })
			w.after(chainview.NodeOutage-blockTime, func() { w.down = false })
			result, _ := w.succeed(false)
			require.Empty(t, result.Faults)
		})
	})
	t.Run("but not for ever", func(t *testing.T) {
		inWorld(t, tiny, func(t *testing.T, w *world) {
			w.after(blockTime/2, func() { w.down = true })
			_, took, err := w.try()
			require.ErrorIs(t, err, chain.ErrUnreachable)
			require.InDelta(t, chainview.NodeOutage, took, float64(2*blockTime))
		})
	})
	t.Run("a halted chain is not the providers' fault", func(t *testing.T) {
		inWorld(t, tiny, func(t *testing.T, w *world) {
			w.after(3*blockTime/2, func() { w.halted = true })
			_, _, err := w.try()
			require.ErrorContains(t, err, "no block from node the-node for 1m6s")
		})
	})
}

// Shards come in time for each deadline only if the one before has put it off.
func TestASlowUploadPutsItsDeadlineOff(t *testing.T) {
	inWorld(t, speckled, func(t *testing.T, w *world) {
		w.change(func() { w.params.ActivationBlocks, w.deal.ActivationDeadline, w.deal.GraceHeight = 40, 41, 41 })
		w.meddle = func(r request) error {
			if r.method == "PutShard" {
				return r.take(25 * blockTime)
			}
			return nil
		}
		_, took := w.succeed(false)
		require.Greater(t, took, 75*blockTime)
	})
}

func TestWidening(t *testing.T) {
	inWorld(t, tiny, func(t *testing.T, w *world) {
		narrow, _ := w.succeed(false)
		cost := narrow.Deal.WideningCost(widest, 0)
		w.order.Slots, w.order.MaxPrice = widest, types.Coin(cost.SubRaw(1))
		_, _, err := w.run(t.Context(), w.job(true))
		require.ErrorIs(t, err, types.ErrPriceTooHigh)

		w.order.MaxPrice = types.Coin(cost)
		wide, _ := w.succeed(true)
		require.True(t, wide.Widened && wide.Widening.Equal(cost))
		require.Equal(t, widest, wide.Deal.Attested())
		require.EqualValues(t, widest, w.shards.Load())
	})
}

func TestWrongBytesAreNeverCommitted(t *testing.T) {
	edited := func(w *world) []byte {
		data := slices.Clone(w.file.data)
		data[20]++
		return data
	}
	t.Run("a source that changes after it was hashed", func(t *testing.T) {
		inWorld(t, tiny, func(t *testing.T, w *world) {
			source := bytes.NewReader(w.file.data)
			w.source = source
			job := w.job(false)
			_, err := job.Source.Sum(t.Context(), func(uint64) {})
			require.NoError(t, err)
			source.Reset(edited(w))
			_, _, err = w.run(t.Context(), job)
			require.ErrorIs(t, err, encode.ErrSourceChanged)
			require.Empty(t, w.roots)
		})
	})
	for name, source := range map[string]func() *file{"a wrong CID": tiny, "a wrong CID, delegated": speckled} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, source, func(t *testing.T, w *world) {
				w.delegate()
				w.source = bytes.NewReader(edited(w))
				_, _, err := w.try()
				require.ErrorIs(t, err, mdu.ErrWrongCID)
				require.Empty(t, w.roots)
				require.Zero(t, w.shards.Load())
			})
		})
	}
}

func TestCheckSpeed(t *testing.T) {
	// The deal's shards are 36 MiB, and the chain waits 100 s for them.
	for name, test := range map[string]struct {
		// rate is each provider's, in bytes a second.
		rate, answering int
		want            error
		most            time.Duration
	}{
		"fast":         {1 << 20, 12, nil, time.Second},
		"slow":         {16 << 10, 12, ErrTooSlow, probeTime},
		"not measured": {16 << 10, 7, nil, probeTime},
	} {
		inWorld(t, speckled, func(t *testing.T, w *world) {
			w.params.ActivationBlocks, w.params.EpochBlocks = 50, 5
			w.meddle = func(r request) error {
				if !slices.ContainsFunc(w.deal.Slots[:test.answering], func(s types.Slot) bool { return s.Provider == r.provider }) {
					return errDead
				}
				return r.take(time.Duration(r.MDU) * time.Second / time.Duration(test.rate))
			}
			w.change(func() { w.halted = true })
			began := time.Now()
			require.ErrorIs(t, CheckSpeed(t.Context(), w.env, w.job(false)), test.want, name)
			require.LessOrEqual(t, time.Since(began), test.most, name)
		})
	}
}
