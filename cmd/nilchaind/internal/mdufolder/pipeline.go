package mdufolder

import (
	"context"
	"runtime"
)

// maxInFlight bounds memory: a job holds up to 20 MiB.
const maxInFlight = 6

// pipeline takes MDUs through three steps, reusing a few jobs of type J. work
// runs for several MDUs at once, which overlaps I/O with arithmetic; start and
// finish run in order on the caller's goroutine.
type pipeline[J any] struct {
	// start prepares a job, or reports false when there are no more MDUs.
	start  func(job *J, index uint64) (bool, error)
	work   func(job *J, index uint64) error
	finish func(job *J) error
}

// run stops at the first error, and returns only once no work is running.
func (p pipeline[J]) run(ctx context.Context) error {
	type flight struct {
		job  *J
		done chan error
	}
	var flights []flight
	defer func() {
		for _, f := range flights {
			<-f.done //nolint:errcheck // only the first error is reported
		}
	}()
	land := func() (*J, error) {
		oldest := flights[0]
		flights = flights[1:]
		if err := <-oldest.done; err != nil {
			return nil, err
		}
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		return oldest.job, p.finish(oldest.job)
	}

	depth := min(runtime.GOMAXPROCS(0)+1, maxInFlight)
	for index, more := uint64(0), true; more; index++ {
		var (
			job *J
			err error
		)
		if len(flights) < depth {
			job = new(J)
		} else if job, err = land(); err != nil {
			return err
		}
		if more, err = p.start(job, index); err != nil {
			return err
		}
		if more {
			done := make(chan error, 1)
			flights = append(flights, flight{job, done})
			go func() { done <- p.work(job, index) }()
		}
	}
	for len(flights) > 0 {
		if _, err := land(); err != nil {
			return err
		}
	}
	return nil
}
