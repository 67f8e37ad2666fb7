package altda

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const plenty = 100_000_000

// rig is a real server, with its payer and its store, in a world.
type rig struct {
	*world
	t       *testing.T
	home    string
	config  Config
	service *service
	stop    func()
}

// simulate runs a test in a bubble. The test changes the settings as it likes, and then calls start.
func simulate(t *testing.T, balance int64, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{world: newWorld(balance), t: t, home: t.TempDir(), config: DefaultConfig(), stop: func() {}}
		r.config.SealAge = worker.Duration(time.Minute)
		t.Cleanup(func() { r.stop() })
		test(t, r)
	})
}

// start stops the server first, if it is running.
func (r *rig) start() {
	r.stop()
	ctx, cancel := context.WithCancel(r.t.Context())
	log := slog.New(slog.DiscardHandler)
	s := newService(r.config, &Reader{r.world, worldValidators{r.world}, worldProviders{r.world}}, log)
	var err error
	s.writer, err = openWriter(ctx, r.home, r.config, s.reader, r.world, log)
	require.NoError(r.t, err)
	s.monitor = health.NewMonitor(log)
	var running sync.WaitGroup
	running.Go(func() { _ = s.Run(ctx) }) // It returns only nil.
	r.service, r.stop = s, sync.OnceFunc(func() {
		cancel()
		running.Wait()
		require.NoError(r.t, s.writer.close())
	})
	synctest.Wait()
}

// pass moves the clock on, and returns once the server has done all that is due by then.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) call(ctx context.Context, method, path, body string) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	r.service.ServeHTTP(answer, httptest.NewRequestWithContext(ctx, method, path, strings.NewReader(body)))
	return answer
}

func (r *rig) put(payload string) Commitment {
	r.t.Helper()
	answer := r.call(r.t.Context(), "POST", "/put", payload)
	require.Equal(r.t, http.StatusOK, answer.Code, answer.Body)
	c, err := ParseCommitment(answer.Body.Bytes())
	require.NoError(r.t, err)
	return c
}

func (r *rig) requireRefused(payload string, status int, reason string) {
	r.t.Helper()
	answer := r.call(r.t.Context(), "POST", "/put", payload)
	require.Equal(r.t, status, answer.Code, answer.Body)
	require.Contains(r.t, answer.Body.String(), reason)
}

func (r *rig) get(c Commitment) (status int, payload string) {
	answer := r.call(r.t.Context(), "GET", "/get/"+c.String(), "")
	return answer.Code, answer.Body.String()
}

// requirePaid counts the payloads and the deals that the chain has taken money for.
func (r *rig) requirePaid(payloads, deals int) {
	r.t.Helper()
	var got [2]int
	r.locked(func() { got = [2]int{len(r.candidates), len(r.deals)} })
	require.Equal(r.t, [2]int{payloads, deals}, got)
}

// requireInDeals lists all the payloads that providers have.
func (r *rig) requireInDeals(want ...string) {
	r.t.Helper()
	var got []string
	r.locked(func() {
		for _, payload := range r.recorded {
			got = append(got, string(payload))
		}
	})
	require.ElementsMatch(r.t, want, got)
}

func (r *rig) loseStore() {
	r.stop()
	require.NoError(r.t, os.RemoveAll(filepath.Join(r.home, r.config.Store)))
}

func TestPayloadsShareADealAndOutliveTheirRetention(t *testing.T) {
	simulate(t, plenty, func(t *testing.T, r *rig) {
		r.start()
		first := r.put("first")
		r.put("second")
		pass(time.Minute - submitTime - time.Second)
		r.requirePaid(2, 0)
		pass(time.Second)
		r.requireInDeals("first", "second")

		pass(retention)
		r.requirePaid(2, 1)
		status, payload := r.get(first)
		require.Equal(t, http.StatusOK, status)
		require.Equal(t, "first", payload)
		require.NoError(t, r.service.Health())
		r.locked(func() { require.EqualValues(t, termCost, r.renewals) })
		marks, err := r.service.writer.queue.Keys([]byte(markPrefix), nil, 1)
		require.NoError(t, err)
		require.Empty(t, marks)

		r.locked(func() { r.providersDown = true })
		status, _ = r.get(first)
		require.Equal(t, http.StatusServiceUnavailable, status, "a rollup would take a 404 for good")
	})
}

