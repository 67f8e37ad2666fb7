package transfer

import (
	"context"
	"time"
)

// hedge is the loop behind every fetch from several peers. Its requests only download. One goroutine
// runs the plan, which therefore needs no lock, and a late answer cannot touch the result. Nobody is
// blamed once the caller has given up, and the requests that are left over end with the run.
type hedge[T any] struct {
	// blame is told of each request that fails, or that others overtake.
	blame    func(part int, from Source, err error)
	answers  chan answer[T]
	requests []*request
}

// plan decides whom a hedge asks, and what the answers are worth.
type plan[T any] interface {
	finished() bool
	// ask starts the requests that are needed now, and says when to be called again if nothing arrives.
	ask(ctx context.Context) (again time.Duration, err error)
	// take is given each answer, failures included. A failure ends its request, and err the whole fetch.
	take(a answer[T]) (failure, err error)
}

// request is a download of consecutive rows of one part. A part that comes whole has one row.
type request struct {
	part   int
	source Source
	// next is the first row that has not arrived.
	next, end int
	// moved is when its last row arrived, or else when it started.
	started, moved time.Time
	// share is the link's reading at moved.
	share float64
	// late requests go on, but nothing counts on them.
	late, failed bool
}

func (r *request) running() bool { return !r.failed && r.next < r.end }

// answer is a request's next row, or the error that has ended it.
type answer[T any] struct {
	request *request
	value   T
	err     error
	at      time.Time
}

func (h *hedge[T]) run(ctx context.Context, p plan[T]) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	timer := time.NewTimer(forever)
	defer timer.Stop()
	for !p.finished() {
		// Judge the peers only when nothing of theirs is waiting here.
		if len(h.answers) == 0 {
			again, err := p.ask(ctx)
			if err != nil {
				return err
			}
			timer.Reset(again)
		}
		var a answer[T]
		select {
		case <-timer.C:
		case <-ctx.Done():
		case a = <-h.answers:
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		r := a.request
		if r == nil {
			continue
		}
		switch failure, err := p.take(a); {
		case err != nil:
			return err
		case failure != nil:
			r.failed = true
			h.blame(r.part, r.source, failure)
		default:
			r.next++
			r.moved = a.at
		}
	}
	return nil
}

// begin notes a request. Its goroutine then sends each row in order, or an error.
func (h *hedge[T]) begin(part int, from Source, first, end int) *request {
	now := time.Now()
	r := &request{part: part, source: from, next: first, end: end, started: now, moved: now}
	h.requests = append(h.requests, r)
	return r
}

func (h *hedge[T]) send(ctx context.Context, r *request, value T, err error) {
	select {
	case h.answers <- answer[T]{r, value, err, time.Now()}:
	case <-ctx.Done():
	}
}

// dismiss blames the peers that were late and have still not finished.
func (h *hedge[T]) dismiss() {
	for _, r := range h.requests {
		if r.late && r.running() {
			h.blame(r.part, r.source, ErrSlow)
		}
	}
}
