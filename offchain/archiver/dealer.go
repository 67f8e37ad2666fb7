package archiver

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// turnsPerFill is how many turns fit in the time that a provider has to fill a slot. Providers
	// start on their own repair after a quarter of it at most.
	turnsPerFill = 16
	minTurn      = 4
	// segmentsPerStep bounds the queries between two blocks.
	segmentsPerStep = 4
	providersAtOnce = 8
	// sendLimit keeps one slow provider from holding up the other segments for long.
	sendLimit = 2 * time.Minute
	// patrolBlocks is how often one old segment is checked.
	patrolBlocks = 50
	// A provider that fails is passed over for firstRest times as long as it took to fail, and for twice
	// as long each time that it fails again, up to longestRest times. One that stalls then cannot hold up
	// the others in every segment, and one that refuses at once has cost nothing, and is soon tried again.
	firstRest, longestRest = 4, 64
)

// network is what an archiver needs of the providers.
type network interface {
	PieceHeader(ctx context.Context, endpoint string, deal uint64, piece int) (segment.PieceHeader, error)
	PutPiece(ctx context.Context, endpoint string, deal uint64, piece int, height int64,
		header *segment.PieceHeader, record *segment.Record) error
}

// dealer sees the pieces of stored segments to their providers.
type dealer struct {
	*archiver
	// watched has the segments that are not settled yet. All below seen have been in it.
	watched map[uint64]*watch
	seen    uint64
	started bool
	// patrol is the old segment to check at patrolAt.
	patrol   uint64
	patrolAt int64
	health   transfer.Health[string]
}

// watch is what the dealer remembers of one segment.
type watch struct {
	// due is the height of the next look.
	due int64
	// since has the height at which each open assignment was first seen.
	since map[assignment]int64
}

type assignment struct {
	piece    int
	provider string
}

func newDealer(a *archiver) *dealer {
	d := &dealer{archiver: a, watched: map[uint64]*watch{}}
	d.health.Memory = longestRest * sendLimit
	return d
}

func (d *dealer) step(ctx context.Context) (int64, error) {
	o, err := d.node.state(ctx)
	if err == nil {
		err = d.discover(ctx, o)
	}
	if err != nil {
		return 0, err
	}
	// Those that have waited longest go first.
	indexes := slices.Sorted(maps.Keys(d.watched))
	slices.SortStableFunc(indexes, func(a, b uint64) int { return int(d.watched[a].due - d.watched[b].due) })
	for _, index := range indexes[:min(len(indexes), segmentsPerStep)] {
		if w := d.watched[index]; w.due <= o.height {
			if err := d.dealDue(ctx, o, index, w); err != nil && ctx.Err() == nil {
				w.due = o.height + 2*turnBlocks(o.params)
				d.metrics.failures.Inc()
				d.log.Warn("cannot deal a segment yet", "index", index, "err", err)
			}
		}
	}
	next := o.height + stride
	if len(o.Votes) > 0 {
		next = o.height + 1
	}
	for _, w := range d.watched {
		next = min(next, max(w.due, o.height+1))
	}
	return next, nil
}

func turnBlocks(params types.Params) int64 {
	return max(int64(params.FillBlocks/turnsPerFill), minTurn)
}

// discover watches the segments that are new, and old ones that providers can no longer rebuild.
func (d *dealer) discover(ctx context.Context, o chainState) error {
	add := func(index uint64) {
		if d.watched[index] == nil && index < o.History.Segments {
			d.watched[index] = &watch{}
		}
	}
	if !d.started {
		left, err := d.copies.indexes()
		if err != nil {
			return err
		}
		for _, index := range left {
			if d.rolling {
				add(index)
			}
		}
		d.started, d.seen, d.patrolAt = true, o.History.Secured, o.height+patrolBlocks
	}
	for ; d.seen < o.History.Segments; d.seen++ {
		add(d.seen)
	}
	if o.height < d.patrolAt || o.History.Secured == 0 {
		return nil
	}
	d.patrol, d.patrolAt = (d.patrol+1)%o.History.Secured, o.height+patrolBlocks
	found, _, err := d.node.segment(ctx, d.patrol)
	if err != nil {
		return err
	}
	// A rolling archiver can have a copy here if it sealed the segment after it was settled.
	held, err := d.copies.has(d.patrol)
	if found.Deal.Stalled() || held && d.rolling {
		add(d.patrol)
	}
	return err
}

