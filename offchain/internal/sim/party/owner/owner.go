// Package owner plays somebody who stores files and folders with the client, as the commands do.
//
// An act of the plan becomes a few orders. Each order draws a command from the owner's habits when its turn comes,
// and each attempt at that command is a process of its own, with its own connection. An attempt may run beside
// another, and may be killed. A command that is cut short is run again later.
//
// The model says what the owner has asked for, and is held to the chain's deals and names after every block. It never
// looks at pins. The promises say when a command must succeed, and by when.
package owner

import (
	"context"
	"hash/fnv"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/offchain/reads"
)

// The checks.
const (
	// AsAsked: the owner's deals and names are what some order of its commands asks for.
	AsAsked plan.Check = "as-asked"
	// Stores: a put with no excuse succeeds in time.
	Stores plan.Check = "stores"
	// Reads: a get returns no wrong bytes, and one with no excuse succeeds in time.
	Reads plan.Check = "reads"
	// Obeys: any other command with no excuse succeeds in time.
	Obeys plan.Check = "obeys"
)

const (
	// maxOrders bounds those that wait, and maxUnsettled the attempts that the model must allow for at once.
	maxOrders, maxUnsettled = 16, 4
	// maxPause is the longest before a command is run again.
	maxPause plan.Tick = 48
)

// Owner is a stage.Party.
type Owner struct {
	stage   *stage.Stage
	machine *stage.Machine
	key     stage.Key
	habits  habits
	library *library
	model   *model
	// troubled is kept by untroubled.
	troubled time.Time

	orders  []*order
	running []*attempt
	// numbered counts the commands so far.
	numbered int
	wake     chan struct{}
}

// order is a command that waits for its turn.
type order struct {
	seed uint64
	// command is nil until it is drawn.
	command *command
	due     plan.Tick
	// rival is set if it does not wait for the attempt before it to end.
	rival bool
	// tries counts the attempts so far.
	tries int
}

// New gives an owner a machine with files on it, and an account.
func New(s *stage.Stage, name string) *Owner {
	digest := fnv.New64()
	digest.Write([]byte(name))
	r := plan.Random(s.Plan.Seed ^ digest.Sum64())
	o := &Owner{
		stage: s, machine: s.NewMachine(name), key: s.NewKey(name, 1_000_000*stage.NIL),
		habits: drawHabits(r, s.Plan), wake: make(chan struct{}, 1),
	}
	if s.Plan.Rules.PaidReads {
		s.FundReads(o.key, plenty, stage.NIL)
	}
	o.library = newLibrary(r, o.machine.Home)
	o.model = newModel(s, name, o.key.Address().String(), o.library)
	o.orders = []*order{
		{seed: r.Uint64(), command: o.firstPut(r)},
		{seed: r.Uint64(), command: o.fund(plenty), rival: true},
	}
	return o
}

// wallet is for one command. It is nil where reads are free.
func (o *Owner) wallet(node reads.Node) *reads.Wallet {
	if !o.stage.Plan.Rules.PaidReads {
		return nil
	}
	return stage.Wallet(o.key, node)
}

// Start implements stage.Party.
func (o *Owner) Start() {
	if err := o.library.write(); err != nil {
		o.stage.Fail(Stores, "%s cannot write its files: %v", o.machine.Name, err)
	}
	o.machine.Disk.Sync()
	o.machine.Serve(o.run)
}

// Act implements stage.Party.
func (o *Owner) Act(seed uint64) {
	r := plan.Random(seed)
	for range min(1+r.IntN(o.habits.burst), maxOrders-len(o.orders)) {
		o.orders = append(o.orders, &order{seed: r.Uint64(), rival: r.Float64() < o.habits.races})
	}
}

// untroubled returns the time since the machine has had a fault other than a slow link.
func (o *Owner) untroubled() time.Duration {
	faults := o.machine.Weather.Faults()
	if faults > 1 || faults == 1 && o.machine.Host.Link().BytesPerSecond == 0 {
		o.troubled = time.Now()
	}
	return time.Since(o.troubled)
}

// Check implements stage.Party.
func (o *Owner) Check() {
	o.untroubled()
	changed := o.model.followBlock(o.unfinished())
	for _, a := range o.running {
		a.followBlock(changed)
	}
	o.nudge()
}

func (o *Owner) nudge() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// unfinished reports whether a command waits to be run again.
func (o *Owner) unfinished() bool {
	return slices.ContainsFunc(o.orders, func(next *order) bool { return next.tries > 0 })
}

