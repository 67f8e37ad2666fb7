// Package search runs plans, each in a process of its own, to find one that fails and to shrink it.
package search

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/build"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

// These fail a run that gives no outcome of its own.
const (
	// Panics: some part of the product has ended the process.
	Panics plan.Check = "panics"
	// Spins: a run has taken runLimit, as when a goroutine never waits and so stops the clock.
	Spins plan.Check = "spins"
)

const runLimit = 10 * time.Minute

// Simulator is a built binary.
type Simulator struct {
	binary string
	// Flags are those of world/run.
	Flags []string
}

// Build makes a simulator of the product with some more patches, and keeps it under a name.
func Build(ctx context.Context, tree build.Tree, name string, patches ...string) (Simulator, error) {
	binary, err := tree.Binary(ctx, name, "./"+build.Dir+"/world/run", Patches(tree, patches...)...)
	return Simulator{binary: binary}, err
}

// Patches adds those that every simulator has.
func Patches(tree build.Tree, first ...string) []string {
	return slices.Concat(first, tree.Patches("model"), tree.Patches("network"), tree.Patches("node"))
}

// Run is a plan that has been played.
type Run struct {
	Plan plan.Plan
	plan.Outcome
	// CPU is the processor time that it took.
	CPU time.Duration
}

// Play runs a plan. A check that fails is no error.
func (s Simulator) Play(ctx context.Context, p plan.Plan) (Run, error) {
	script, err := json.Marshal(p)
	if err != nil {
		return Run{}, err
	}
	limited, cancel := context.WithTimeout(ctx, runLimit)
	defer cancel()
	var out, complaint bytes.Buffer
	cmd := exec.CommandContext(limited, s.binary, s.Flags...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(script), &out, &complaint
	cmd.Env = []string{"GOTRACEBACK=single", "TZ=UTC", "GODEBUG=adaptivestackstart=0,gcshrinkstackoff=1"}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGQUIT) } // It prints where it is.
	err = cmd.Run()
	if ctx.Err() != nil || cmd.ProcessState == nil {
		return Run{}, fmt.Errorf("run seed %d: %w", p.Seed, cmp.Or(ctx.Err(), err))
	}
	run := Run{Plan: p, CPU: cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()}
	const shownLines = 40
	lines := strings.Split(complaint.String(), "\n")
	cause := strings.Join(lines[:min(len(lines), shownLines)], "\n")
	switch {
	case limited.Err() != nil:
		run.Failure = &plan.Failure{Check: Spins, At: p.Ticks, Cause: cause}
	case err != nil && (strings.Contains(cause, "panic: ") || strings.Contains(cause, "fatal error: ")):
		run.Failure = &plan.Failure{Check: Panics, At: p.Ticks, Cause: cause}
	case err != nil:
		return Run{}, fmt.Errorf("run seed %d: %w: %s", p.Seed, err, cause)
	default:
		return run, json.Unmarshal(out.Bytes(), &run.Outcome)
	}
	return run, nil
}
