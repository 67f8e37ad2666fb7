package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/build"
	"github.com/nilchain/nilchain/offchain/internal/sim/search"
)

// campaign plays plans until enough epochs have passed or it is interrupted, and saves each that fails.
func (o *options) campaign(ctx context.Context) error {
	simulator, err := o.build(ctx, o.plant)
	if err != nil {
		return err
	}
	c, failures := &search.Campaign{Next: o.seed, Foci: o.foci}, 0
	var saveErr error
	err = c.Run(ctx, simulator.Play, o.jobs, func(run search.Run) bool {
		if run.Failure != nil {
			var name string
			name, saveErr = o.save(run, "")
			failures++
			o.printf("%s: %s", name, headline(run))
		}
		if c.Runs%20 == 0 {
			o.printf("%d runs, %d epochs, %d faults", c.Runs, c.Epochs, search.Faults(c.Counts))
		}
		return c.Epochs < o.epochs && saveErr == nil
	})
	o.printCounts(c.Counts)
	for _, check := range slices.Sorted(maps.Keys(c.Hardest)) {
		run := c.Hardest[check]
		o.printf("%8.0f%%  of the bound of %q at most, in seed %d", 100*run.Strain[check], check, run.Plan.Seed)
	}
	o.printf("%d runs, %d epochs and %d faults in %s of CPU time: %.1f epochs a second", c.Runs, c.Epochs,
		search.Faults(c.Counts), c.CPU.Round(time.Second), float64(c.Epochs)/c.CPU.Seconds())
	if err = cmp.Or(err, saveErr); err == nil && failures > 0 {
		err = fmt.Errorf("%d runs failed; shrink one with: make sim PLAN=FILE", failures)
	}
	return err
}

// planted puts in one fault at a time, and has a campaign look for it.
func (o *options) planted(ctx context.Context) error {
	if len(o.names) == 0 {
		for _, patch := range o.tree.Patches("planted") {
			o.names = append(o.names, strings.TrimSuffix(filepath.Base(patch), ".patch"))
		}
	}
	product, err := o.build(ctx, "")
	if err != nil {
		return err
	}
	var missed []string
	for _, name := range o.names {
		found, err := o.hunt(ctx, product, name)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		} else if !found {
			missed = append(missed, name)
		}
	}
	o.printf("found %d of %d", len(o.names)-len(missed), len(o.names))
	if len(missed) > 0 {
		return fmt.Errorf("not found: %s", strings.Join(missed, ", "))
	}
	return nil
}

// hunt counts a failure only if the product passes the same plan.
func (o *options) hunt(ctx context.Context, product search.Simulator, name string) (found bool, _ error) {
	faulty, err := o.build(ctx, name)
	if err != nil {
		return false, err
	}
	patch, err := os.ReadFile(o.patchOf(name))
	if err != nil {
		return false, err
	}
	limited, cancel := context.WithTimeout(ctx, o.limit)
	defer cancel()
	c := &search.Campaign{Next: o.seed, Foci: search.FociFor(build.Touched(patch))}
	var controlErr error
	err = c.Run(limited, faulty.Play, o.jobs, func(run search.Run) bool {
		if run.Failure == nil {
			return true
		}
		var control search.Run
		if control, controlErr = product.Play(ctx, run.Plan); controlErr != nil {
			return false
		} else if control.Failure != nil {
			file, _ := o.save(control, "") // The seed is printed all the same.
			o.printf("the product itself fails seed %d, %s: %s", run.Plan.Seed, file, headline(control))
			return true
		}
		o.printf("%-36s found in %3d runs, %4.0f s of CPU time, seed %d: %s: %s",
			name, c.Runs, c.CPU.Seconds(), run.Plan.Seed, run.Failure.Check, headline(run))
		found = true
		return false
	})
	if !found {
		o.printf("%-36s MISSED in %3d runs, %4.0f s of CPU time", name, c.Runs, c.CPU.Seconds())
	}
	return found, cmp.Or(err, controlErr)
}

// headline is the start of a failure's cause.
func headline(run search.Run) string {
	line, _, _ := strings.Cut(run.Failure.Cause, "\n")
	return fmt.Sprintf("%.240s", line)
}
