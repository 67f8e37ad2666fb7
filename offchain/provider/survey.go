package provider

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/repairgauges"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/offchain/provider/internal/refusing"
	"github.com/nilchain/nilchain/offchain/provider/internal/repair"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// surveyInterval paces the one query that an idle provider repeats.
	surveyInterval = 2 * time.Second
	// surveyShare stretches the interval, so that a long list takes a small part of the node's time.
	surveyShare     = 20
	refreshInterval = 30 * time.Second
	// firstBlockPause is the interval on a new chain, which is about to make its first block.
	firstBlockPause = 250 * time.Millisecond
)

// surveyor finds the slots that the chain has assigned and no upload has told of, and keeps the
// provider's record, metrics and health fresh.
type surveyor struct {
	node     connection
	view     *chainview.View
	repairer *repair.Repairer
	budget   *fees.Budget
	refuser  *refusing.Refuser
	troubles *troubles
	log      *slog.Logger
	height   prometheus.Gauge
	repairs  *repairgauges.Gauges

	refreshSoon, reclaimSoon wake.Signal
}

func (s *surveyor) run(ctx context.Context) {
	var height int64
	var refreshed time.Time
	for {
		began := time.Now()
		var filling []types.DealID
		at, err := s.view.EachHolding(ctx, types.QueryHoldingsRequest{Filling: true}, func(h types.Holding) bool {
			filling = append(filling, h.DealId)
			return true
		})
		if err == nil && time.Since(refreshed) > refreshInterval {
			if err = s.refresh(ctx); err == nil {
				refreshed = time.Now()
			}
		}
		if ctx.Err() != nil {
			return
		}
		for _, deal := range filling {
			if s.refuser.Takes(ctx, deal) {
				s.repairer.Assigned(deal, at)
			}
		}
		if at > height {
			height = at
			s.height.Set(float64(height))
		}
		s.judgeChain(err)

		wait := surveyInterval
		if len(filling) > types.MaxPageSize {
			wait = max(wait, surveyShare*time.Since(began))
		} else if height == 0 && !chain.IsNotFound(err) {
			wait = firstBlockPause
		}
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		case <-s.refreshSoon:
			refreshed = time.Time{}
		}
	}
}

func (s *surveyor) judgeChain(err error) {
	problem := ""
	switch {
	case chain.IsNotFound(err):
		problem = notRegistered
	case err != nil:
		problem = "its node does not answer"
	}
	if s.troubles.set(topicChain, problem) && problem != "" {
		s.log.Error("the provider cannot work: "+problem, "err", err)
	}
}

// refresh reads what changes seldom.
func (s *surveyor) refresh(ctx context.Context) error {
	epoch, old := s.view.Params().EpochDuration(), s.view.Record()
	err := s.view.Refresh(ctx)
	params, record := s.view.Params(), s.view.Record()
	if params.EpochDuration() != epoch {
		s.reclaimSoon.Send()
	}
	if err != nil {
		return err
	}
	if old.Address != "" && record.ProofsMissed > old.ProofsMissed {
		s.log.Error("missed a proof", "recent_misses", len(record.RecentMisses), "tolerated", params.MaxMisses)
	}
	if old.Address != "" && record.SweepsFailed > old.SweepsFailed {
		s.log.Error("a sweep has failed", "recent_misses", len(record.RecentMisses), "tolerated", params.MaxMisses)
	}
	s.budget.CheckSoon()
	problem := ""
	switch {
	case record.Suspect():
		problem = "it has missed too many proofs, and its slots are suspect until it proves again"
	case record.Status == types.ProviderJailed:
		problem = "it is jailed"
	}
	if s.troubles.set(topicStanding, problem) && problem != "" {
		s.log.Error("the provider gets no new slots: "+problem, "jailed_until_epoch", record.JailedUntilEpoch)
	}
	return s.repairs.Update(ctx, s.node.Nilstore())
}
