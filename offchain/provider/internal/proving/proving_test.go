package proving

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	self        = "self"
	blockTime   = time.Second
	epochBlocks = 100
	// Each epoch's proof is due between these of its blocks.
	opens, closes = 20, 70
)

var (
	errDown = errors.New("it is down")
	seed    = Seed{1}
	// stored is the content of every shard. As its blobs are nearly empty, it is quick to encode.
	stored = sync.OnceValues(func() (*mdu.MDU, *shard.Buffer) {
		m, b := new(mdu.MDU), new(shard.Buffer)
		if err := m.Encode(msm.New(), []byte("a small file")); err != nil {
			panic(err)
		}
		header, _ := m.Header.MarshalBinary()
		*b = shard.Buffer(slices.Concat(m.Shards[0].Bytes(), header))
		return m, b
	})
)

// world is a chain that makes a block each simulated second and judges proofs as the module does, with the disks and
// peers of one provider. Tests change it only while all goroutines are blocked.
type world struct {
	t       *testing.T
	genesis time.Time
	params  types.Params

	mu         sync.Mutex
	samples    []types.Sample
	commitment []byte
	record     types.Provider
	demands    []types.Demand
	// swept is each epoch's sweep, if any, and order the shards as they were read whole.
	swept   []types.SweptShard
	order   []disks.Shard
	serving bool
	// proved has the height of each accepted proof.
	proved  []int64
	problem string

	nodeErr, sendErr, healErr error
	// readErrs are by MDU. A read that is to fail with disks.ErrAway hangs first.
	readErrs                     map[uint64]error
	sends, reads, heals, settled int
}

func simulate(t *testing.T, test func(*testing.T, *world)) {
	// The prover's tables must not belong to a bubble.
	stored()
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, genesis: time.Now(), params: types.DefaultParams(), readErrs: map[uint64]error{}}
		w.params.BlockTime, w.params.EpochBlocks, w.params.DemandBlocks = blockTime, epochBlocks, 80
		w.samples = []types.Sample{{DealId: 1}, {DealId: 1, Row: 1}, {DealId: 1, Mdu: 1}}
		test(t, w)
	})
}

func (w *world) config() Config {
	report := func(problem string) bool {
		w.locked(func() { w.problem = problem })
		return true
	}
	return Config{
		Provider: self, Chain: w, Sender: w, Disks: w, Healer: w, Committer: msm.New(), Report: report,
		Log: slog.New(slog.DiscardHandler), SweepDir: w.t.TempDir(),
		Serving: func() (serving bool) {
			w.locked(func() { serving = w.serving })
			return serving
		},
	}
}

func (w *world) run(loop func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { loop(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	w.t.Cleanup(stop)
	return stop
}

func (w *world) prove(seed Seed) (stop func()) {
	return w.run(NewProver(w.config(), seed, func() { w.locked(func() { w.settled++ }) }).Run)
}

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) height() int64 { return int64(time.Since(w.genesis) / blockTime) }

// reach lets time pass until the middle of a block. Between calls a test may read the world without its mutex,
// which is taken here to order those reads before the writes to come.
func (w *world) reach(height int64) {
	w.locked(func() {})
	w.AwaitHeight(w.t.Context(), height)
	time.Sleep(blockTime / 2)
	synctest.Wait()
}

func (w *world) Params() *types.Params             { return &w.params }
func (w *world) KnownHeight(context.Context) int64 { return w.height() }

func (w *world) AwaitHeight(ctx context.Context, height int64) bool {
	return retry.Pause(ctx, time.Until(w.genesis.Add(time.Duration(height)*blockTime)))
}

func (w *world) ReadRecord(context.Context) (*types.Provider, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return new(w.record), nil
}

// open needs the mutex.
func (w *world) open() *types.Challenge {
	start := w.height() / epochBlocks * epochBlocks
	epoch := types.Epoch(start/epochBlocks + 1)
	if w.record.LastProofEpoch == epoch || w.height() > start+closes {
		return nil
	}
	weight, point := kzg.Scalar{31: 3}, kzg.Scalar{31: byte(epoch)}
	challenge := &types.Challenge{
		Epoch: epoch, OpenHeight: start + opens, DeadlineHeight: start + closes, Samples: w.samples,
		Weight: weight[:], Point: point[:], SecretCommitment: w.commitment,
	}
	if w.swept != nil {
		challenge.Sweep = &types.SweepChallenge{Point: point[:], Shards: uint64(len(w.swept))}
	}
	return challenge
}

func (w *world) Sweep(context.Context, types.Epoch, uint64) ([]types.SweptShard, error) {
	return w.swept, nil
}

func (w *world) Challenge(context.Context) (*types.QueryChallengeResponse, int64, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	end := (w.height()/epochBlocks + 1) * epochBlocks
	return &types.QueryChallengeResponse{Challenge: w.open(), Height: w.height(), NextDeadlineHeight: end + closes}, end, w.nodeErr
}

func target(row uint32) possession.Target {
	m, _ := stored()
	return possession.Target{Root: m.Header.Roots().Commitments, Row: int(row)}
}

func (w *world) SendProof(_ context.Context, msg *types.MsgSubmitProof) (*chain.Result, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sends++
	challenge := w.open()
	if w.sendErr != nil || challenge == nil {
		return nil, cmp.Or(w.sendErr, error(types.ErrNoChallenge))
	}
	assert.Equal(w.t, challenge.Epoch, msg.Epoch)
	assert.Len(w.t, msg.Evidence, len(challenge.Samples))
	if len(challenge.Samples) > 0 {
		var samples []possession.Sample
		for i, evidence := range msg.Evidence {
			sample, err := possession.MDUSample(target(challenge.Samples[i].Row), evidence)
			assert.NoError(w.t, err)
			samples = append(samples, sample)
		}
		weight, point := kzg.Scalar(challenge.Weight), kzg.Scalar(challenge.Point)
		assert.NoError(w.t, possession.Verify(samples, weight, point, kzg.Scalar(msg.Value), kzg.Proof(msg.Proof)))
		if w.commitment != nil {
			assert.Equal(w.t, w.commitment, types.Secret(msg.Secret).Commitment(self))
		}
		w.commitment = msg.NextSecretCommitment
	}
	w.record.LastProofEpoch, w.proved = msg.Epoch, append(w.proved, w.height())
	return &chain.Result{Height: w.height()}, nil
}

func (w *world) listDemands(context.Context) ([]types.Demand, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.demands), w.nodeErr
}

