// Package bucket plays somebody who keeps objects with the real S3 worker, and that worker's operator.
//
// The user remembers what each object may hold (history.go), and holds every answer to that (user.go). It learns
// what is sealed from the worker's own health report, which a later recovery from the key alone puts to the test.
// The operator moves the worker's name, replaces its disk, and keeps old stores under other names (operator.go).
package bucket

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/paying"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/offchain/s3"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Bucket is a stage.Party.
type Bucket struct {
	*paying.Worker
	random *rand.Rand
	config s3.Config
	keys   s3.Keys

	history history
	// backlog is at least what the worker has yet to seal, and owed is how long it has been free to.
	backlog backlog
	owed    paying.Streak
	// audited is the last of the worker's boots after which all objects were looked at, or 0 on a new disk.
	audited int

	archives []archive
	// detour is set while the operator has the name elsewhere.
	detour *detour
	// foreign is the last deal that was made before the present store began.
	foreign types.DealID
}

// backlog is a part of the worker's health report.
type backlog struct {
	Bytes   int64 `json:"unsealed_bytes"`
	Changes int64 `json:"unsealed_changes"`
	Age     int64 `json:"unsealed_age_seconds"`
}

// New draws the worker's settings, and gives it a machine and an account.
func New(s *stage.Stage) (*Bucket, error) {
	w, r := paying.New(s, s3.Name)
	c := s3.DefaultConfig()
	c.ChainConfig, c.Listen, c.Term, c.DailyBudget = s.ChainConfig(w.Machine), w.Machine.Listen(), w.Term, w.Budget
	c.MinFree, c.MaxUnsealed, c.SealSize = 64<<10, 2<<20, plan.Pick[worker.Size](r, 64, 128, 256)<<10
	c.SealAge = worker.Duration(time.Duration(plan.Pick(r, 1, 4, 10, 30)) * time.Second)
	c.Ack, c.CommitLocally = plan.Pick(r, "disk", "disk", "disk", "disk", "network"), r.IntN(2) == 0
	if err := w.Machine.WriteKey(s3.Name, w.Key); err != nil {
		return nil, err
	}
	keys, err := s3.FirstKeys(w.Machine.Home)
	return &Bucket{Worker: w, random: r, config: c, keys: keys}, err
}

// Start implements stage.Party.
func (b *Bucket) Start() {
	b.Serve(b.runWorker)
	b.Play(b.random, b.look, func() bool { return b.owed > 0 },
		paying.Step{Weight: 12, Do: b.write}, paying.Step{Weight: 4, Do: b.remove}, paying.Step{Weight: 3, Do: b.read},
		paying.Step{Weight: 3, Do: b.ChangeMeans}, paying.Step{Weight: 1, Do: func(*rand.Rand) { b.Restart() }},
		paying.Step{Weight: 2, Do: b.divert}, paying.Step{Weight: 1, Do: b.snapshot},
		paying.Step{Weight: 1, Do: b.loseDisk}, paying.Step{Weight: 1, Do: b.startAfresh},
		paying.Step{Weight: 2, Do: b.Interrupt}, paying.Step{Weight: 2, Do: b.mirror},
		paying.Step{Weight: 2, Do: b.prune})
}

// load is more than the backlog takes, with its records and its head.
func (b *Bucket) load() paying.Load {
	if b.backlog.Changes == 0 {
		return paying.Load{}
	}
	const headBytes, recordBytes = 16 << 10, 1 << 10
	size := b.backlog.Bytes + headBytes + b.backlog.Changes*recordBytes
	// Each volume before the head is at least half full, and can add a part-filled MDU and a rounding.
	others := 2 * size / int64(b.config.SealSize)
	load := paying.Load{MDUs: int64(mdu.Count(uint64(size))) + 2*others, Deals: 1 + others}
	if b.name(s3.Name).Cid == "" {
		load.Deposits = 1
	}
	return load
}

// Check implements stage.Party. A worker whose name is elsewhere, or whose deals have lapsed, is excused from sealing.
func (b *Bucket) Check() {
	load := b.load()
	free := b.detour == nil && b.Intact() && b.Able(load) && b.Affords(load) && b.WithinBudget(load)
	b.owed = b.After(b.owed, free && b.history.unsealed())
	for _, d := range b.Follow(free) {
		if d.Id <= b.foreign {
			b.Fail(paying.Spared, "s3 has cancelled deal %d, which is an earlier store's", d.Id)
		}
	}
}

// Verify implements stage.Party. The worker first gets its time with the money that it has.
func (b *Bucket) Verify(context.Context) error {
	b.Finish()
	b.endDetour()
	b.awaitSeal()
	b.Enrich()
	b.awaitSeal()
	if err := b.readBack("its own index"); err != nil {
		return err
	}
	b.loseDisk(nil)
	if err := b.readBack("a recovered index"); err != nil {
		return err
	}
	for _, a := range b.archives {
		b.revive(a)
		if err := b.readBack(a.label); err != nil {
			return err
		}
	}
	return nil
}

func (b *Bucket) awaitSeal() {
	for waiting := true; waiting; waiting = b.owed > 0 || b.Untidy() || b.Calm(b.Machine) < b.Blocks(2) {
		b.Wait(2)
		b.look()
	}
}

// readBack reads every object. It tries until the worker has had its Grace, and so owes an answer if it ever will.
func (b *Bucket) readBack(from string) error {
	for object := 0; object < objects; {
		a := b.get(object)
		switch {
		case conclusive(a):
			object++
		case !b.Intact():
			return nil
		case b.Servable(a.Asked):
			return fmt.Errorf("s3 cannot read %s from %s: %s", pathOf(object), from, a)
		case b.Calm(b.Machine) > time.Since(a.Asked):
			return nil
		}
	}
	b.Count("S3 stores read back", 1)
	return nil
}
