package proving

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// opener is the work on one opening. Its lists have a place for each sample.
type opener struct {
	*sweeper
	*types.OpeningChallenge
	roots   []merkle.Hash
	blobs   []*kzg.Blob
	answers []types.SweepAnswer
}

// open answers for each sample that is not excused.
func (s *sweeper) open(ctx context.Context, c *types.OpeningChallenge) (*types.SweepOpening, error) {
	if len(c.Weight) != len(kzg.Scalar{}) || len(c.Sweep.Point) != len(kzg.Scalar{}) {
		return nil, errMalformed
	}
	o := &opener{
		sweeper: s, OpeningChallenge: c, roots: s.kept.load(c.Epoch, &c.Sweep),
		blobs: make([]*kzg.Blob, len(c.Samples)), answers: make([]types.SweepAnswer, len(c.Samples)),
	}
	byShard := map[disks.Shard][]int{}
	for i, sample := range c.Samples {
		switch blob := sample.Blob; {
		case sample.Excused:
		case blob.Row >= mdu.Rows:
			return nil, errMalformed
		case sample.Position >= uint64(len(o.roots)):
			return nil, fmt.Errorf("%w: it is not in %s", errCannotOpen, s.SweepDir)
		default:
			id := disks.NewSlot(blob.DealId, blob.Slot).Shard(blob.Mdu)
			byShard[id] = append(byShard[id], i)
		}
	}
	var group errgroup.Group
	group.SetLimit(samplesAtOnce)
	for id, indexes := range byShard {
		group.Go(func() error { return o.answerFor(ctx, id, indexes) })
	}
	if err := group.Wait(); err != nil || len(byShard) == 0 {
		return &types.SweepOpening{Answers: o.answers}, err
	}
	blobs := slices.DeleteFunc(o.blobs, func(blob *kzg.Blob) bool { return blob == nil })
	proof, _, err := possession.Prove(s.Committer, blobs, kzg.Scalar(c.Weight), kzg.Scalar(c.Sweep.Point))
	return &types.SweepOpening{Answers: o.answers, Proof: proof[:]}, err
}

// answerFor answers the samples at those indexes, which all lie in one shard.
func (o *opener) answerFor(ctx context.Context, id disks.Shard, indexes []int) error {
	b := shard.NewBuffer()
	defer b.Release()
	if found := o.read(ctx, id, b); found != nil {
		if err := o.Healer.HealNow(ctx, id, b, found); err != nil {
			return err
		}
	}
	at, err := kzg.NewEvaluator(kzg.Scalar(o.Sweep.Point))
	if err != nil {
		return err
	}
	values, err := possession.EvaluateShard(at, b.Shard())
	if err != nil {
		return err
	}
	for _, i := range indexes {
		sample := o.Samples[i]
		position, row := int(sample.Position), int(sample.Blob.Row)
		if o.roots[position] != values.Root() {
			return fmt.Errorf("%w: it left out %s", errCannotOpen, id)
		}
		evidence, err := evidenceFor(b, sample.Blob)
		if err != nil {
			return err
		}
		path := values.Path(row, o.roots, position)
		o.answers[i] = types.SweepAnswer{Evidence: evidence, Value: values[row][:], Path: path}
		o.blobs[i] = new(b.Shard()[row])
	}
	return nil
}
