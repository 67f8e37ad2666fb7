package provider

import (
	"context"
	"errors"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// surveyInterval paces the one query that an idle provider repeats.
	surveyInterval = 2 * time.Second
	// surveyShare stretches the interval, so that a long list takes a small part of the node's time.
	surveyShare     = 20
	refreshInterval = 30 * time.Second
)

// survey finds the slots that the chain has assigned and no upload has told of, and keeps the
// provider's record, metrics and health fresh.
func (p *provider) survey(ctx context.Context) {
	var height int64
	var refreshed time.Time
	for {
		began := time.Now()
		var filling []types.DealID
		at, err := eachHolding(ctx, p.chain, types.QueryHoldingsRequest{Address: p.address, Filling: true}, func(h types.Holding) bool {
			filling = append(filling, h.DealId)
			return true
		})
		if err == nil && time.Since(refreshed) > refreshInterval {
			if err = p.refresh(ctx); err == nil {
				refreshed = time.Now()
			}
		}
		if ctx.Err() != nil {
			return
		}
		for _, deal := range filling {
			p.tasks.assigned(deal, at)
		}
		if at > height {
			height = at
			p.metrics.height.Set(float64(height))
		}
		p.judgeChain(err)

		wait := surveyInterval
		if len(filling) > types.MaxPageSize {
			wait = max(wait, surveyShare*time.Since(began))
		} else if height == 0 && !chain.IsNotFound(err) {
			wait = firstBackOff // a new chain is about to make its first block
		}
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		case <-p.refreshSoon:
			refreshed = time.Time{}
		}
	}
}

func (p *provider) judgeChain(err error) {
	problem := ""
	switch {
	case chain.IsNotFound(err):
		problem = notRegistered
	case err != nil:
		problem = "its node does not answer"
	}
	if p.health.set(topicChain, problem) && problem != "" {
		p.log.Error("the provider cannot work: "+problem, "err", err)
	}
}

// refresh reads what changes seldom.
func (p *provider) refresh(ctx context.Context) error {
	params, err := p.chain.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return err
	}
	if old := p.params.Swap(&params.Params); old.EpochDuration() != params.Params.EpochDuration() {
		p.collectSoon.signal()
	}
	response, err := p.chain.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: p.address})
	if err != nil {
		return err
	}
	record := &response.Provider
	if old := p.onChain.Swap(record); old.Address != "" && record.ProofsMissed > old.ProofsMissed {
		p.log.Error("missed a proof", "recent_misses", len(record.RecentMisses), "tolerated", params.Params.MaxMisses)
	}
	p.refillSoon.signal()
	problem := ""
	switch {
	case record.Suspect():
		problem = "it has missed too many proofs, and its slots are suspect until it proves again"
	case record.Status == types.ProviderJailed:
		problem = "it is jailed"
	}
	if p.health.set(topicStanding, problem) && problem != "" {
		p.log.Error("the provider gets no new slots: "+problem, "jailed_until_epoch", record.JailedUntilEpoch)
	}
	return p.metrics.repairs.Update(ctx, p.chain.Nilstore())
}

// eachHolding visits the holdings that a request lists, all at one height, until visit reports false.
func eachHolding(ctx context.Context, client *chain.Client, request types.QueryHoldingsRequest, visit func(types.Holding) bool) (height int64, _ error) {
	for key := []byte(nil); ; {
		request.Pagination = &query.PageRequest{Key: key, Limit: types.MaxPageSize}
		page, err := client.Nilstore().Holdings(chain.AtHeight(ctx, height), &request)
		switch {
		case err != nil:
			return 0, err
		case page.Pagination == nil || page.Height == 0 || height != 0 && (page.Height != height || string(page.Pagination.NextKey) == string(key)):
			return 0, errors.New("the node's list of holdings does not hang together")
		}
		height, key = page.Height, page.Pagination.NextKey
		for _, h := range page.Holdings {
			if !visit(h) {
				return height, nil
			}
		}
		if len(key) == 0 {
			return height, nil
		}
	}
}

// knownHeight is the greatest height that the node has announced. It asks nothing.
func (p *provider) knownHeight(ctx context.Context) int64 {
	height, _ := p.chain.WaitHeight(ctx, 0)
	return height
}

// waitHeight outlasts any outage of the node, and reports false if ctx has ended.
func (p *provider) waitHeight(ctx context.Context, height int64) bool {
	for {
		if _, err := p.chain.WaitHeight(ctx, height); err == nil {
			return ctx.Err() == nil
		}
		if !retry.Pause(ctx, firstBackOff) {
			return false
		}
	}
}

// fillTime is about the least time that the chain gives a provider to fill a slot.
func (p *provider) fillTime() time.Duration {
	params := p.params.Load()
	return time.Duration(min(params.FillBlocks, 1<<20)) * params.BlockTime
}
