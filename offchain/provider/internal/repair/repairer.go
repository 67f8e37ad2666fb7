package repair

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A search for damage waits while maxHealing deals are being healed, or maxFailing cannot be.
const (
	maxHealing = 32
	maxFailing = 4096
)

// roomInterval paces the looks of a search for damage that waits.
const roomInterval = 100 * time.Millisecond

// maxAttestations bounds the attestations that are waiting for a block.
const maxAttestations = 32

// Why a shard was rebuilt.
const (
	causeFill      = "fill"
	causeDamage    = "damage"
	causeChallenge = "challenge"
)

// Chain is what repair reads of the chain, as a chainview.View has it.
type Chain interface {
	Params() *types.Params
	KnownHeight(ctx context.Context) int64
	Deal(ctx context.Context, id types.DealID, minHeight int64) (*chainview.Deal, error)
	EachHolding(ctx context.Context, filter types.QueryHoldingsRequest, visit func(types.Holding) bool) (int64, error)
}

// Sender sends attestations, unless their fees are needed for proofs.
type Sender interface {
	SendOptional(ctx context.Context, msg sdk.Msg, gas uint64) (*chain.Result, error)
}

// Disks is what repair needs of a disks.Set.
type Disks interface {
	Read(ctx context.Context, id disks.Shard, p []byte, offset int) error
	List(ctx context.Context, id disks.Slot) ([]uint64, error)
	Put(ctx context.Context, id disks.Shard, value []byte, height int64) error
	Claim(id disks.Slot, height int64) error
	Floor() int64
	EachLost(visit func(disks.Extent) (settled bool, err error)) error
}

// Config describes a Repairer.
type Config struct {
	// Provider is the provider's address.
	Provider string
	// Delay is how long an owner's upload may pause before the slot is filled from peers.
	Delay time.Duration
	// MaxRepairs is the most shards being rebuilt at once.
	MaxRepairs int

	Chain   Chain
	Sender  Sender
	Disks   Disks
	Network Network
	Metrics metrics.Registry
	Log     *slog.Logger
}

// Repairer has one task for each deal in which the provider has a slot to fill or a shard to heal. It is safe for
// concurrent use.
type Repairer struct {
	Config
	counters counters
	// scrubSoon starts the Scrubber's next pass.
	scrubSoon wake.Signal

	queue  queue
	places *semaphore.Weighted
	// These take turns by owner.
	retries, attestations *throttle.Turns

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	byDeal map[types.DealID]*task
	// segments has the history deals that are being rebuilt, each with a channel that is closed at the end.
	segments map[types.DealID]chan struct{}
}

type counters struct {
	rebuilt            *prometheus.CounterVec
	attested, failures prometheus.Counter
}

// New returns a Repairer that is ready for work. The caller calls Stop.
func New(config Config) *Repairer {
	r := &Repairer{
		Config: config, scrubSoon: wake.New(), places: semaphore.NewWeighted(int64(config.MaxRepairs)),
		retries: throttle.NewTurns(max(config.MaxRepairs/2, 1)), attestations: throttle.NewTurns(maxAttestations),
		byDeal: map[types.DealID]*task{}, segments: map[types.DealID]chan struct{}{},
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	m := config.Metrics
	r.counters = counters{
		rebuilt:  m.Counters("shards_rebuilt_total", "Shards fetched from peers, by cause.", "cause"),
		attested: m.Counter("slots_attested_total", "Slots attested."),
		failures: m.Counter("repair_failures_total", "Failed attempts to rebuild a shard or attest a slot."),
	}
	for _, cause := range []string{causeFill, causeDamage, causeChallenge} {
		r.counters.rebuilt.WithLabelValues(cause)
	}
	m.GaugeFunc("shards_missing", "Shards lacking from slots that are being filled.", func() float64 {
		missing, _ := r.backlog()
		return float64(missing)
	})
	m.GaugeFunc("shards_damaged", "Shards found damaged and not yet healed.", func() float64 {
		_, damaged := r.backlog()
		return float64(damaged)
	})
	return r
}

// ScrubSoon starts the next search for damage without waiting for its interval.
func (r *Repairer) ScrubSoon() { r.scrubSoon.Send() }

// Stop ends every task, and lets no more start.
func (r *Repairer) Stop() {
	r.locked(r.cancel)
	r.running.Wait()
}

func (r *Repairer) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

// get returns the deal's task, which it starts if need be. The caller holds the mutex.
func (r *Repairer) get(deal types.DealID, height int64) *task {
	t := r.byDeal[deal]
	if t == nil {
		t = &task{
			Repairer: r, deal: deal, wake: wake.New(), created: time.Now(), interrupt: func() {},
			missing: make(map[uint32]*shardSet), damaged: make(map[uint32]*shardSet),
		}
		if r.ctx.Err() == nil {
			r.byDeal[deal] = t
			r.running.Go(func() { t.run(r.ctx) })
		}
		t.height = height
	}
	return t
}

// Assigned notes that the deal had a slot to fill at that height.
func (r *Repairer) Assigned(deal types.DealID, height int64) {
	r.locked(func() { r.get(deal, height) })
}

// Uploaded notes a shard that its owner has just delivered. Repair gives way, as the owner's
// upload costs an eighth of the traffic.
func (r *Repairer) Uploaded(id disks.Shard, height int64) {
	r.locked(func() {
		t := r.get(id.Deal, height)
		t.height, t.lastUpload = max(t.height, height), time.Now()
		t.stored(id)
		t.interrupt()
		t.wake.Send()
	})
}

// Damaged notes a shard that could not be read.
func (r *Repairer) Damaged(id disks.Shard) {
	r.locked(func() {
		t := r.get(id.Deal, 0)
		if t.damaged[id.Index] == nil {
			t.damaged[id.Index] = new(shardSet)
		}
		if !t.damaged[id.Index].has(id.MDU) {
			t.damaged[id.Index].add(id.MDU)
			t.wake.Send()
		}
	})
}

// damagedInTurn is Damaged for a caller that may find a whole disk's worth. It waits until few deals
// are being healed, so that memory does not grow with the damage.
func (r *Repairer) damagedInTurn(ctx context.Context, id disks.Shard) error {
	for !r.hasRoomFor(id.Deal) {
		if !retry.Pause(ctx, roomInterval) {
			return ctx.Err()
		}
	}
	r.Damaged(id)
	return nil
}

func (r *Repairer) hasRoomFor(deal types.DealID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byDeal[deal] != nil {
		return true
	}
	healing, failing := 0, 0
	for _, t := range r.byDeal {
		if len(t.damaged) > 0 && t.failures == 0 {
			healing++
		} else if len(t.damaged) > 0 {
			failing++
		}
	}
	return healing < max(maxHealing, 2*r.MaxRepairs) && failing < maxFailing
}

// background runs work that stop waits for, unless it is too late for that.
func (r *Repairer) background(work func(context.Context)) {
	r.locked(func() {
		if r.ctx.Err() == nil {
			r.running.Go(func() { work(r.ctx) })
		}
	})
}

// backlog counts the shards that are still to be filled and to be healed.
func (r *Repairer) backlog() (missing, damaged uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range r.byDeal {
		for _, set := range t.missing {
			missing += set.size
		}
		for _, set := range t.damaged {
			damaged += set.size
		}
	}
	return missing, damaged
}

// fillTime is about the least time that the chain gives a provider to fill a slot.
func (r *Repairer) fillTime() time.Duration {
	params := r.Chain.Params()
	return time.Duration(min(params.FillBlocks, 1<<20)) * params.BlockTime
}
