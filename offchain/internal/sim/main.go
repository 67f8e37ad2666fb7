// Sim is the deterministic simulator's command. docs/design/simulator.md explains it.
//
//	sim run [-seed N | -plan FILE] [-plant NAME] [-log FILE]
//	sim campaign [-seed N] [-epochs N] [-focus LIST]
//	sim planted [-seed N] [NAME...]
//	sim strategies [-seed N]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/build"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/search"
)

// options are the flags of all commands.
type options struct {
	seed                         uint64
	plan, plant, log, cpuProfile string
	epochs, jobs                 int
	shrink, limit                time.Duration
	names                        []string
	foci                         []plan.Focus

	tree build.Tree
	out  io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := execute(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "sim:", err)
		os.Exit(1)
	}
}

func execute(ctx context.Context, args []string, out io.Writer) (err error) {
	commands := map[string]func(*options, context.Context) error{
		"run": (*options).run, "campaign": (*options).campaign, "planted": (*options).planted,
		"strategies": (*options).strategies,
	}
	if len(args) == 0 || commands[args[0]] == nil {
		return errors.New("the commands are run, campaign, planted and strategies; each takes -help")
	}
	o, flags := &options{out: out}, flag.NewFlagSet(args[0], flag.ContinueOnError)
	flags.Uint64Var(&o.seed, "seed", 1, "the seed, or the first of several")
	flags.StringVar(&o.plan, "plan", "", "run: play the plan in this file, in place of a seed's")
	flags.StringVar(&o.plant, "plant", "", "run, campaign: put in this planted fault")
	flags.StringVar(&o.log, "log", "", "run: write the whole trace to this file, with all that the workers log")
	flags.StringVar(&o.cpuProfile, "cpuprofile", "", "run: write a CPU profile to this file")
	flags.DurationVar(&o.shrink, "shrink", 3*time.Minute, "run: the most time to spend on shrinking a failure")
	flags.IntVar(&o.epochs, "epochs", 100_000, "campaign: how many epochs to simulate")
	flags.IntVar(&o.jobs, "jobs", runtime.NumCPU(), "campaign, planted: how many plans to play at once")
	flags.DurationVar(&o.limit, "limit", time.Hour, "planted: the most time to look for one fault")
	foci := flags.String("focus", "", "campaign: play only the seeds with one of these foci, such as s3,owners")
	if err := flags.Parse(args[1:]); err != nil {
		return err
	}
	if err := o.setFoci(*foci); err != nil {
		return err
	}
	if o.names = flags.Args(); o.jobs < 1 {
		return errors.New("-jobs must be at least 1")
	}
	if o.tree, err = build.Find(ctx); err != nil {
		return err
	}
	return commands[args[0]](o, ctx)
}

func (o *options) setFoci(list string) error {
	known := plan.Foci()
	for _, word := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' }) {
		i := slices.IndexFunc(known, func(f plan.Focus) bool { return strings.EqualFold(string(f), word) })
		if i < 0 {
			return fmt.Errorf("the focus %q is not one of %v", word, known)
		}
		o.foci = append(o.foci, known[i])
	}
	return nil
}

func (o *options) patchOf(plant string) string {
	return filepath.Join(o.tree.Root, build.Dir, "planted", plant+".patch")
}

// build makes the simulator, with a planted fault unless the name is empty.
func (o *options) build(ctx context.Context, plant string) (search.Simulator, error) {
	if plant == "" {
		return search.Build(ctx, o.tree, "product")
	}
	return search.Build(ctx, o.tree, "planted", o.patchOf(plant))
}

func (o *options) printf(format string, args ...any) { fmt.Fprintf(o.out, format+"\n", args...) }
