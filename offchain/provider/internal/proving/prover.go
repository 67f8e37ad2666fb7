package proving

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cosmos/gogoproto/proto"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// samplesAtOnce bounds the shards that a proof reads or heals at once.
	samplesAtOnce = 4
	// minRound keeps the prover from spinning on a node that has gone backwards.
	minRound = 100 * time.Millisecond
)

var (
	errSecretLost = errors.New("the secret of the last proof is not from " + SeedFile +
		"; this proof will be missed, and the next needs none")
	errMalformed = errors.New("the node sent a malformed challenge")
)

// Prover answers challenges.
type Prover struct {
	Config
	seed     Seed
	sweeper  *sweeper
	settled  func()
	deadline prometheus.Gauge
	failures prometheus.Counter
}

// NewProver returns a Prover that calls settled when a challenge that it has worked on is no longer open.
func NewProver(config Config, seed Seed, settled func()) *Prover {
	m := config.Metrics
	return &Prover{
		Config: config, seed: seed, settled: settled, sweeper: newSweeper(config),
		deadline: m.Gauge("proof_deadline_height", "The height by which the next proof is due, or 0."),
		failures: m.Counter("proof_failures_total",
			"Failed attempts at a proof. It is tried again until its deadline."),
	}
}

// draft is the work done on one challenge, which its attempts share.
type draft struct {
	epoch    types.Epoch
	attempts int
	blobs    []*kzg.Blob
	evidence [][]byte
	// msg is set once the proof itself is done.
	msg *types.MsgSubmitProof
	// opened is the challenge that the message's opening answers.
	opened *types.OpeningChallenge
}

// Run answers each epoch's challenge until ctx ends.
func (p *Prover) Run(ctx context.Context) {
	for d := new(draft); ; {
		next, err := p.round(ctx, d)
		if err != nil && ctx.Err() == nil {
			// The survey reports a node that is down and a provider that is not registered.
			p.Log.Debug("cannot read the challenge", "err", err)
			next = p.Chain.KnownHeight(ctx) + 1
		}
		if !retry.Pause(ctx, minRound) || !p.Chain.AwaitHeight(ctx, next) {
			return
		}
	}
}

// round makes one attempt at the open challenge, if any, and returns the height of the next.
func (p *Prover) round(ctx context.Context, d *draft) (int64, error) {
	open, epochEnd, err := p.Chain.Challenge(ctx)
	if err != nil {
		return 0, err
	}
	p.deadline.Set(float64(open.NextDeadlineHeight))
	challenge := open.Challenge
	if challenge == nil {
		if d.attempts > 0 {
			p.settled()
		}
		if open.NextDeadlineHeight == 0 {
			p.Report("")
		}
		*d = draft{}
		return epochEnd, nil
	}
	// A challenge that is missed can give way to a roll call for the same epoch.
	samples := len(challenge.Samples)
	if d.attempts == 0 || d.epoch != challenge.Epoch || len(d.evidence) != samples {
		*d = draft{epoch: challenge.Epoch, blobs: make([]*kzg.Blob, samples), evidence: make([][]byte, samples)}
	}
	d.attempts++
	err = p.answer(ctx, challenge, d)
	// An attestation may have answered a roll call meanwhile.
	if err == nil || ctx.Err() != nil || challenge.IsRollCall() && errors.Is(err, types.ErrNoChallenge) {
		p.Report("")
		return 0, nil
	}
	p.Report("its last attempt at a storage proof failed")
	p.failures.Inc()
	p.Log.Error("cannot prove", "epoch", challenge.Epoch, "deadline_height", challenge.DeadlineHeight, "err", err)
	if errors.Is(err, errSecretLost) {
		return challenge.DeadlineHeight + 1, nil
	}
	height := max(p.Chain.KnownHeight(ctx), open.Height)
	// The pause is in blocks. It doubles up to 64, but takes at most a quarter of those left,
	// so that several tries still fit.
	return height + max(min(1<<min(d.attempts-1, 6), (challenge.DeadlineHeight-height)/4), 1), nil
}

