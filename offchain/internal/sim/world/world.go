// Package world plays a plan: it sets the stage, makes a block at each tick, inflicts the events, and runs the
// checks. When the plan is over it ends all faults, and has each party read back what it was promised.
package world

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/check"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/crowd"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/operator"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
)

// Readable is the check that, once the faults have ended, every party gets back all that it was promised.
const Readable plan.Check = "readable"

// verifyLimit bounds the time for that.
const verifyLimit = 15 * time.Minute

type world struct {
	*stage.Stage
	servers   []*node.Server
	operators *operator.Operators
	parties   []stage.Party
	opponent  *adversary
	crowd     *crowd.Crowd
	checker   *check.Checker
	faults    *faults
	// settle is machine.Settle.
	settle func(seed uint64)
	began  time.Time
}

// Run plays a plan on package machine, whose Settle it takes. It leaves its goroutines running. If log is not nil,
// it gets the whole trace.
func Run(p plan.Plan, settle func(seed uint64), log io.Writer) (plan.Outcome, error) {
	w, err := found(stage.New(p, stage.NewTrace(log)))
	if err != nil {
		return plan.Outcome{}, err
	}
	w.settle, w.began = settle, time.Now()
	w.opponent.join()
	w.mine()
	w.start()
	before := w.opponent.wealth()
	for events := p.Events; w.Now < p.Ticks && w.tick(); {
		for ; len(events) > 0 && events[0].At <= w.Now; events = events[1:] {
			w.faults.begin(events[0])
		}
	}
	if w.Outcome.Failure == nil {
		after := w.opponent.wealth()
		w.Outcome.Money.Opponent, w.Outcome.Money.Providers = after.own-before.own, after.providers-before.providers
		w.finish()
	}
	w.Outcome.Epochs = int(w.State.Epoch.Number)
	w.Count("fault/broken or garbled writes", w.Network.Faults)
	for _, sent := range w.opponent.Sent() {
		w.Count("fault/hostile messages", sent.Admitted)
	}
	return w.Close(), nil
}

func (w *world) start() {
	byAddress := map[netip.Addr]*node.Server{}
	for i, m := range w.Nodes {
		w.servers[i].Chain, byAddress[m.Host.Addr] = w.Chain, w.servers[i]
		m.Serve(w.servers[i].Run)
	}
	if !w.Plan.Cast.Wire {
		node.Direct(w.Network, byAddress)
	}
	w.settle(w.Plan.Seed)
	w.operators.Start()
	for _, party := range w.parties {
		party.Start()
	}
}

// tick lets a block's time pass, and reports whether all checks still hold.
func (w *world) tick() bool {
	w.Now++
	time.Sleep(time.Until(w.began.Add(time.Duration(w.Now) * w.Params.BlockTime)))
	w.settle(plan.Random(w.Plan.Seed ^ uint64(w.Now)<<32).Uint64())
	w.faults.expire()
	if w.faults.halts == 0 && w.Outcome.Failure == nil {
		w.mine()
	}
	return w.Outcome.Failure == nil
}

func (w *world) mine() {
	censored := w.faults.censors > 0 && w.Chain.Height()%4 == 0
	b, err := w.Chain.Mine(censored)
	if err == nil {
		err = w.State.Follow(b)
	}
	if err != nil {
		w.Fail(check.Consensus, "%v", err)
		return
	}
	w.Hash(b.Result.AppHash)
	w.Count("transactions", len(b.Request.Txs))
	w.Debug("block %d of epoch %d has %d transactions, and %d wait",
		b.Request.Height, w.State.Epoch.Number, len(b.Request.Txs), w.Chain.Waiting())
	if w.Chain.Waiting() > 0 && !censored {
		w.LastCrowded = time.Now()
	}
	w.Custody.Follow()
	w.checker.Block(b)
	for _, party := range w.parties {
		party.Check()
	}
	w.faults.springOnRepairs()
	w.operators.Tend()
	w.crowd.Step()
	w.opponent.Step()
}

// finish ends the faults, and verifies.
func (w *world) finish() {
	w.Note("the faults end")
	w.faults.endAll()
	w.opponent.Stop()
	// A machine starts again only in the course of the next tick.
	for first := true; first || w.restless(); first = false {
		if !w.tick() {
			return
		}
	}
	verifier, left := w.NewSheltered("verifier"), len(w.parties)
	for _, party := range w.parties {
		verifier.Host.Go(func() {
			if err := party.Verify(context.Background()); err != nil {
				w.Fail(Readable, "%v", err)
			}
			left--
		})
	}
	for began := time.Now(); left > 0 && w.tick(); {
		if time.Since(began) > verifyLimit {
			w.Fail(Readable, "the parties have not finished %s after the faults ended", verifyLimit)
		}
	}
	w.checker.Audit()
}

// restless reports whether a machine that lives is still within its grace.
func (w *world) restless() bool {
	for _, m := range w.Machines {
		if m.Up() && w.Calm(m) < 0 {
			return true
		}
	}
	return false
}
