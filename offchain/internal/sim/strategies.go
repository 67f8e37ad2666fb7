package main

import (
	"context"
	"fmt"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/search"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// What a provider is taken to pay for its hardware, in unil. Traffic that comes in is free, which favours a cheat.
const (
	// diskPrice is for a shard and a month: half of what that earns.
	diskPrice = plan.MonthlyPay / 2
	// trafficPrice is for a shard that is sent: half of what a reader pays for it.
	trafficPrice = 48
)

// accounts are an operator's for one month, in unil.
type accounts struct{ coins, disk, traffic, reads float64 }

func (a accounts) profit() float64 { return a.coins - a.disk - a.traffic + a.reads }

// tryStrategy plays the market. What the operator has read counts as worth its price.
func tryStrategy(ctx context.Context, simulator search.Simulator, p plan.Plan) (accounts, error) {
	run, err := simulator.Play(ctx, p)
	if err != nil {
		return accounts{}, err
	}
	if run.Failure != nil {
		return accounts{}, fmt.Errorf("%s: %s: %s", p.Strategy, run.Failure.Check, headline(run))
	}
	months := float64(p.Epochs()) / plan.MonthEpochs
	return accounts{
		coins:   float64(run.Money.Opponent) / months,
		disk:    float64(run.Counts[plan.ShardEpochs]) * diskPrice / plan.MonthEpochs / months,
		traffic: float64(run.Counts[plan.BlobsServed]) * trafficPrice / mdu.Rows / months,
		reads:   float64(uint64(run.Counts[plan.BlobsGained])*types.DefaultParams().ReadPrice) / months,
	}, nil
}

// strategies compares them all. It fails if one beats honesty, other than by living on free allowances.
func (o *options) strategies(ctx context.Context) error {
	const months = 5
	simulator, err := o.build(ctx, o.plant)
	if err != nil {
		return err
	}
	o.printf("%-38s %8s %8s %8s %8s %8s %10s", "unil a month, for three providers",
		"coins", "disk", "traffic", "reads", "profit", "vs honest")
	var honest float64
	var better []plan.Strategy
	for _, strategy := range plan.Strategies() {
		a, err := tryStrategy(ctx, simulator, plan.Market(o.seed, strategy, months))
		if err != nil {
			return err
		}
		if strategy == plan.Honest {
			honest = a.profit()
		} else if a.profit() > honest && strategy != plan.LivesOnFree {
			better = append(better, strategy)
		}
		o.printf("%-38s %8.0f %8.0f %8.0f %8.0f %8.0f %+10.0f",
			strategy, a.coins, -a.disk, -a.traffic, a.reads, a.profit(), a.profit()-honest)
	}
	if len(better) > 0 {
		return fmt.Errorf("these pay better than honesty: %q", better)
	}
	return nil
}