func TestAPayloadWaitsForAQuarterOfItsRetentionAtMost(t *testing.T) {
	simulate(t, plenty, func(_ *testing.T, r *rig) {
		r.config.SealAge = worker.Duration(24 * time.Hour)
		r.start()
		r.put("batch")
		pass(retention/4 - time.Second)
		r.requireInDeals()
		pass(time.Second)
		r.requireInDeals("batch")
	})
}

func TestABatcherThatTimesOutPaysOnce(t *testing.T) {
	simulate(t, plenty, func(t *testing.T, r *rig) {
		r.start()
		began := time.Now()
		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.Equal(t, http.StatusServiceUnavailable, r.call(impatient, "POST", "/put", "batch").Code)
		r.put("batch")
		require.Equal(t, submitTime, time.Since(began))
		r.requirePaid(1, 0)
	})
}

func TestItWaitsForItsNode(t *testing.T) {
	simulate(t, plenty, func(t *testing.T, r *rig) {
		r.nodeDown = true
		r.start()
		pass(time.Minute)
		require.ErrorContains(t, r.service.Health(), "has not heard from its node")
		r.requireRefused("early", http.StatusServiceUnavailable, "")
		r.locked(func() { r.nodeDown = false })
		pass(lookInterval)
		require.NoError(t, r.service.Health())
		c := r.put("batch")

		r.locked(func() { r.nodeDown = true })
		pass(5 * time.Minute)
		status, payload := r.get(c)
		require.Equal(t, http.StatusOK, status, "what is in the queue needs no node")
		require.Equal(t, "batch", payload)
		r.locked(func() { r.nodeDown = false })
		pass(time.Minute)
		r.requireInDeals("batch")
		r.requirePaid(1, 1)
	})
}

func TestAnOutageOfProvidersIsRetriedAndInTimeStopsPuts(t *testing.T) {
	simulate(t, plenty, func(t *testing.T, r *rig) {
		r.providersDown = true
		r.start()
		r.put("first")
		pass(retention/2 - time.Minute)
		var pauses []float64
		r.locked(func() {
			for i := 1; i < len(r.puts); i++ {
				pauses = append(pauses, r.puts[i].Sub(r.puts[i-1]).Seconds())
			}
		})
		require.Equal(t, []float64{1, 2, 4, 8, 16, 32, 60}, slices.Compact(pauses))
		require.ErrorContains(t, r.service.Health(), "cannot move its payloads")
		r.requirePaid(1, 1)
		r.put("second")

		pass(time.Minute)
		r.requireRefused("third", http.StatusServiceUnavailable, "half of their retention")
		r.locked(func() { r.providersDown = false })
		pass(time.Minute)
		r.requireInDeals("first", "second")
		r.requirePaid(2, 2)
		require.NoError(t, r.service.Health())
		r.put("third")
	})
}

func TestAPayloadIsRefusedUnlessItsDealCanBePaidFor(t *testing.T) {
	const price = payloadFee + payloadDeposit + termCost + dealDeposit
	simulate(t, price-1, func(t *testing.T, r *rig) {
		r.start()
		require.ErrorContains(t, r.service.Health(), "too little money")
		r.requireRefused("batch", http.StatusServiceUnavailable, "its key server cannot pay")
		r.requirePaid(0, 0)

		r.locked(func() { r.balance++ })
		r.put("batch")
		r.requireRefused("another", http.StatusServiceUnavailable, "cannot pay")
		pass(time.Minute)
		r.requireInDeals("batch")
		r.locked(func() { require.Zero(t, r.balance) })
	})
}

