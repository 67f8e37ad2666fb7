package vault

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// A rewrite copies at most that many times SealSize.
	copiedVolumes = 4
	// compactionPause is how long a volume that could not be read is left alone, and how long compaction rests
	// after any other failure, each of which may have cost a fee.
	compactionPause = 10 * time.Minute
)

// roundCopy is the most that a round itself copies, so that its writes hardly wait. More takes a rewrite.
func (c Config) roundCopy() int64 { return min(c.SealSize, mdu.UserBytes) }

// compactor decides when to compact. Its failures are never the sealer's.
type compactor struct {
	*env
	// rewrite is under way, or waits for a round to take it up.
	rewrite *rewrite
	// unreadable has the time at which reading a volume failed, and failed that of the last other failure.
	unreadable map[volumeID]time.Time
	failed     time.Time
	// examined is the change at which no round was worth its price, and considered that at which no rewrite was.
	examined, considered uint64
}

func (c *compactor) resting() bool { return time.Since(c.failed) < compactionPause }

func (c *compactor) markUnreadable(id volumeID) { c.unreadable[id] = time.Now() }

// fail gives up what compaction has begun.
func (c *compactor) fail(cause error) {
	c.drop()
	c.log.Warn("cannot compact", "err", cause)
	c.failed = time.Now()
}

// drop forgets the rewrite. Its volumes are released, unless a round has taken them up.
func (c *compactor) drop() {
	c.rewrite.stop()
	c.rewrite = nil
}

// ready returns the rewrite if it has stored its volumes, and otherwise nil.
func (c *compactor) ready() *rewrite {
	maps.DeleteFunc(c.unreadable, func(_ volumeID, failed time.Time) bool {
		if time.Since(failed) < compactionPause {
			return false
		}
		c.examined, c.considered = 0, 0
		return true
	})
	switch w := c.rewrite; {
	case !w.ended():
	case w.err == nil:
		return w
	case len(w.unreadable) > 0:
		c.log.Warn("cannot compact a volume", "err", w.err)
		c.markUnreadable(w.unreadable[0])
		c.drop()
	default:
		c.fail(w.err)
	}
	return nil
}

// bounds returns those of a plan that copies at most limit bytes, and no more than the disk has room for.
func (c *compactor) bounds(limit int64, t tally) bounds {
	// A copy takes up to twice the live bytes, with the gaps between them.
	for limit > 0 && c.spool.requireFree(c.config.MinFree+2*limit) != nil {
		limit /= 2
	}
	skip := func(id volumeID) bool { return !c.unreadable[id].IsZero() || c.rewrite.copies(id) }
	return bounds{sealSize: c.config.SealSize, limit: limit, busy: t.Bytes >= c.config.SealSize, skip: skip}
}

// consider starts the largest rewrite that is worth its price, and that can be afforded.
func (c *compactor) consider(ctx context.Context) error {
	now := c.backlog.current()
	t, runs := now.tally, now.sealed.Runs
	// While writes come in, it looks once after each seal.
	moment := t.Seq
	if now.unsealed() && len(runs) > 0 {
		moment = runs[len(runs)-1].Through
	}
	if c.rewrite != nil || c.resting() || moment == c.considered {
		return nil
	}
	return c.index.View(func(tx *Tx) error {
		b := c.bounds(copiedVolumes*c.config.SealSize, t)
		plan := planCompaction(tx, runs, b)
		if !plan.needsRewrite(c.config) {
			c.considered = moment
			return nil
		}
		if err := c.network.Look(ctx); err != nil {
			return err
		}
		for ; plan.needsRewrite(c.config); plan = planCompaction(tx, runs, b) {
			// The round that takes it up has a head to pay for.
			load := Load{Bytes: plan.written, Volumes: plan.written/b.sealSize + 2}
			if c.network.Check(ForCompaction, load) == nil {
				c.rewrite = c.startRewrite(ctx, slices.Clone(plan.victims))
				break
			}
			b.limit = plan.copied / 2
		}
		return nil
	})
}
