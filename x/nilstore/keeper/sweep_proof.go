package keeper

import (
	"context"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// duty is an open challenge, with the records behind it.
type duty struct {
	*types.Challenge
	// planned is the sweep that the proof must bring, and earlier the one that it must open. Either may be nil.
	planned, earlier *types.Sweep
}

// addSweeps completes a challenge whose samples have been drawn. One that has none opens only a trial's sweep: all
// else that the provider held then has ended.
func (j *proofs) addSweeps(s *step.Step, p *types.Provider, d *duty) (err error) {
	if d.planned, err = j.sweeps.plan(s, p); err != nil {
		return err
	}
	if d.planned != nil {
		d.Sweep = new(challengeOfSweep(d.planned))
	}
	earlier, err := j.sweeps.due(s, p)
	if err != nil || earlier == nil || len(d.Samples) == 0 && earlier.TrialShards == 0 {
		return err
	}
	l, err := j.sweeps.layOut(s, earlier)
	if err != nil {
		return err
	}
	d.earlier = earlier
	d.Opening, err = l.opening(s)
	return err
}

func checkSweepShape(d duty, msg *types.MsgSubmitProof) error {
	switch {
	case len(msg.SweepRoot) > 0 && d.Sweep == nil:
		return types.ErrInvalidProof.Wrap("the challenge asks for no sweep")
	case len(msg.SweepRoot) > 0 && len(msg.SweepRoot) != merkle.HashSize:
		return types.ErrInvalidProof.Wrapf("sweep_root has length %d, not %d", len(msg.SweepRoot), merkle.HashSize)
	case msg.Opening != nil && d.Opening == nil:
		return types.ErrInvalidProof.Wrap("the challenge asks for no opening")
	case msg.Opening != nil && len(msg.Opening.Answers) != len(d.Opening.Samples):
		return types.ErrInvalidProof.Wrapf("the opening has %d answers, not %d",
			len(msg.Opening.Answers), len(d.Opening.Samples))
	default:
		return nil
	}
}

// verifyOpening takes an answer for an excused sample too, since the excuse may be newer than the message.
func (j *proofs) verifyOpening(s *step.Step, d duty, opening *types.SweepOpening) error {
	chargeForBlobs(s, len(opening.Answers), "sweep")
	var values []possession.SweptValue
	for i, sample := range d.Opening.Samples {
		answer := &opening.Answers[i]
		if answer.Size() == 0 {
			if excused, err := j.sweeps.excused(s, d.earlier, &sample); err != nil {
				return err
			} else if excused {
				continue
			}
		}
		if len(answer.Value) != len(kzg.Scalar{}) {
			return types.ErrInvalidProof.Wrapf("answer %d of the opening has no value of 32 bytes", i)
		}
		tied, err := j.tieToState(s, sample.Blob, answer.Evidence)
		if err != nil {
			return types.ErrInvalidProof.Wrapf("answer %d of the opening: %v", i, err)
		}
		values = append(values, possession.SweptValue{
			Sample: tied, Position: sample.Position, Row: int(sample.Blob.Row),
			Value: kzg.Scalar(answer.Value), Path: answer.Path,
		})
	}
	if want := min(len(values), 1) * len(kzg.Proof{}); len(opening.Proof) != want {
		return types.ErrInvalidProof.Wrapf("the opening's proof has length %d, not %d", len(opening.Proof), want)
	}
	if len(values) == 0 {
		return nil
	}
	sweep := possession.Sweep{
		Root: merkle.Hash(d.earlier.Root), Shards: d.earlier.Shards(), Point: kzg.Scalar(d.Opening.Sweep.Point),
	}
	if err := sweep.Verify(values, kzg.Scalar(d.Opening.Weight), kzg.Proof(opening.Proof)); err != nil {
		return types.ErrInvalidProof.Wrapf("the opening: %v", err)
	}
	return nil
}

// takeSweeps settles the earlier sweep of a proof that has been verified, and holds the epoch's pay with the new one.
// While there are sweeps only an opening clears a suspect provider, or one with no disk could keep its slots by
// proving between its failures.
func (j *proofs) takeSweeps(s *step.Step, p *types.Provider, d duty, msg *types.MsgSubmitProof, pay math.Int) error {
	opened := msg.Opening != nil
	failed := d.earlier != nil && !opened
	if d.earlier != nil {
		if err := j.settleSweep(s, p, d.earlier, opened); err != nil {
			return err
		}
	}
	var err error
	if d.planned != nil {
		p.Earnings, d.planned.Pay, d.planned.Root = p.Earnings.Sub(pay), pay, msg.SweepRoot
		if len(msg.SweepRoot) == 0 {
			failed, err = true, j.settleSweep(s, p, d.planned, false)
		} else {
			err = j.sweeps.pending.Set(s, keyOfSweep(d.planned), *d.planned)
		}
	}
	switch {
	case err != nil:
		return err
	case failed:
		return j.standing.countMiss(s, p)
	case opened || d.planned == nil:
		return j.standing.reinstate(s, p)
	default:
		return nil
	}
}

// settleSweep gives a sweep's pay to its provider, or else to the stakers: the deals have been charged for it.
func (j *proofs) settleSweep(s *step.Step, p *types.Provider, sweep *types.Sweep, accepted bool) error {
	if err := j.sweeps.pending.Remove(s, keyOfSweep(sweep)); err != nil {
		return err
	}
	if accepted {
		p.SweepsAccepted++
		p.Earnings = p.Earnings.Add(sweep.Pay)
	} else {
		p.SweepsFailed++
		p.FailedSweepEpoch = max(p.FailedSweepEpoch, sweep.Epoch)
		if err := j.ledger.PayAsFee(s, sweep.Pay); err != nil {
			return err
		}
	}
	return s.Emit(&types.EventSweepSettled{Provider: p.Address, Epoch: sweep.Epoch, Accepted: accepted, Pay: sweep.Pay})
}

func (q queryServer) Sweep(ctx context.Context, req *types.QuerySweepRequest) (*types.QuerySweepResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QuerySweepResponse) error {
		p, err := q.providers.Load(s, strings.TrimSpace(req.Address))
		if err != nil {
			return err
		}
		sweep, err := q.proofs.openSweep(s, &p)
		if err != nil || sweep == nil {
			return err
		}
		l, err := q.sweeps.layOut(s, sweep)
		if err != nil {
			return err
		}
		if err := l.held.prepareForMany(s); err != nil {
			return err
		}
		r.Epoch = sweep.Epoch
		for position := req.First; position < sweep.Shards() && len(r.Shards) < types.MaxPageSize; position++ {
			shard, err := l.shard(s, position)
			if err != nil {
				return err
			}
			r.Shards = append(r.Shards, shard)
		}
		return nil
	})
}

// openSweep returns the sweep of the provider's open challenge, or nil. The caller discards the context.
func (j *proofs) openSweep(s *step.Step, p *types.Provider) (*types.Sweep, error) {
	if err := j.catchUp(s, p); err != nil || p.DueEpoch == 0 || p.DueEpoch != s.Now.Number-1 {
		return nil, err
	}
	if err := j.ledger.RollRate(s, p); err != nil {
		return nil, err
	}
	return j.sweeps.plan(s, p)
}
