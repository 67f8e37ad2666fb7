package main

import (
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/sim/build"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/search"
)

func newOptions(t *testing.T) (*options, *strings.Builder) {
	if testing.Short() || runtime.GOOS != "linux" {
		t.Skip("the simulator builds the application, and runs only on Linux")
	}
	tree, err := build.Find(t.Context())
	require.NoError(t, err)
	out := new(strings.Builder)
	return &options{tree: tree, out: out, jobs: 1}, out
}

// firstPlan returns the first epochs of the first seed that has a focus, and some kinds of event early on.
func firstPlan(focus plan.Focus, kinds ...plan.Kind) plan.Plan {
	const epochs = 16
	for seed := uint64(1); ; seed++ {
		p := plan.Draw(seed)
		p.Ticks = epochs * plan.Tick(p.Rules.EpochBlocks)
		lacks := func(kind plan.Kind) bool {
			return !slices.ContainsFunc(p.Events, func(e plan.Event) bool { return e.Kind == kind && e.At < p.Ticks/2 })
		}
		if p.Focus == focus && !slices.ContainsFunc(kinds, lacks) {
			return p
		}
	}
}

func TestFixedSeeds(t *testing.T) {
	o, _ := newOptions(t)
	simulator, err := o.build(t.Context(), "")
	require.NoError(t, err)
	play := func(p plan.Plan) search.Run {
		run, err := simulator.Play(t.Context(), p)
		require.NoError(t, err)
		require.Nil(t, run.Failure, "%s\n%s", p, strings.Join(run.Notes, "\n"))
		return run
	}
	plans := []plan.Plan{
		firstPlan(plan.OnAll, plan.PowerCut, plan.Outage, plan.Fork), firstPlan(plan.OnOpponent, plan.Tactic),
		firstPlan(plan.OnTenants, plan.Death),
	}
	plans[0].Cast.S3, plans[0].Cast.AltDA = true, true
	plans[1].Cast.Wire = true
	plans[2].Rules.SweepEpochs, plans[2].Rules.PaidReads = 8, true
	var runs []search.Run
	counts := map[string]int{}
	for _, p := range plans {
		runs = append(runs, play(p))
		for what, n := range runs[len(runs)-1].Counts {
			counts[what] += n
		}
	}
	for _, what := range []string{"proofs", "sweeps", "missed proofs", "unsynced changes lost", "fault/hostile messages"} {
		require.Positive(t, counts[what], "the runs were too mild: there were no %s", what)
	}
	require.Equal(t, runs[0].Digest, play(plans[0]).Digest, "the same plan gives another trace")
	require.NotEqual(t, runs[0].Digest, runs[1].Digest)
}

func TestEveryPlantedFaultStillApplies(t *testing.T) {
	o, _ := newOptions(t)
	planted := o.tree.Patches("planted")
	require.GreaterOrEqual(t, len(planted), 15)
	for _, patch := range planted {
		_, err := o.tree.Overlay(t.Context(), t.TempDir(), search.Patches(o.tree, patch)...)
		require.NoError(t, err)
	}
}

func TestBadArguments(t *testing.T) {
	newOptions(t)
	for args, want := range map[string]string{
		"":                          "the commands are",
		"campaign -jobs 0":          "at least 1",
		"campaign -focus s3,nosuch": `"nosuch" is not one of`,
		"run -plan nosuch.json":     "nosuch.json",
		"run -plan main.go":         "main.go: invalid character",
		"run -plant nosuch":         "nosuch.patch",
	} {
		require.ErrorContains(t, execute(t.Context(), strings.Fields(args), new(strings.Builder)), want, args)
	}
}
