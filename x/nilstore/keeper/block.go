package keeper

import (
	"cmp"
	"context"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The most that one block takes from each queue. What is left waits for the next block; pay and
// samples do not depend on when it is reached.
const (
	challengesPerBlock   = 256
	reviewsPerBlock      = 32
	lapsesPerBlock       = 32
	relistsPerBlock      = 64
	trialsPerBlock       = 64
	timersPerBlock       = 32
	repairsPerBlock      = 32
	wakesPerBlock        = 32
	pinTurnsPerBlock     = 32
	forgetsPerBlock      = 8
	renewalsPerBlock     = 64
	expiriesPerBlock     = 32
	lossesPerBlock       = 16
	releasesPerBlock     = 384
	prunesPerBlock       = 64
	recordPrunesPerBlock = 2048
	snapshotsPerBlock    = 1024
	securedPerBlock      = 8

	// A queue also stops for the block once it has spent its effort. Looking at a provider or a node of the pool
	// costs 1, and opening a holding costs openingEffort.
	openingEffort = 8
)

// BeginBlock starts epochs and works through a bounded part of each queue. It must run before
// x/mint's, so that history takes its share of fees alone.
func (k *wired) BeginBlock(ctx context.Context) error {
	s, err := k.clock.Begin(ctx)
	if err != nil {
		return err
	}
	if err := k.proofs.advanceEpoch(s); err != nil {
		return err
	}
	if err := k.runQueues(s); err != nil {
		return err
	}
	s.Try("collect history's fees", k.ledger.CollectHistoryFees)
	s.Try("secure history", k.archive.advanceSecured)
	s.Try("prune snapshots", func(s *step.Step) error {
		if err := k.inventories.prune(s, snapshotsPerBlock); err != nil {
			return err
		}
		return k.pool.Prune(s, snapshotsPerBlock)
	})
	return nil
}

// runQueues gives each queue its turn, in an order that is part of the protocol. None depends on another's success.
func (k *wired) runQueues(s *step.Step) error {
	reached := func(epoch types.Epoch) bool { return epoch <= s.Now.Number }
	passed := func(height int64) bool { return height <= s.Height }
	challenges := queue.Of(k.providers.due, challengesPerBlock, func(t dueTime) bool {
		return overdue(s, t.epoch(), t.phase())
	})
	losses := k.deals.stalls.ByOwner(lossesPerBlock, func(since types.Epoch) bool { return stalledTooLong(s, since) })
	// The most urgent deals have the first pick of providers in every block.
	repairs := k.deals.repairs.ByOwner(repairsPerBlock, always)
	repairs.Urgent = repairsPerBlock / 2
	// Owners and providers take turns a few deals at a time, so that a large one does not hold up the rest.
	refilled := k.renewals.refilled
	refills := queue.NewRound(refilled.Name, refilled.KeySet, wakesPerBlock, func(owner string) refillKey {
		return collections.Join(true, owner)
	})
	pinTurns := queue.NewRound("pins", k.names.Pins.Waiting, pinTurnsPerBlock, asIs)
	reviews := queue.NewRound("reviews", k.standing.reviews, reviewsPerBlock, asIs)

	trials := queue.Of(k.holdings.trials, trialsPerBlock, reached).SharedBy(providerOfHolding)

	c, remover := k.cursors, &cleanup{k.tables, k.ledger, k.pool, k.content, k.terms, k.names, recordPrunesPerBlock}
	return cmp.Or(
		challenges.Run(s, c, k.onProvider(k.proofs.closeOverdue)),
		pinTurns.Run(s, c, k.names.AdvancePins),
		refills.Run(s, c, k.renewals.wake),
		k.deals.renewals.ByOwner(renewalsPerBlock, reached).Run(s, c, k.onDeal(k.renewals.renew)),
		k.deals.expiries.ByOwner(expiriesPerBlock, reached).Run(s, c, k.onDeal(k.renewals.renewOrExpire)),
		reviews.Run(s, c, k.repair.reviewNext),
		trials.Run(s, c, k.repair.settleTrial),
		losses.Run(s, c, k.onDeal(k.expireOrLose)),
		k.deals.timers.ByOwner(timersPerBlock, passed).Run(s, c, k.onDeal(k.terms.enforceDeadlines)),
		queue.Of(k.demands.deadlines, lapsesPerBlock, passed).SharedBy(providerOfDemand).Run(s, c, k.audits.lapse),
		repairs.Run(s, c, k.onDeal(k.repair.staff)),
		queue.Of(k.holdings.releases, releasesPerBlock, reached).SharedBy(providerOfHolding).Run(s, c, k.slots.release),
		k.deals.prunes.ByOwner(prunesPerBlock, reached).Run(s, c, remover.prune),
		queue.Of(k.providers.relists, relistsPerBlock, always).Run(s, c, k.onProvider(k.pool.Relist)),
		queue.Of(k.providers.gone, forgetsPerBlock, reached).Run(s, c, remover.forgetProvider),
		queue.Of(k.renewals.small, forgetsPerBlock, reached).Run(s, c, k.renewals.returnSmallBalance),
		queue.Of(k.reading.Ends, forgetsPerBlock, reached).Run(s, c, k.reading.EndKey),
	)
}

// expireOrLose takes a deal that has been stalled for too long. One whose term is over is not lost.
func (k *wired) expireOrLose(s *step.Step, d *types.Deal) error {
	if d.EndEpoch <= s.Now.Number {
		return k.renewals.renewOrExpire(s, d)
	}
	return k.terms.lose(s, d)
}

// onDeal makes a queue's work of a change to a deal.
func (k *wired) onDeal(change func(*step.Step, *types.Deal) error) func(*step.Step, queue.OwnedDeal) error {
	return func(s *step.Step, key queue.OwnedDeal) error {
		return k.deals.Update(s, key.K2(), func(d *types.Deal) error { return change(s, d) })
	}
}

// onProvider makes a queue's work of a change to a provider.
func (k *wired) onProvider(change func(*step.Step, *types.Provider) error) func(*step.Step, string) error {
	return func(s *step.Step, address string) error {
		return k.providers.Update(s, address, func(p *types.Provider) error { return change(s, p) })
	}
}

func always[K any](K) bool { return true }

func asIs(address string) string { return address }

func providerOfHolding(key holdingKey) (string, holdingKey) {
	return key.K1(), collections.TriplePrefix[string, types.DealID, uint32](key.K1())
}

func providerOfDemand(key demandKey) (string, demandKey) {
	return key.K1(), collections.QuadPrefix[string, types.DealID, uint32, string](key.K1())
}