func TestTheBudgetStopsPutsUntilTheNextDay(t *testing.T) {
	simulate(t, plenty, func(t *testing.T, r *rig) {
		r.config.DailyBudget = payloadFee + 3*termCost
		r.submitErr = availability.ErrUnpaid
		r.start()
		r.requireRefused("unpaid, so it takes none of the budget", http.StatusServiceUnavailable, "not paid for")
		r.locked(func() { r.submitErr = nil })
		r.put("today's")
		r.start()
		r.requireRefused("tomorrow's", http.StatusTooManyRequests, "daily-budget")
		require.ErrorContains(t, r.service.Health(), "daily-budget")
		pass(time.Minute)
		r.requireInDeals("today's")

		r.stop()
		pass(24 * time.Hour)
		r.start()
		r.put("tomorrow's")
	})
}

func TestAFullQueueStopsPuts(t *testing.T) {
	simulate(t, plenty, func(_ *testing.T, r *rig) {
		r.config.MaxQueue = 8 << 10
		r.start()
		r.put("first")
		r.put("second")
		r.requireRefused("third", http.StatusServiceUnavailable, "max-queue")
		pass(time.Minute)
		r.put("third")
	})
}

func TestALostStoreIsFilledFromTheValidators(t *testing.T) {
	simulate(t, plenty, func(_ *testing.T, r *rig) {
		r.start()
		r.put("in a deal")
		pass(time.Minute)
		r.put("in the queue")
		r.loseStore()
		r.validatorsDown = true
		r.start()
		pass(5 * time.Minute)
		r.requireInDeals("in a deal")

		r.locked(func() { r.validatorsDown = false })
		pass(recoveryInterval)
		r.requireInDeals("in a deal", "in the queue")
		r.requirePaid(2, 2)
	})
}

// The server has lost all but its key, so it cannot tell that its node is behind.
func TestANodeThatIsBehindOnlyDelaysRecovery(t *testing.T) {
	for name, ahead := range map[string]int64{"before the payload": -1, "while it is pending": 1} {
		t.Run(name, func(t *testing.T) {
			simulate(t, plenty, func(t *testing.T, r *rig) {
				r.start()
				pass(time.Minute)
				submitted := r.height()
				r.put("batch")
				r.loseStore()
				require.NoError(t, os.Remove(filepath.Join(r.home, Name+"-spending.json")))
				r.nodeAt = submitted + ahead
				r.start()
				pass(5 * time.Minute)
				r.requireInDeals()

				r.locked(func() { r.nodeAt = 0 })
				pass(recoveryInterval)
				r.requireInDeals("batch")
			})
		})
	}
}

func TestAPayloadWhoseAnswerWasLostGetsItsDeal(t *testing.T) {
	simulate(t, plenty, func(_ *testing.T, r *rig) {
		r.submitErr = errDown
		r.start()
		r.requireRefused("batch", http.StatusServiceUnavailable, errDown.Error())
		pass(recoveryInterval)
		r.requireInDeals("batch")
	})
}

func TestShutdownWaitsForNothingAndLosesNothing(t *testing.T) {
	simulate(t, plenty, func(t *testing.T, r *rig) {
		r.providersHang = true
		r.start()
		r.put("being stored")
		pass(2 * time.Minute)
		status := make(chan int)
		go func() { status <- r.call(t.Context(), "POST", "/put", "being submitted").Code }()
		pass(time.Second)

		began := time.Now()
		r.stop()
		require.Equal(t, http.StatusServiceUnavailable, <-status)
		require.Zero(t, time.Since(began))
		r.requirePaid(2, 1)
		require.Equal(t, types.DealPending, r.deals[0].Status)

		r.providersHang = false
		r.start()
		pass(recoveryInterval)
		r.requireInDeals("being stored", "being submitted")
		r.requirePaid(2, 2)
	})
}
