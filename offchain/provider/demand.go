package provider

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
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

// answerDemands puts each blob that is demanded on chain.
func (p *provider) answerDemands(ctx context.Context) {
	var failed failedDemands
	for {
		demands, err := chain.All(ctx, p.chain, func(ctx context.Context, page *query.PageRequest) ([]types.Demand, *query.PageResponse, error) {
			response, err := p.chain.Nilstore().Demands(ctx, &types.QueryDemandsRequest{Address: p.address, Pagination: page})
			return response.GetDemands(), response.GetPagination(), err
		})
		// The survey reports a node that is down.
		if err == nil {
			failed = p.answerAll(ctx, demands, failed)
		}
		// The chain's parameters may not be known yet, or may change.
		for since := time.Now(); time.Since(since) < p.demandPause(); {
			if !retry.Pause(ctx, min(p.demandPause(), time.Second)) {
				return
			}
		}
	}
}

func (p *provider) demandPause() time.Duration {
	params := p.params.Load()
	return min(max(time.Duration(min(params.DemandBlocks, 1<<20))*params.BlockTime/looksPerDeadline, minRound), maxDemandPause)
}

// answerAll returns the demands that it has not been able to answer.
func (p *provider) answerAll(ctx context.Context, demands []types.Demand, failed failedDemands) failedDemands {
	failed = answerInOrder(demands, failed, p.demandPause(), func(demand *types.Demand) error {
		err := p.answerDemand(ctx, demand)
		if err == nil || ctx.Err() != nil {
			return nil
		}
		p.metrics.demandFailures.Inc()
		p.log.Error("cannot answer a demand", "deal", demand.DealId, "slot", demand.Slot, "mdu", demand.Mdu,
			"deadline_height", demand.Deadline, "err", err)
		return err
	})
	problem := ""
	if len(failed) > 0 {
		problem = "it cannot answer a demand"
	}
	p.health.set(topicDemand, problem)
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

func (p *provider) answerDemand(ctx context.Context, demand *types.Demand) error {
	disclosure, err := p.disclose(ctx, demand)
	if err != nil {
		return err
	}
	price, err := p.signer.GasPrice(ctx)
	if err != nil {
		return err
	}
	// A bond goes to the key that pays the fee. Without one that covers it, the reserve must be spared.
	if math.NewIntFromUint64(demand.Bond).LT((funds{price: price.Amount}).fee(blobGas)) {
		spent, err := p.afford(ctx, blobGas)
		if err != nil {
			return err
		}
		defer spent()
	}
	result, err := p.signer.Send(ctx, &types.MsgAnswerDemand{
		Provider: p.address, DealId: demand.DealId, Slot: demand.Slot, Sender: demand.Sender, Disclosure: disclosure, Payee: p.signer.KeyAddress(),
	})
	if err != nil {
		return err
	}
	p.metrics.demandsAnswered.Inc()
	p.log.Info("answered a demand", "deal", demand.DealId, "slot", demand.Slot, "mdu", demand.Mdu, "height", result.Height)
	return nil
}

// disclose reads the blob, and heals its shard from peers if it must.
func (p *provider) disclose(ctx context.Context, demand *types.Demand) ([]byte, error) {
	target, err := demand.Target()
	if err != nil {
		return nil, fmt.Errorf("the node sent a malformed demand: %w", err)
	}
	id, b := disks.NewSlot(demand.DealId, demand.Slot).Shard(demand.Mdu), newBuffer()
	defer b.release()
	reading, cancel := p.inHaste(ctx)
	defer cancel()
	if err := p.disks.Read(reading, id, b[:], 0); err != nil {
		if err := p.healSample(ctx, id, b, err); err != nil {
			return nil, err
		}
	}
	var header mdu.Header
	if err := header.UnmarshalBinary(b.header()); err != nil {
		return nil, err
	}
	return possession.Disclose(p.committer, &header, target.Row, target.Slot, &b.shard()[target.Row])
}