// run is the owner's shell.
func (o *Owner) run(ctx context.Context) error {
	var attempts sync.WaitGroup
	defer attempts.Wait()
	for ctx.Err() == nil {
		if next := o.takeOrder(); next != nil {
			a := o.begin(ctx, next)
			attempts.Go(func() { o.end(a, a.run()) })
		}
		select {
		case <-ctx.Done():
		case <-o.wake:
		}
	}
	return nil
}

// takeOrder returns the first that is due, if its turn has come.
func (o *Owner) takeOrder() *order {
	i := slices.IndexFunc(o.orders, func(next *order) bool { return next.due <= o.stage.Now })
	if i < 0 || len(o.running) > 1 || len(o.model.unsettled) >= maxUnsettled {
		return nil
	}
	next := o.orders[i]
	if len(o.running) > 0 {
		// A rival joins at any of the first few blocks.
		lead := time.Duration(plan.Random(next.seed+1).IntN(5)) * o.stage.Params.BlockTime
		if !next.rival || time.Since(o.running[0].began) < lead {
			return nil
		}
	}
	o.orders = slices.Delete(o.orders, i, i+1)
	return next
}

func (o *Owner) begin(ctx context.Context, next *order) *attempt {
	if next.command == nil {
		next.command = o.draw(plan.Random(next.seed))
	}
	if next.tries++; next.tries == 1 {
		o.numbered++
		next.command.number = o.numbered
		o.stage.Note("%s #%d: %s", o.machine.Name, o.numbered, next.command.text)
	} else {
		o.stage.Note("%s #%d again: %s", o.machine.Name, next.command.number, next.command.text)
	}
	if slices.Contains(o.library.films, next.command.thing) && next.tries == 1 {
		o.stage.SlowDown(o.machine, next.seed)
	} else if next.command.verb == verbPut {
		o.stage.Delicate(o.machine)
	}
	a := newAttempt(ctx, o, next)
	o.running = append(o.running, a)
	o.model.begin(a.change)
	if len(o.running) == 1 {
		o.nudge()
	}
	return a
}

// end takes an attempt's result. What it learned after it was killed does not count.
func (o *Owner) end(a *attempt, err error) {
	killed := a.ctx.Err() != nil
	a.kill()
	o.running = slices.DeleteFunc(o.running, func(other *attempt) bool { return other == a })
	how := succeeded
	switch {
	case killed:
		how = cutShort
		o.report(a, "killed", "killed")
	case err == nil:
		o.report(a, "done", "done"+a.result)
	case o.stage.Calm(o.machine) < time.Since(a.began) || o.stage.Crowded(a.began):
		how = cutShort
		o.report(a, "cut short", "cut short: "+o.library.abridge(err.Error()))
	default:
		how = refused
		o.report(a, "refused", "refused: "+o.library.abridge(err.Error()))
	}
	if !killed {
		a.judge(err)
	}
	o.model.end(a.change, how, o.stage.Calm(o.machine) > 0)
	next := a.order
	v := next.command.verb
	if how == cutShort && v != verbGet || how == refused && v == verbPut && next.tries == 1 {
		pause := plan.Tick(1+plan.Random(next.seed+2).IntN(8)) << min(next.tries-1, 6)
		next.due = o.stage.Now + min(pause, maxPause)
		o.orders = slices.Insert(o.orders, 0, next)
	}
	o.nudge()
}

func (o *Owner) report(a *attempt, outcome, text string) {
	o.stage.Count("owner/"+string(a.order.command.verb)+" "+outcome, 1)
	o.stage.Note("%s #%d %s", o.machine.Name, a.order.command.number, text)
}

// Verify implements stage.Party. Once the model is at rest, it also holds that nothing else renews.
func (o *Owner) Verify(ctx context.Context) error {
	o.habits.kills = 0
	o.orders = slices.DeleteFunc(o.orders, func(next *order) bool { return next.tries == 0 })
	for _, next := range o.orders {
		next.due = 0
	}
	for len(o.orders)+len(o.running) > 0 || !o.model.atRest {
		o.stage.Chain.AwaitBlock(ctx)
	}
	for _, key := range slices.Sorted(maps.Keys(o.model.possible[0])) {
		if err := o.readBack(ctx, key); err != nil {
			return err
		}
	}
	return nil
}
