// Package parallel spreads independent, CPU-bound steps over every core.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// For runs step(0) … step(n-1) and waits for all of them. It returns the error
// of the lowest step that failed, so the result does not depend on scheduling.
func For(n int, step func(i int) error) error {
	errs := make([]error, n)
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			errs[i] = step(i)
		}
	}
	var workers sync.WaitGroup
	for range min(n, runtime.GOMAXPROCS(0)) - 1 {
		workers.Go(work)
	}
	work()
	workers.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
