package archiver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// stride is how many blocks pass between looks at a chain on which nothing is due.
	stride = 5
	// revoteBlocks is how long a vote stands before it is sent again. The chain counts only when a
	// vote arrives, so a majority that a change of stake has made needs another.
	revoteBlocks = 50
	// blocksPerStep bounds the reading between looks at the chain.
	blocksPerStep = 2000
)

// What /healthz says of a failed step.
var (
	errNode    = errors.New("its node does not answer")
	errBlocks  = errors.New("its node lacks a block of the next segment")
	errStore   = errors.New("it cannot store a segment")
	errVote    = errors.New("its vote was not accepted")
	errDissent = errors.New("the chain stored another header than the one that it computed")
)

// voter works on the chain's next segment. It has a builder, or the header that came of it.
type voter struct {
	*archiver
	builder *segment.Builder
	header  *segment.Header
	votedAt int64
	// dissent lasts until the chain next agrees with this archiver.
	dissent error
}

func (v *voter) step(ctx context.Context) (int64, error) {
	o, err := v.node.state(ctx)
	if err != nil {
		return 0, v.failed(errNode, err)
	}
	v.metrics.observe(o)
	switch {
	case v.header != nil && v.header.Index < o.History.Segments:
		err = v.compare(ctx)
	case v.header != nil:
		o.height++
		err = v.vote(ctx, o)
	default:
		return v.cut(ctx, o)
	}
	if err == nil {
		v.setProblem(v.dissent)
	}
	return o.height, err
}

func (v *voter) failed(problem, cause error) error {
	v.setProblem(problem)
	return fmt.Errorf("%w: %w", problem, cause)
}

// cut adds the blocks that are deep enough, and seals the segment once it closes. An archiver that
// the others have just overtaken finishes, as it has pieces to deal; one further behind, or whose
// node lacks the blocks, starts again at the chain's next segment.
func (v *voter) cut(ctx context.Context, o chainState) (_ int64, err error) {
	if v.builder == nil || v.builder.Index()+1 < o.History.Segments {
		if v.builder, err = v.startSegment(ctx, o, o.History.Segments); err != nil {
			return 0, v.failed(errNode, err)
		}
		v.uncut.Store(v.builder.Index())
	}
	deepest := o.height - int64(o.params.ArchiveDepth)
	last := min(deepest, v.builder.Next()+blocksPerStep)
	err = v.feed(ctx, v.builder, last)
	v.metrics.lag.Set(float64(max(deepest-v.builder.Next()+1, 0)))
	if err != nil {
		if v.builder.Index() < o.History.Segments {
			v.builder = nil
		}
		return 0, v.failed(errBlocks, err)
	}
	if !v.builder.Closed() {
		v.setProblem(v.dissent)
		if last < deepest {
			return 0, nil
		}
		return o.height + stride, nil
	}
	return 0, v.seal()
}

// seal syncs the segment's copy before there can be a vote for it.
func (v *voter) seal() error {
	builder := v.builder
	v.builder = nil
	sealed, err := builder.Seal(v.committer)
	if err == nil {
		err = v.copies.put(sealed)
	}
	if err != nil {
		return v.failed(errStore, err)
	}
	v.header, v.votedAt = new(sealed.Header), 0
	v.uncut.Store(v.header.Index + 1)
	v.metrics.sealed.Inc()
	v.log.Info("sealed a segment", "index", v.header.Index, "first_height", v.header.FirstHeight,
		"last_height", v.header.LastHeight, "commitment", v.header.Commitment)
	return nil
}

func (v *voter) vote(ctx context.Context, o chainState) error {
	hash := v.header.Hash()
	counted := slices.ContainsFunc(o.Votes, func(vote types.SegmentVote) bool {
		return vote.Validator == v.validator && bytes.Equal(vote.HeaderHash, hash[:])
	})
	if o.height <= v.votedAt || counted && o.height < v.votedAt+revoteBlocks {
		return nil
	}
	height, err := v.node.vote(ctx, *v.header)
	if err != nil {
		return v.failed(errVote, err)
	}
	v.votedAt = height
	v.metrics.votes.Inc()
	return nil
}

// compare ends the work on a segment that the chain has stored.
func (v *voter) compare(ctx context.Context) error {
	_, stored, err := v.node.segment(ctx, v.header.Index)
	if err != nil {
		return v.failed(errNode, err)
	}
	v.dissent = nil
	if stored != *v.header {
		v.dissent = errDissent
		v.log.Error(errDissent.Error(),
			"index", stored.Index, "stored", stored.Commitment, "computed", v.header.Commitment)
	}
	v.header = nil
	return nil
}

// startSegment returns a builder for a stored segment or the next one.
func (a *archiver) startSegment(ctx context.Context, o chainState, index uint64) (*segment.Builder, error) {
	rules := segment.Rules{Records: int(o.params.SegmentRecords), MaxBlocks: int(o.params.SegmentMaxBlocks)}
	if index == 0 {
		return segment.NewBuilder(rules, nil, o.InitialHeight)
	}
	found, previous, err := a.node.segment(ctx, index-1)
	if err != nil {
		return nil, err
	}
	var restart int64
	if found.Segment.Superseded || found.Segment.Header.NextHeight() < o.InitialHeight {
		restart = o.InitialHeight
	}
	return segment.NewBuilder(rules, &previous, restart)
}

// feed adds the node's blocks until the segment closes or has the one at last.
func (a *archiver) feed(ctx context.Context, builder *segment.Builder, last int64) error {
	for !builder.Closed() && builder.Next() <= last {
		data, err := a.node.block(ctx, builder.Next())
		if err != nil {
			return err
		}
		if err := builder.Add(data); err != nil {
			return err
		}
	}
	return nil
}
