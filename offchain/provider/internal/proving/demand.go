package proving

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// answersAtOnce bounds the answers that are being made or wait for a block.
	answersAtOnce = 4
	// looksPerDeadline is how often the provider looks for demands in the time that it has for one.
	looksPerDeadline = 8
	// maxDemandPause bounds the time between two looks.
	maxDemandPause = 30 * time.Second
)

// Answerer answers demands.
type Answerer struct {
	Config
	list               func(context.Context) ([]types.Demand, error)
	answered, failures prometheus.Counter
}

// NewAnswerer returns an Answerer for the demands that list finds open.
func NewAnswerer(config Config, list func(context.Context) ([]types.Demand, error)) *Answerer {
	m := config.Metrics
	return &Answerer{
		Config: config, list: list,
		answered: m.Counter("demands_answered_total", "Blobs put on chain on demand."),
		failures: m.Counter("demand_failures_total",
			"Failed attempts to answer a demand. It is tried again until its slot is lost."),
	}
}

// Run puts each blob that is demanded on chain, until ctx ends.
func (a *Answerer) Run(ctx context.Context) {
	var failed failedDemands
	for {
		demands, err := a.list(ctx)
		// The survey reports a node that is down.
		if err == nil {
			failed = a.answerAll(ctx, demands, failed)
		}
		// The chain's parameters may not be known yet, or may change.
		for since := time.Now(); time.Since(since) < a.demandPause(); {
			if !retry.Pause(ctx, min(a.demandPause(), time.Second)) {
				return
			}
		}
	}
}

func (a *Answerer) demandPause() time.Duration {
	params := a.Chain.Params()
	allowed := time.Duration(min(params.DemandBlocks, 1<<20)) * params.BlockTime
	return min(max(allowed/looksPerDeadline, minRound), maxDemandPause)
}

// answerAll returns the demands that it has not been able to answer.
func (a *Answerer) answerAll(ctx context.Context, demands []types.Demand, failed failedDemands) failedDemands {
	failed = answerInOrder(demands, failed, a.demandPause(), func(demand *types.Demand) error {
		err := a.answerDemand(ctx, demand)
		if err == nil || ctx.Err() != nil {
			return nil
		}
		a.failures.Inc()
		a.Log.Error("cannot answer a demand", "deal", demand.DealId, "slot", demand.Slot, "mdu", demand.Mdu,
			"deadline_height", demand.Deadline, "err", err)
		return err
	})
	problem := ""
	if len(failed) > 0 {
		problem = "it cannot answer a demand"
	}
	a.Report(problem)
	return failed
}

type demandID struct {
	deal   types.DealID
	slot   uint32
	sender string
}

func idOfDemand(d *types.Demand) demandID { return demandID{d.DealId, d.Slot, d.Sender} }

// failedDemands has the time of each one's last failure.
type failedDemands map[demandID]time.Time

// answerInOrder starts with the demands that have lapsed, whose slots are being refilled, and goes on
// by deadline. Those that have failed before come last, and are started only for as long as patience,
// so that they cannot keep new ones from being seen.
func answerInOrder(
	demands []types.Demand, before failedDemands, patience time.Duration, answer func(*types.Demand) error,
) failedDemands {
	slices.SortFunc(demands, func(a, b types.Demand) int {
		return cmp.Or(before[idOfDemand(&a)].Compare(before[idOfDemand(&b)]), cmp.Compare(a.Deadline, b.Deadline))
	})
	var group errgroup.Group
	group.SetLimit(answersAtOnce)
	var retriesEnd time.Time
	failedAt := make([]time.Time, len(demands))
	for i := range demands {
		failedAt[i] = before[idOfDemand(&demands[i])]
		if failedAt[i].IsZero() || i == 0 {
			retriesEnd = time.Now().Add(patience)
		} else if time.Now().After(retriesEnd) {
			continue
		}
		group.Go(func() error {
			failedAt[i] = time.Time{}
			if answer(&demands[i]) != nil {
				failedAt[i] = time.Now()
			}
			return nil
		})
	}
	_ = group.Wait()
	failed := failedDemands{}
	for i, at := range failedAt {
		if !at.IsZero() {
			failed[idOfDemand(&demands[i])] = at
		}
	}
	return failed
}

func (a *Answerer) answerDemand(ctx context.Context, demand *types.Demand) error {
	disclosure, err := a.disclose(ctx, demand)
	if err != nil {
		return err
	}
	msg := &types.MsgAnswerDemand{
		Provider: a.Provider, DealId: demand.DealId, Slot: demand.Slot, Sender: demand.Sender, Disclosure: disclosure,
	}
	result, err := a.Sender.SendAnswer(ctx, msg, demand.Bond)
	if err != nil {
		return err
	}
	a.answered.Inc()
	a.Log.Info("answered a demand", "deal", demand.DealId, "slot", demand.Slot, "mdu", demand.Mdu,
		"height", result.Height)
	return nil
}

// disclose reads the blob, and heals its shard from peers if it must.
func (a *Answerer) disclose(ctx context.Context, demand *types.Demand) ([]byte, error) {
	target, err := demand.Target()
	if err != nil {
		return nil, fmt.Errorf("the node sent a malformed demand: %w", err)
	}
	id, b := disks.NewSlot(demand.DealId, demand.Slot).Shard(demand.Mdu), shard.NewBuffer()
	defer b.Release()
	reading, cancel := context.WithTimeout(ctx, shard.DiskPatience(a.Chain.Params()))
	defer cancel()
	if err := a.Disks.Read(reading, id, b[:], 0); err != nil {
		if err := a.Healer.HealNow(ctx, id, b, err); err != nil {
			return nil, err
		}
	}
	var header mdu.Header
	if err := header.UnmarshalBinary(b.Header()); err != nil {
		return nil, err
	}
	return possession.Disclose(a.Committer, &header, target.Row, target.Slot, &b.Shard()[target.Row])
}
