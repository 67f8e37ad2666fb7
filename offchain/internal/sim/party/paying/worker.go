// Package paying is what the parties with a paying worker share: its machine and its money, the operator who
// meddles with both, the user who sends it requests, and the conditions under which it owes them a deal.
//
// One goroutine plays the user and the operator, a step at a time, so that a party always knows the order in which
// things were asked for.
package paying

import (
	"context"
	"hash/crc32"
	"math/rand/v2"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The checks.
const (
	// Served: a worker never gives wrong, stale or missing data, and answers a read unless a fault excuses it.
	Served plan.Check = "served"
	// Sealed: what a worker has acknowledged and can afford reaches a deal in time.
	Sealed plan.Check = "sealed"
	// Spared: a worker cancels no deal that holds something promised.
	Spared plan.Check = "spared"
	// Tidy: a worker leaves no deal pending for long.
	Tidy plan.Check = "tidy"
	// Obeyed: the chain takes an operator's command.
	Obeyed plan.Check = "obeyed"
)

// Worker is a paying worker's machine and account.
type Worker struct {
	*stage.Stage
	Machine *stage.Machine
	Key     stage.Key
	// Owner is the key's address.
	Owner string
	// Term and Budget are for the worker's settings.
	Term   worker.Duration
	Budget uint64
	// Boots counts the starts of its program.
	Boots int

	name string
	// desk is the user's and the operator's machine, and bank the key of the operator's savings.
	desk *stage.Machine
	bank stage.Key
	acts acts
	// pending has, for each pending deal, how long the worker has been able to finish or cancel it.
	pending map[types.DealID]Streak
	// forgotten is the key's last deal before its worker's disk was last lost.
	forgotten types.DealID
	// fuse, if positive, counts the changes to the key's deals until the worker is restarted.
	fuse int
	// frugal is set if its operator pays for each piece of work as it comes.
	frugal bool
	// lapsed is set once a renewing deal has expired for want of money.
	lapsed bool
}

// New makes the machine and the account of the worker with that name. It returns the generator of the party's own
// settings too.
func New(s *stage.Stage, name string) (*Worker, *rand.Rand) {
	r := plan.Random(s.Plan.Seed + uint64(crc32.ChecksumIEEE([]byte(name))))
	w := &Worker{
		Stage: s, Machine: s.NewMachine(name), name: name, desk: s.NewSheltered(name + "-user"),
		bank:    s.NewKey(name+"-operator", 1e9*stage.NIL),
		Term:    worker.Duration(time.Duration(plan.Pick(r, 60, 400, 5000, 5000)) * s.Epoch()),
		pending: map[types.DealID]Streak{},
	}
	w.Machine.Solitary = true
	least := w.price(Load{MDUs: 1, Deals: 1, Deposits: 1})
	w.Budget = uint64(least.budget * plan.Pick[int64](r, 12, 30, ample, ample, ample))
	w.Key = s.NewKey(name, least.money*plan.Pick[int64](r, 2, 4, 12, ample, ample))
	w.Owner, w.frugal = w.Key.Address().String(), r.IntN(3) == 0
	return w, r
}

// Serve runs the worker's program. The operator puts the key back on a disk that lacks it.
func (w *Worker) Serve(program func(context.Context) error) {
	w.Machine.Serve(func(ctx context.Context) error {
		w.Boots++
		if _, err := worker.LoadKey(w.Machine.Home, w.name); err != nil {
			if err := w.Machine.WriteKey(w.name, w.Key); err != nil {
				return err
			}
		}
		return program(ctx)
	})
}

// Restart kills the worker, and starts it again.
func (w *Worker) Restart() {
	w.Note("%s is restarted", w.name)
	w.Machine.Stop(false)
	time.AfterFunc(w.Params.BlockTime, w.Machine.Resume)
}

// Interrupt is a Step that has the worker restarted at one of the next few changes to its deals.
func (w *Worker) Interrupt(r *rand.Rand) { w.fuse = 1 + r.IntN(3) }

// ReplaceDisk starts the worker again with nothing but its key. It calls meanwhile when the old one's last
// transactions have run.
func (w *Worker) ReplaceDisk(meanwhile func()) {
	w.Count("fault/lost disks of paying workers", 1)
	w.Machine.Stop(true)
	w.drain()
	w.Machine.Disk.Wipe(".")
	w.forgotten = w.LastDeal()
	meanwhile()
	w.Machine.Resume()
}

// LastDeal returns the id of the key's newest deal, or 0.
func (w *Worker) LastDeal() types.DealID {
	deals := w.State.DealsOf(w.Owner)
	if len(deals) == 0 {
		return 0
	}
	return deals[len(deals)-1].Id
}

// Wait lets the time of so many blocks pass.
func (w *Worker) Wait(blocks int) { time.Sleep(w.Blocks(uint64(blocks))) }

// drain returns when all that has been sent so far has left the mempool. It allows for a censored block.
func (w *Worker) drain() {
	for {
		began := time.Now()
		for range 2 {
			w.Chain.AwaitBlock(context.Background())
		}
		if !w.Crowded(began) {
			return
		}
	}
}