// dealDue deals the pieces whose turn has come, or ends the watch on a segment that is well held.
func (d *dealer) dealDue(ctx context.Context, o chainState, index uint64, w *watch) error {
	found, header, err := d.node.segment(ctx, index)
	if err != nil {
		return err
	}
	open := make(map[assignment]int64)
	for piece, slot := range found.Deal.Slots {
		if a := (assignment{piece, slot.Filler()}); a.provider != "" {
			open[a] = cmp.Or(w.since[a], o.height)
		}
	}
	turn := turnBlocks(o.params)
	w.since, w.due = open, o.height+turn
	switch {
	case len(open) == 0 && found.Deal.Proved() >= found.Deal.SlotsToActivate():
		return d.settle(ctx, index)
	case len(open) == 0:
		// The slots are new or on trial, or there are too few providers.
		age := o.height - header.LastHeight - int64(o.params.ArchiveDepth) - 2*stride
		w.due = o.height + min(max(age, 1), turnsPerFill/4*turn)
		return nil
	}
	if index >= d.uncut.Load() {
		// The others were quicker, and the voter is about to make the copy.
		w.due = o.height + 1
		return nil
	}
	rank, validators, err := d.node.rank(ctx)
	if err != nil {
		return err
	}
	byProvider := make(map[string][]int)
	for a, since := range open {
		if o.height >= since+turn*turnOf(rank, validators, index, a.piece) {
			byProvider[a.provider] = append(byProvider[a.provider], a.piece)
		}
	}
	return d.deal(ctx, o, header, uint64(found.Deal.Id), byProvider)
}

// turnOf is how many turns the archiver of that rank lets pass before it sends a piece. One sends
// it at once, and the number that step in doubles with each turn in which it does not arrive.
func turnOf(rank, validators int, index uint64, piece int) int64 {
	n := uint64(validators)
	return int64(bits.Len64((uint64(rank) + index%n + uint64(piece)) % n))
}

func (d *dealer) settle(ctx context.Context, index uint64) error {
	if d.rolling {
		if err := d.copies.drop(ctx, index); err != nil {
			return err
		}
	}
	delete(d.watched, index)
	return nil
}

// deal sends each provider those of its pieces that it lacks.
func (d *dealer) deal(
	ctx context.Context, o chainState, header segment.Header, deal uint64, byProvider map[string][]int,
) error {
	var named []transfer.Source
	for _, provider := range slices.Sorted(maps.Keys(byProvider)) {
		named = append(named, transfer.Source{Provider: provider})
	}
	sources, err := transfer.Resolve(ctx, d.node, named)
	if err != nil {
		return err
	}
	lacking := make([][]int, len(sources))
	d.forEach(ctx, sources, func(ctx context.Context, i int) error {
		for _, piece := range byProvider[sources[i].Provider] {
			_, err := d.network.PieceHeader(ctx, sources[i].Endpoint, deal, piece)
			if transfer.CodeOf(err) == transfer.CodeNotFound {
				lacking[i] = append(lacking[i], piece)
			} else if err != nil {
				return err
			}
		}
		return nil
	})
	if !slices.ContainsFunc(lacking, func(pieces []int) bool { return len(pieces) > 0 }) {
		return nil
	}
	sealed, err := d.copyOf(ctx, o, header)
	if err != nil {
		return err
	}
	var sent atomic.Int64
	d.forEach(ctx, sources, func(ctx context.Context, i int) error {
		records, err := sealed.Records(lacking[i])
		for j := 0; j < len(records) && err == nil; j++ {
			piece := lacking[i][j]
			err = d.network.PutPiece(ctx, sources[i].Endpoint, deal, piece, o.height, &sealed.Pieces[piece], records[j])
			if err == nil {
				sent.Add(1)
			}
		}
		return err
	})
	d.metrics.dealt.Add(float64(sent.Load()))
	d.log.Info("dealt pieces", "index", header.Index, "pieces", sent.Load())
	return nil
}

// forEach passes over providers that have lately failed. It only logs a failure, as the chain gives
// that provider's slots to another.
func (d *dealer) forEach(ctx context.Context, sources []transfer.Source, do func(ctx context.Context, i int) error) {
	var group errgroup.Group
	group.SetLimit(providersAtOnce)
	for i, source := range sources {
		if d.health.Shunned(source.Provider) {
			continue
		}
		group.Go(func() error {
			began := time.Now()
			limited, cancel := context.WithTimeout(ctx, sendLimit)
			defer cancel()
			if err := do(limited, i); err != nil && ctx.Err() == nil {
				took := time.Since(began)
				rest := retry.BackOff{First: firstRest * took, Longest: longestRest * took}
				d.health.Blame(source.Provider, transfer.Fault{Source: source, Err: err}, rest)
				d.log.Warn("a provider does not take its pieces", "provider", source.Provider, "err", err)
			}
			return nil
		})
	}
	_ = group.Wait()
}

// copyOf reads a stored segment's copy, or else cuts it again from the node's blocks.
func (d *dealer) copyOf(ctx context.Context, o chainState, header segment.Header) (*segment.Sealed, error) {
	sealed, err := d.copies.get(header)
	if !pack.IsLost(err) {
		return sealed, err
	}
	builder, err := d.startSegment(ctx, o, header.Index)
	if err != nil {
		return nil, err
	}
	if err := d.feed(ctx, builder, header.LastHeight); err != nil {
		return nil, fmt.Errorf("it has no copy, and cannot make one: %w", err)
	}
	if sealed, err = builder.Seal(d.committer); err != nil {
		return nil, err
	}
	if sealed.Header != header {
		return nil, errDissent
	}
	return sealed, d.copies.put(sealed)
}
