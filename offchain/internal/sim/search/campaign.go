package search

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

// Campaign plays one plan after another. Most are drawn from seeds in a row. Every third is a mutation of a plan
// that has come nearest to one of the bounds, so that the search moves to where honest parties wait longest or
// lose most.
type Campaign struct {
	// Next is the seed to draw next.
	Next uint64
	// Foci, unless empty, has it pass over the seeds that have another focus.
	Foci []plan.Focus

	// Runs, Epochs, Counts and CPU are totals so far.
	Runs, Epochs int
	Counts       map[string]int
	CPU          time.Duration
	// Hardest has the passing run with the most strain on each bound.
	Hardest map[plan.Check]Run

	mu      sync.Mutex
	started int
	random  *rand.Rand
}

// Faults adds up the faults of all kinds.
func Faults(counts map[string]int) (total int) {
	for what, n := range counts {
		if strings.HasPrefix(what, "fault/") {
			total += n
		}
	}
	return total
}

// Run plays several plans at once until ctx ends, or played returns false. Calls of played do not overlap.
func (c *Campaign) Run(ctx context.Context, play Player, jobs int, played func(Run) (goOn bool)) error {
	c.Counts, c.Hardest, c.random = map[string]int{}, map[plan.Check]Run{}, plan.Random(c.Next)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var all sync.WaitGroup
	var failure error
	for range jobs {
		all.Go(func() {
			for ctx.Err() == nil {
				run, err := play(ctx, c.draw())
				c.mu.Lock()
				if ctx.Err() == nil {
					if failure = err; err != nil || !played(c.add(run)) {
						stop()
					}
				}
				c.mu.Unlock()
			}
		})
	}
	all.Wait()
	return failure
}

func (c *Campaign) draw() plan.Plan {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.started++; c.started%3 == 0 && len(c.Hardest) > 0 {
		check := plan.Pick(c.random, slices.Sorted(maps.Keys(c.Hardest))...)
		return plan.Mutate(c.Hardest[check].Plan, c.random)
	}
	for {
		p := plan.Draw(c.Next)
		if c.Next++; len(c.Foci) == 0 || slices.Contains(c.Foci, p.Focus) {
			return p
		}
	}
}

func (c *Campaign) add(run Run) Run {
	c.Runs, c.Epochs, c.CPU = c.Runs+1, c.Epochs+run.Epochs, c.CPU+run.CPU
	for what, n := range run.Counts {
		c.Counts[what] += n
	}
	for check, strain := range run.Strain {
		if run.Failure == nil && strain > c.Hardest[check].Strain[check] {
			c.Hardest[check] = run
		}
	}
	return run
}