func (w *world) SendAnswer(_ context.Context, msg *types.MsgAnswerDemand, bond uint64) (*chain.Result, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.IndexFunc(w.demands, func(d types.Demand) bool { return d.Sender == msg.Sender })
	_, err := possession.VerifyDisclosure(target(w.demands[i].Row), msg.Disclosure)
	assert.NoError(w.t, err)
	assert.Equal(w.t, w.demands[i].Bond, bond)
	w.demands = slices.Delete(w.demands, i, i+1)
	return &chain.Result{Height: w.height()}, nil
}

func (w *world) Read(ctx context.Context, id disks.Shard, p []byte, offset int) (err error) {
	w.locked(func() {
		w.reads, err = w.reads+1, w.readErrs[id.MDU]
		if len(p) == len(shard.Buffer{}) {
			w.order = append(w.order, id)
		}
	})
	if errors.Is(err, disks.ErrAway) {
		<-ctx.Done()
	}
	clear(p)
	if _, b := stored(); err == nil {
		copy(p, b[offset:])
	}
	return err
}

func (w *world) HealNow(ctx context.Context, _ disks.Shard, b *shard.Buffer, _ error) (err error) {
	w.locked(func() { w.heals, err = w.heals+1, w.healErr })
	if errors.Is(err, context.Canceled) {
		<-ctx.Done()
	}
	if _, whole := stored(); err == nil {
		*b = *whole
	}
	return err
}

func TestEachProofIsReadyEarlyAndSentWhenDue(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.prove(seed)
		w.reach(0)
		reads := w.reads
		require.Equal(t, 2+len(w.samples), reads, "each shard's header, and each sampled blob")
		w.reach(2*epochBlocks - 1)
		require.Equal(t, []int64{opens, epochBlocks + opens}, w.proved)
		require.Equal(t, []int{2 * reads, 2, 2}, []int{w.reads, w.sends, w.settled})
	})
}

func TestFailedProofIsSentAgainUntilItsDeadline(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.sendErr = errDown
		w.prove(seed)
		w.reach(closes - 1)
		require.Contains(t, w.problem, "storage proof")
		require.InDelta(t, 15, w.sends, 5, "it backs off, and then closes in on the deadline")
		w.locked(func() { w.sendErr = nil })
		w.reach(closes)
		require.Equal(t, []int64{closes}, w.proved)
		require.Equal(t, 2+len(w.samples), w.reads, "the proof was made once")
		require.Empty(t, w.problem)
	})
}

func TestSamplesThatCannotBeReadComeFromPeers(t *testing.T) {
	for _, readErr := range []error{pack.ErrCorrupt, disks.ErrAway} {
		simulate(t, func(t *testing.T, w *world) {
			w.readErrs[1], w.healErr = readErr, errDown
			w.prove(seed)
			w.reach(opens / 2)
			require.NotEmpty(t, w.problem)
			w.locked(func() { w.healErr = nil })
			w.reach(closes)
			require.Len(t, w.proved, 1)
			require.Equal(t, 3+w.heals, w.reads, "the sound shard is read once")
		})
	}
}

