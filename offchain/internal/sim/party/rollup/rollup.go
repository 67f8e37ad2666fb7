// Package rollup plays a rollup that keeps its batches with the real Alt-DA server, that server's operator, and the
// validators' availability workers.
//
// It follows each payload on chain from its acknowledgement into a deal, and in the end reads it from there.
package rollup

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/paying"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Rollup is a stage.Party.
type Rollup struct {
	*paying.Worker
	random     *rand.Rand
	config     altda.Config
	validators *validators
	payloads   []*payload
	// owed is how long the server has been free to make a deal for a payload, and has made none.
	owed paying.Streak
}

// New draws the settings, and gives the server and a worker of each validator a machine and an account.
func New(s *stage.Stage, operators []stage.Key) (*Rollup, error) {
	w, r := paying.New(s, altda.Name)
	c := altda.DefaultConfig()
	c.ChainConfig, c.Listen, c.Term, c.DailyBudget = s.ChainConfig(w.Machine), w.Machine.Listen(), w.Term, w.Budget
	c.SealSize, c.MaxQueue, c.MaxInFlight = plan.Pick[worker.Size](r, 64, 64, 128)<<10, 1<<20, 1<<20
	c.SealAge = worker.Duration(time.Duration(plan.Pick(r, 2, 10, 30)) * time.Second)
	c.CommitLocally = r.IntN(2) == 0
	v, err := newValidators(s, r, operators)
	return &Rollup{Worker: w, random: r, config: c, validators: v}, err
}

// Start implements stage.Party.
func (u *Rollup) Start() {
	u.validators.start()
	u.Serve(func(ctx context.Context) error { return altda.Run(ctx, u.Machine.Home, u.config, u.Machine.Log) })
	u.Play(u.random, func() {}, func() bool { return u.owed > 0 },
		paying.Step{Weight: 10, Do: u.post}, paying.Step{Weight: 4, Do: u.read},
		paying.Step{Weight: 4, Do: u.ChangeMeans}, paying.Step{Weight: 1, Do: func(*rand.Rand) { u.Restart() }},
		paying.Step{Weight: 1, Do: u.loseDisk}, paying.Step{Weight: 2, Do: u.Interrupt})
}

// Check implements stage.Party. The budget is no excuse, since the server overdraws it for what it has acknowledged.
func (u *Rollup) Check() {
	u.validators.check()
	for _, p := range u.payloads {
		if p.deal == 0 && u.findDeal(p) {
			u.owed = 0
		}
	}
	load := u.load()
	free := u.Able(load) && u.Affords(load)
	u.owed = u.After(u.owed, free && slices.ContainsFunc(u.payloads, u.awaitsDeal))
	if !u.Within(paying.Sealed, float64(u.owed), float64(time.Duration(u.config.SealAge)+u.DealTime())) {
		u.Fail(paying.Sealed, "alt-da has put no payload in a deal in %s of calm, though it can pay",
			time.Duration(u.owed))
	}
	for _, d := range u.Follow(free) {
		if i := slices.IndexFunc(u.payloads, func(p *payload) bool { return p.deal == d.Id }); i >= 0 {
			u.Fail(paying.Spared, "alt-da has cancelled deal %d, which holds payload %d", d.Id, u.payloads[i].number)
		}
	}
}

// load is more than the payloads take that have no deal.
func (u *Rollup) load() (load paying.Load) {
	for _, p := range u.payloads {
		if p.deal == 0 {
			load.MDUs += int64(mdu.Count(sealer.LoadOf(p.cid.Size).Bytes))
			load.Deals++
		}
	}
	if load.Deals > 1 {
		// Padding can double a deal that payloads share.
		load.MDUs *= 2
	}
	return load
}

// findDeal reports whether the chain has begun to list a deal of the key's for a payload.
func (u *Rollup) findDeal(p *payload) bool {
	// The CID is well formed, and no other error is possible.
	found, _ := u.Chain.Nilstore.Inclusions(u.Chain.Context(), &types.QueryInclusionsRequest{Cid: p.cid.String()})
	for _, in := range found.GetInclusions() {
		if u.State.Deals[in.DealId].Owner == u.Owner {
			p.deal = in.DealId
			u.Note("payload %d is in deal %d", p.number, p.deal)
			return true
		}
	}
	return false
}

// awaitsDeal reports whether the server has acknowledged a payload, and has it or can fetch it again.
func (u *Rollup) awaitsDeal(p *payload) bool {
	return p.commitment != nil && p.deal == 0 && (!p.adrift || u.retained(p) && u.validators.calm() > 0)
}

func (u *Rollup) retained(p *payload) bool {
	return p.commitment != nil && u.Chain.Height() <= p.commitment.RetainHeight
}

// Verify implements stage.Party. The server first gets its time with the money that it has. Payloads that are in
// deals are then read through an empty disk, once the validators have dropped them.
func (u *Rollup) Verify(context.Context) error {
	u.Finish()
	u.awaitDeals()
	u.Enrich()
	u.awaitDeals()
	if err := u.readBack(func(p *payload) bool { return p.deal == 0 }); err != nil {
		return err
	}
	u.loseDisk(nil)
	for slices.ContainsFunc(u.payloads, u.retained) || u.Calm(u.Machine) <= 0 {
		u.Wait(1)
	}
	return u.readBack(func(p *payload) bool { return p.deal != 0 })
}

func (u *Rollup) awaitDeals() {
	for waiting := true; waiting; waiting = u.owed > 0 || u.Untidy() || u.Calm(u.Machine) < u.Blocks(2) {
		u.Wait(2)
	}
}

func (u *Rollup) readBack(wanted func(*payload) bool) error {
	for _, p := range u.payloads {
		if p.commitment == nil || !wanted(p) {
			continue
		}
		a, owed := u.get(p)
		if a.OK() {
			u.Count("payloads read back", 1)
		} else if owed {
			return fmt.Errorf("alt-da cannot read payload %d: %s", p.number, a)
		}
	}
	return nil
}
