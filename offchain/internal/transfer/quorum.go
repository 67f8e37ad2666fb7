package transfer

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"
)

// ErrTooFew reports that a Quorum has nobody left to ask.
var ErrTooFew = errors.New("too few parts can be had")

// Quorum gets any k of n parts, each of which comes whole from one peer. It asks for no more than it
// needs, replaces each request that fails, and asks more peers whenever it has been kept waiting.
// Ask runs in a goroutine of its own, and the other functions in that of Gather.
type Quorum[T any] struct {
	// Order has the parts that can be asked for, the most promising first.
	Order []int
	// Need is the weight that is enough. Without Weight, each part counts for one.
	Need   int
	Weight func(part int) int
	// Wanted, unless it is nil, has parts that are enough by themselves. With Direct they lead the
	// order, and no others are asked for until there is a failure or a wait.
	Wanted []int
	Direct bool
	Hedging

	Source func(part int) Source
	Ask    func(ctx context.Context, part int, from Source) (T, error)
	// Take keeps a part, unless it finds it wrong. Checks made here stop as soon as there is enough.
	Take func(part int, value T) error
	// Blame is told of each part that has failed, was wrong, or was overtaken.
	Blame func(part int, from Source, err error)
}

// Hedging says how much weight a Quorum has under way.
type Hedging struct {
	// AtOnce, unless it is zero, bounds the weight that is asked for because it is needed.
	AtOnce int
	// Spare is asked for on top of that.
	Spare int
	// Widen returns what to add to Spare after each wait of Patience. A wait starts again at each
	// answer, unless Steady is set.
	Widen    func(lacking, underWay int) int
	Patience time.Duration
	Steady   bool
	// Pace says how much longer than Patience a peer may take before it is blamed.
	Pace Pace
}

// Gather returns the weight that it has taken. With ErrTooFew, every part has had its answer.
func (q Quorum[T]) Gather(ctx context.Context) (held int, err error) {
	g := &gathering[T]{Quorum: q, due: time.Now().Add(q.Patience), awaited: len(q.Wanted)}
	g.hedge = hedge[T]{blame: q.Blame, answers: make(chan answer[T], min(len(q.Order), q.Need))}
	if err := g.run(ctx, g); err != nil {
		return g.held, err
	}
	for _, r := range g.requests {
		r.late = time.Since(r.started) >= q.Pace.patience(q.Patience)
	}
	g.dismiss()
	return g.held, nil
}

// gathering is the plan of a Quorum.
type gathering[T any] struct {
	Quorum[T]
	hedge[T]
	// held and underWay are weights; awaited counts the wanted parts that have not come.
	held, underWay, awaited int
	// due is when the present wait ends.
	due time.Time
}

func (g *gathering[T]) finished() bool { return g.held >= g.Need || g.Wanted != nil && g.awaited == 0 }

func (g *gathering[T]) weight(part int) int {
	if g.Weight == nil {
		return 1
	}
	return g.Weight(part)
}

func (g *gathering[T]) ask(ctx context.Context) (time.Duration, error) {
	lacking := g.Need - g.held
	if !time.Now().Before(g.due) {
		g.Direct = false
		g.Spare += g.Widen(lacking, g.underWay)
		g.due = time.Now().Add(g.Patience)
	}
	if g.Direct {
		lacking = g.awaited
	}
	width := min(lacking, cmp.Or(g.AtOnce, lacking)) + g.Spare
	for ; g.underWay < width && len(g.Order) > 0; g.Order = g.Order[1:] {
		r := g.begin(g.Order[0], g.Source(g.Order[0]), 0, 1)
		g.underWay += g.weight(r.part)
		go func() {
			value, err := g.Ask(ctx, r.part, r.source)
			g.send(ctx, r, value, err)
		}()
	}
	if g.underWay == 0 {
		return 0, ErrTooFew
	}
	return time.Until(g.due), nil
}

func (g *gathering[T]) take(a answer[T]) (failure, _ error) {
	part := a.request.part
	g.underWay -= g.weight(part)
	if !g.Steady {
		g.due = time.Now().Add(g.Patience)
	}
	if a.err == nil {
		a.err = g.Take(part, a.value)
	}
	if a.err == nil {
		g.held += g.weight(part)
		if slices.Contains(g.Wanted, part) {
			g.awaited--
		}
	}
	g.Direct = g.Direct && a.err == nil
	return a.err, nil
}
