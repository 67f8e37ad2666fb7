package keeper

import (
	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A provider with no disk could rebuild 16 sampled blobs from its peers. A sweep grows with what it holds: the proof
// for an epoch brings the root of the values of a share of its shards, and the proof two epochs later opens 16 of
// them. Each shard of a sweep is drawn by itself from the seed and its position, so any one can be found at once.

type sweepKey = collections.Pair[string, types.Epoch] // provider, epoch

// sweeps draws the shards of sweeps and the samples of their openings, and keeps the roots in between.
type sweeps struct {
	deals       *dealTable
	holdings    *holdingTable
	inventories *inventories

	pending collections.Map[sweepKey, types.Sweep]
}

func newSweeps(sc records.Schema, t tables, held *inventories) *sweeps {
	key := collections.PairKeyCodec(collections.StringKey, records.EpochKey)
	return &sweeps{t.deals, t.holdings, held, records.NewMap[types.Sweep](sc, 0x66, "sweeps", key)}
}

func keyOfSweep(sweep *types.Sweep) sweepKey { return collections.Join(sweep.Provider, sweep.Epoch) }

// plan returns the sweep, without a root, that the proof for the provider's due epoch must bring. It is nil if none.
func (j *sweeps) plan(s *step.Step, p *types.Provider) (_ *types.Sweep, err error) {
	share := s.Now.SweepEpochs
	if share == 0 {
		return nil, nil
	}
	sweep := &types.Sweep{Provider: p.Address, Epoch: p.DueEpoch, Seed: s.Now.Seed}
	if p.Challenged() {
		held, err := j.inventories.census(s, p.Address, p.DueEpoch)
		if err != nil {
			return nil, err
		}
		sweep.PaidShards = (held.shards + share - 1) / share
	}
	if sweep.AllTrialShards, err = j.holdings.shardsOnTrial(s, p.Address, p.DueEpoch); err != nil {
		return nil, err
	}
	sweep.TrialShards = min(sweep.AllTrialShards, types.TrialSweepPerBlock*s.Now.Blocks)
	if sweep.Shards() == 0 {
		return nil, nil
	}
	return sweep, nil
}

// find returns a sweep that waits to be opened, or nil.
func (j *sweeps) find(s *step.Step, provider string, epoch types.Epoch) (*types.Sweep, error) {
	sweep, err := j.pending.Get(s, collections.Join(provider, epoch))
	if records.Missing(err) {
		return nil, nil
	}
	return &sweep, err
}

// due returns the sweep that the proof for the provider's due epoch must open, or nil.
func (j *sweeps) due(s *step.Step, p *types.Provider) (*types.Sweep, error) {
	if p.DueEpoch <= types.OpeningDelay {
		return nil, nil
	}
	return j.find(s, p.Address, p.DueEpoch-types.OpeningDelay)
}

func (j *sweeps) anyPending(s *step.Step, provider string) (bool, error) {
	_, found, err := records.First(s, j.pending, collections.NewPrefixedPairRange[string, types.Epoch](provider))
	return found, err
}

func challengeOfSweep(sweep *types.Sweep) types.SweepChallenge {
	point := kzg.ScalarFromHash(random.Hash("sweep-point", sweep.Seed, []byte(sweep.Provider)))
	return types.SweepChallenge{Shards: sweep.Shards(), Point: point[:]}
}

// layout finds a sweep's shards.
type layout struct {
	*sweeps
	sweep *types.Sweep
	held  *census
}

func (j *sweeps) layOut(s *step.Step, sweep *types.Sweep) (layout, error) {
	held, err := j.inventories.census(s, sweep.Provider, sweep.Epoch)
	return layout{j, sweep, held}, err
}

// shard returns the one at a position. It has no deal if it was of a trial that is over.
func (l layout) shard(s *step.Step, position uint64) (types.SweptShard, error) {
	w := l.sweep
	rng := random.New("sweep", w.Seed, []byte(w.Provider), random.BigEndian(position))
	if position < w.PaidShards {
		return l.held.drawShard(s, rng)
	}
	at := position - w.PaidShards
	if w.TrialShards < w.AllTrialShards {
		at = rng.Below(w.AllTrialShards)
	}
	h, err := l.holdings.coveringOnTrial(s, w.Provider, w.Epoch, at)
	if err != nil || h.TrialShards-at > h.Shards || h.DealId == 0 {
		return types.SweptShard{}, err
	}
	return types.SweptShard{DealId: h.DealId, Slot: h.Slot, Mdu: at - (h.TrialShards - h.Shards)}, nil
}

// opening draws what the running epoch's proof must show of the sweep. It looks for no excuses, which a proof
// seldom needs.
func (l layout) opening(s *step.Step) (*types.OpeningChallenge, error) {
	w := l.sweep
	rng := random.New("sweep-opening", s.Now.Seed, []byte(w.Provider))
	weight := kzg.ScalarFromHash(rng.Next())
	c := &types.OpeningChallenge{Epoch: w.Epoch, Sweep: challengeOfSweep(w), Weight: weight[:]}
	for _, part := range []struct{ first, shards uint64 }{{0, w.PaidShards}, {w.PaidShards, w.TrialShards}} {
		for i := 0; i < types.SamplesPerProof && part.shards > 0; i++ {
			position := part.first + rng.Below(part.shards)
			shard, err := l.shard(s, position)
			if err != nil {
				return nil, err
			}
			c.Samples = append(c.Samples, types.SweepSample{Position: position, Blob: blobOf(shard, rng)})
		}
	}
	return c, nil
}

// excused reports whether the provider may have deleted a shard, or have been unable to mend it. No other sample takes
// its place, or ending a deal would draw again. A stall excuses no trial, which can take a slot from its last holder.
func (j *sweeps) excused(s *step.Step, sweep *types.Sweep, sample *types.SweepSample) (bool, error) {
	h, err := records.OrZero(j.holdings.Load(s, sweep.Provider, sample.Blob.DealId, sample.Blob.Slot))
	switch {
	case err != nil:
		return false, err
	case sample.Position >= sweep.PaidShards:
		return h.TrialEpoch != sweep.Epoch || h.State == types.HoldingReleasing, nil
	case !h.Paid():
		return true, nil
	}
	d, err := j.deals.Load(s, sample.Blob.DealId)
	return d.Stalled() || d.RecoveredEpoch > sweep.Epoch, err
}

// markExcuses is for a challenge that is shown to its provider.
func (j *sweeps) markExcuses(s *step.Step, d duty) (err error) {
	for i := range d.GetOpening().GetSamples() {
		sample := &d.Opening.Samples[i]
		if sample.Excused, err = j.excused(s, d.earlier, sample); err != nil {
			return err
		}
	}
	return nil
}

// outcome is how a sweep stands.
type outcome int

const (
	sweepOpened outcome = iota // Or none was asked for.
	sweepWaiting
	sweepFailed
)

// outcomeOf is for the sweep of an epoch that the provider has proved. Only the last failure is recorded, so a
// sweep that is looked at late can count as failed for a later one's sake.
func (j *sweeps) outcomeOf(s *step.Step, p *types.Provider, epoch types.Epoch) (outcome, error) {
	waiting, err := j.pending.Has(s, collections.Join(p.Address, epoch))
	switch {
	case waiting && s.Now.Number <= epoch+types.OpeningDelay+1:
		return sweepWaiting, err
	case waiting || p.FailedSweepEpoch >= epoch:
		return sweepFailed, err
	default:
		return sweepOpened, err
	}
}