// answer computes the proof at once, to leave healing the most time, and sends it when it is due.
func (p *Prover) answer(ctx context.Context, challenge *types.Challenge, d *draft) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		if p.Chain.AwaitHeight(ctx, challenge.DeadlineHeight+1) {
			cancel(errors.New("the deadline has passed"))
		}
	}()
	err := p.compose(ctx, challenge, d)
	if err == nil {
		err = p.addSweeps(ctx, challenge, d)
	}
	if err == nil {
		err = p.submit(ctx, challenge.OpenHeight, d.msg)
	}
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (p *Prover) submit(ctx context.Context, height int64, msg *types.MsgSubmitProof) error {
	if !p.Chain.AwaitHeight(ctx, height) {
		return ctx.Err()
	}
	result, err := p.Sender.SendProof(ctx, msg)
	if err != nil {
		return err
	}
	if len(msg.Evidence) == 0 && msg.Opening == nil {
		p.Log.Info("answered a roll call", "height", result.Height)
	} else {
		p.Log.Info("proof accepted", "epoch", msg.Epoch, "height", result.Height)
	}
	return nil
}

func (p *Prover) compose(ctx context.Context, challenge *types.Challenge, d *draft) error {
	if d.msg != nil {
		return nil
	}
	if len(challenge.Samples) == 0 {
		// The provider has only to show that it is there, or to open a sweep.
		d.msg = &types.MsgSubmitProof{Provider: p.Provider, Epoch: challenge.Epoch}
		return nil
	}
	secret, err := p.findSecret(ctx, challenge)
	if err != nil {
		return err
	}
	if err := p.gather(ctx, challenge.Samples, d); err != nil {
		return err
	}
	if len(challenge.Weight) != len(kzg.Scalar{}) || len(challenge.Point) != len(kzg.Scalar{}) {
		return errMalformed
	}
	weight, point := kzg.Scalar(challenge.Weight), kzg.Scalar(challenge.Point)
	proof, value, err := possession.Prove(p.Committer, d.blobs, weight, point)
	if err != nil {
		return err
	}
	d.blobs, d.msg = nil, &types.MsgSubmitProof{
		Provider: p.Provider, Epoch: challenge.Epoch, Evidence: d.evidence, Value: value[:], Proof: proof[:],
		Secret: secret, NextSecretCommitment: p.seed.secret(challenge.Epoch).Commitment(p.Provider),
	}
	return nil
}

// addSweeps brings the message's root and opening into line with the challenge. A proof without an opening still
// counts, so one that cannot be made in time is left out.
func (p *Prover) addSweeps(ctx context.Context, challenge *types.Challenge, d *draft) error {
	if challenge.Opening == nil || !proto.Equal(challenge.Opening, d.opened) {
		d.msg.Opening, d.opened = nil, nil
	}
	if challenge.Sweep == nil && challenge.Opening == nil {
		return nil
	}
	timely, finishBy, stop := p.untilNearDeadline(ctx, challenge)
	defer stop()
	var both errgroup.Group
	if challenge.Sweep != nil {
		both.Go(func() (err error) {
			d.msg.SweepRoot, err = p.sweeper.sweep(ctx, timely, finishBy, challenge.Epoch, challenge.Sweep)
			return err
		})
	}
	if challenge.Opening != nil && d.opened == nil {
		both.Go(func() error {
			opening, err := p.sweeper.open(timely, challenge.Opening)
			switch {
			case err == nil:
				d.msg.Opening, d.opened = opening, challenge.Opening
			case errors.Is(err, errCannotOpen) || timely.Err() != nil || time.Now().After(finishBy):
				p.Log.Error("cannot open a sweep, which costs its epoch's pay", "epoch", challenge.Opening.Epoch,
					"err", err)
			default:
				return err
			}
			return nil
		})
	}
	return both.Wait()
}

