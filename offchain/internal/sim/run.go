package main

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/search"
)

// run plays one plan, and reports on it.
func (o *options) run(ctx context.Context) error {
	p, err := o.loadPlan()
	if err != nil {
		return err
	}
	simulator, err := o.build(ctx, o.plant)
	if err != nil {
		return err
	}
	watched := simulator
	watched.Flags = []string{"-log", o.log, "-cpuprofile", o.cpuProfile}
	o.printf("%s\n", p)
	run, err := watched.Play(ctx, p)
	if err != nil {
		return err
	}
	o.printCounts(run.Counts)
	o.printf("%d epochs and %d faults in %.1f s of CPU time: %.1f epochs a second\ndigest: %s",
		run.Epochs, search.Faults(run.Counts), run.CPU.Seconds(), float64(run.Epochs)/run.CPU.Seconds(), run.Digest)
	if run.Failure != nil {
		return o.explain(ctx, simulator, run)
	}
	return o.printProfit(ctx, simulator, run)
}

func (o *options) loadPlan() (p plan.Plan, _ error) {
	if o.plan == "" {
		return plan.Draw(o.seed), nil
	}
	script, err := os.ReadFile(o.plan)
	if err != nil {
		return p, err
	}
	if err := json.Unmarshal(script, &p); err != nil {
		return p, fmt.Errorf("%s: %w", o.plan, err)
	}
	return p, nil
}

// save keeps a plan for -plan, and returns its path in the repository.
func (o *options) save(run search.Run, suffix string) (string, error) {
	script, err := json.MarshalIndent(run.Plan, "", " ")
	if err != nil {
		return "", err
	}
	name := fmt.Sprintf("build/sim/%s-%d-%d%s.json", run.Failure.Check, run.Plan.Seed, run.Failure.At, suffix)
	return name, os.WriteFile(filepath.Join(o.tree.Root, name), script, 0o644)
}

func (o *options) printCounts(counts map[string]int) {
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		if counts[what] > 0 {
			o.printf("%9d  %s", counts[what], what)
		}
	}
}

// explain shrinks a failure, and prints what is left.
func (o *options) explain(ctx context.Context, simulator search.Simulator, failed search.Run) error {
	o.printf("\nThe check %q fails at tick %d. Shrinking...", failed.Failure.Check, failed.Failure.At)
	limited, cancel := context.WithTimeout(ctx, o.shrink)
	defer cancel()
	run := search.Shrink(limited, simulator.Play, failed)
	o.printf("\n%s\n\n tick", run.Plan)
	const shownNotes = 60
	if hidden := len(run.Notes) - shownNotes; hidden > 0 {
		o.printf("       (%d earlier lines)", hidden)
	}
	for _, note := range run.Notes[max(len(run.Notes)-shownNotes, 0):] {
		o.printf("%s", note)
	}
	name, err := o.save(run, "-shrunk")
	if err != nil {
		return err
	}
	return fmt.Errorf("%s: %s\nPlay it again with: make sim PLAN=%s LOG=trace.log", run.Failure.Check,
		run.Failure.Cause, name)
}

// printProfit plays the plan again without the opponent's misdeeds, and compares. The two runs draw different
// providers from the first misdeed on, so a small difference can be luck.
func (o *options) printProfit(ctx context.Context, simulator search.Simulator, hostile search.Run) error {
	p := hostile.Plan
	p.Events = slices.DeleteFunc(slices.Clone(p.Events), func(e plan.Event) bool { return e.Kind.Hostile() })
	if len(p.Events) == len(hostile.Plan.Events) {
		o.printf("The opponent played honestly.")
		return nil
	}
	honest, err := simulator.Play(ctx, p)
	if err != nil {
		return err
	} else if honest.Failure != nil {
		o.printf("\nThe same plan with an honest opponent fails.")
		return o.explain(ctx, simulator, honest)
	}
	const unilPerNIL = 1e6
	profit := float64(hostile.Money.Opponent-honest.Money.Opponent) / unilPerNIL
	loss := float64(max(honest.Money.Providers-hostile.Money.Providers, 0)) / unilPerNIL
	unprotected := float64(max(hostile.Money.Unprotected-honest.Money.Unprotected, 0))
	o.printf("the opponent's profit against playing honestly: %+.6f NIL", profit)
	o.printf("harm: %.6f NIL that honest providers lost, and %.0f epochs in which an honest deal's slot had no holder",
		loss, unprotected)
	if profit < 0 {
		o.printf("harm for each NIL that it spent: %.4f NIL and %.2f epochs", loss/-profit, unprotected/-profit)
	}
	return nil
}