func TestHealingThatHangsCostsOneEpoch(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.readErrs[1], w.healErr = pack.ErrCorrupt, context.Canceled
		w.prove(seed)
		w.reach(closes + 1)
		require.NotEmpty(t, w.problem)
		w.locked(func() { w.healErr = nil })
		w.reach(2*epochBlocks - 1)
		require.Equal(t, []int64{epochBlocks + opens}, w.proved)
	})
}

func TestSecretOutlivesRestartsAndIdleEpochs(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		stop := w.prove(seed)
		w.reach(opens)
		stop()
		w.reach(3 * epochBlocks)
		w.prove(seed)
		w.reach(4*epochBlocks - 1)
		require.Equal(t, []int64{opens, 3*epochBlocks + opens}, w.proved)
	})
}

func TestLostSeedCostsOneProof(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.commitment = new(Seed{2}).secret(0).Commitment(self)
		w.prove(seed)
		w.reach(closes + 1)
		require.Contains(t, w.problem, "storage proof")
		require.Zero(t, w.sends+w.reads)
		// A miss clears the commitment.
		w.locked(func() { w.commitment = nil })
		w.reach(2*epochBlocks - 1)
		require.Equal(t, []int64{epochBlocks + opens}, w.proved)
		require.Empty(t, w.problem)
	})
}

func TestRollCallIsAnsweredAfterAnOutage(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.samples, w.nodeErr = nil, errDown
		w.prove(seed)
		w.reach(opens + 9)
		w.locked(func() { w.nodeErr = nil })
		w.reach(closes)
		require.Equal(t, []int64{opens + 10}, w.proved)
		require.Zero(t, w.reads)
	})
}

func TestMalformedChallengeIsNotAnswered(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.samples[2].Row = mdu.Rows
		w.prove(seed)
		w.reach(closes)
		require.Zero(t, w.sends)
		require.NotEmpty(t, w.problem)
	})
}

func TestDemandIsTriedUntilItsShardIsHealed(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		root := target(0).Root
		w.demands = []types.Demand{{Sender: "a", Bond: 7, CommitmentsRoot: root[:]}, {Sender: "b", Mdu: 1, Row: 1, CommitmentsRoot: root[:]}}
		w.readErrs[1], w.healErr = pack.ErrCorrupt, errDown
		w.run(NewAnswerer(w.config(), w.listDemands).Run)
		w.reach(0)
		require.Len(t, w.demands, 1)
		require.Equal(t, "it cannot answer a demand", w.problem)
		w.locked(func() { w.healErr = nil })
		w.reach(int64(w.params.DemandBlocks) / looksPerDeadline)
		require.Empty(t, w.demands)
		require.Empty(t, w.problem)
	})
}

// The clock is simulated. The first hundred demands take a minute to fail.
func TestDemandsThatFailGoToTheBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const failing = 100
		var (
			mu       sync.Mutex
			tries    = map[types.DealID]int{}
			answered time.Time
		)
		round := func(failed failedDemands, count int) failedDemands {
			var demands []types.Demand
			for i := range count {
				demands = append(demands, types.Demand{DealId: types.DealID(i), Deadline: int64(i)})
			}
			return answerInOrder(demands, failed, maxDemandPause, func(d *types.Demand) error {
				if d.DealId == failing {
					answered = time.Now()
					return nil
				}
				time.Sleep(time.Minute)
				mu.Lock()
				defer mu.Unlock()
				tries[d.DealId]++
				return errors.New("the shard is lost")
			})
		}
		failed := round(nil, failing)
		began := time.Now()
		failed = round(failed, failing+1)
		require.Equal(t, began, answered)
		require.LessOrEqual(t, time.Since(began), 2*time.Minute)
		require.Len(t, failed, failing)

		for range failing / answersAtOnce {
			failed = round(failed, failing)
		}
		for deal := range types.DealID(failing) {
			require.Greater(t, tries[deal], 1, "each is tried again")
		}
		require.Empty(t, round(failed, 0))
	})
}

func TestSeedIsKeptAndAMalformedOneIsNamed(t *testing.T) {
	home := t.TempDir()
	first, err := LoadSeed(home)
	require.NoError(t, err)
	again, err := LoadSeed(home)
	require.NoError(t, err)
	require.NotZero(t, first)
	require.Equal(t, first, again)
	require.NoError(t, os.WriteFile(filepath.Join(home, SeedFile), []byte("abc"), 0o600))
	_, err = LoadSeed(home)
	require.ErrorContains(t, err, "provider.seed is not 64 hexadecimal digits")
}