// untilNearDeadline returns a context that ends when a quarter of the time for the proof is left, but lasts for half a
// block at least. It also says when that quarter is expected to begin.
func (p *Prover) untilNearDeadline(ctx context.Context, c *types.Challenge,
) (_ context.Context, expected time.Time, stop func()) {
	last, blockTime := c.DeadlineHeight-max((c.DeadlineHeight-c.OpenHeight)/4, 1), p.Chain.Params().BlockTime
	expected = time.Now().Add(time.Duration(last-p.Chain.KnownHeight(ctx)) * blockTime)
	timely, stop := context.WithCancel(ctx)
	go func() {
		defer stop()
		if retry.Pause(timely, blockTime/2) {
			p.Chain.AwaitHeight(timely, last)
		}
	}()
	return timely, expected, stop
}

// findSecret returns what opens the challenge's commitment: the secret of the last accepted proof,
// which is usually the epoch before.
func (p *Prover) findSecret(ctx context.Context, challenge *types.Challenge) ([]byte, error) {
	if len(challenge.SecretCommitment) == 0 {
		return nil, nil
	}
	secret := p.seed.secret(challenge.Epoch - 1)
	if !bytes.Equal(secret.Commitment(p.Provider), challenge.SecretCommitment) {
		record, err := p.Chain.ReadRecord(ctx)
		if err != nil {
			return nil, err
		}
		secret = p.seed.secret(record.LastProofEpoch)
		if !bytes.Equal(secret.Commitment(p.Provider), challenge.SecretCommitment) {
			return nil, errSecretLost
		}
	}
	return secret[:], nil
}

// gather gets the samples that the draft lacks, a shard at a time.
func (p *Prover) gather(ctx context.Context, samples []types.Sample, d *draft) error {
	byShard := make(map[disks.Shard][]int)
	for i, sample := range samples {
		if sample.Row >= mdu.Rows {
			return errMalformed
		}
		if d.blobs[i] == nil {
			id := disks.NewSlot(sample.DealId, sample.Slot).Shard(sample.Mdu)
			byShard[id] = append(byShard[id], i)
		}
	}
	var group errgroup.Group
	group.SetLimit(samplesAtOnce)
	for id, indexes := range byShard {
		group.Go(func() error { return p.gatherShard(ctx, id, samples, indexes, d) })
	}
	return group.Wait()
}

// gatherShard gets the samples at those indexes, which all lie in one shard.
func (p *Prover) gatherShard(
	ctx context.Context, id disks.Shard, samples []types.Sample, indexes []int, d *draft,
) error {
	b := shard.NewBuffer()
	defer b.Release()
	reading, cancel := context.WithTimeout(ctx, shard.DiskPatience(p.Chain.Params()))
	defer cancel()
	err := p.Disks.Read(reading, id, b.Header(), mdu.ShardSize)
	for _, i := range indexes {
		row := int(samples[i].Row)
		if err == nil {
			err = p.Disks.Read(reading, id, b.Shard()[row][:], row*kzg.BlobSize)
		}
	}
	if err != nil {
		if err := p.Healer.HealNow(ctx, id, b, err); err != nil {
			return err
		}
	}
	for _, i := range indexes {
		if d.evidence[i], err = evidenceFor(b, samples[i]); err != nil {
			return err
		}
		d.blobs[i] = (*kzg.Blob)(slices.Clone(b.Shard()[samples[i].Row][:]))
	}
	return nil
}

// evidenceFor takes from the header in b what ties a sample's commitments to chain state.
func evidenceFor(b *shard.Buffer, sample types.Sample) ([]byte, error) {
	if sample.DealId.IsHistory() {
		return slices.Clone(b.PieceHeader()), nil
	}
	var header mdu.Header
	if err := header.UnmarshalBinary(b.Header()); err != nil {
		return nil, err
	}
	return possession.NewEvidence(&header, int(sample.Row)).Bytes(), nil
}
