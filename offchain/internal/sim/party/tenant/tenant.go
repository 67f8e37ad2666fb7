// Package tenant plays a customer with many small files, who does each thing to many deals at once. A few of them
// fill the chain's queues and its providers' room with deals that hold real data.
//
// A tenant keeps no model of its own. Package check holds the chain to what its deals are owed.
package tenant

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// step is one thing that a tenant does, to so many files at most.
type step func(t *Tenant, r *rand.Rand, files int)

// Tenant is a stage.Party.
type Tenant struct {
	stage   *stage.Stage
	machine *stage.Machine
	key     stage.Key
	address string
	// steps has each as often as it is likely, and most bounds its active deals, and its pending ones.
	steps []step
	most  int
	// term and renewal are in epochs.
	term, renewal uint64
	busy          bool
}

// New draws a tenant's habits, and gives it an account.
func New(s *stage.Stage, index int) *Tenant {
	name, r := fmt.Sprint("tenant-", index), plan.Random(s.Plan.Seed^uint64(index+1)<<48)
	t := &Tenant{
		stage: s, machine: s.NewSheltered(name), key: s.NewKey(name, 1e9*stage.NIL),
		most: plan.Pick(r, 6, 12, 20), term: plan.Pick[uint64](r, 6, 20, 500),
		renewal: plan.Pick(r, 2, 4, s.Params.MaxTermEpochs/2, s.Params.MaxTermEpochs),
	}
	t.address = t.key.Address().String()
	t.steps = []step{(*Tenant).put, (*Tenant).replace, (*Tenant).renew, (*Tenant).fund}
	for _, one := range append(t.steps, (*Tenant).abandon, (*Tenant).reassign, (*Tenant).withdraw) {
		t.steps = append(t.steps, slices.Repeat([]step{one}, plan.Pick(r, 0, 1, 3))...)
	}
	return t
}

// Start implements stage.Party.
func (t *Tenant) Start() { t.begin((*Tenant).put, plan.Random(uint64(t.most)+t.stage.Plan.Seed)) }

// Check implements stage.Party.
func (t *Tenant) Check() {}

// Verify implements stage.Party.
func (t *Tenant) Verify(context.Context) error { return nil }

// Act implements stage.Party.
func (t *Tenant) Act(seed uint64) {
	r := plan.Random(seed)
	t.begin(plan.Pick(r, t.steps...), r)
}

func (t *Tenant) begin(do step, r *rand.Rand) {
	if t.busy {
		return
	}
	t.busy = true
	t.machine.Host.Go(func() {
		do(t, r, plan.Pick(r, 1, t.most/2, t.most, t.most))
		t.busy = false
	})
}

// deals returns some of its live ones.
func (t *Tenant) deals(r *rand.Rand, most int) []*types.Deal {
	live := slices.DeleteFunc(t.stage.State.DealsOf(t.address), func(d *types.Deal) bool { return !d.Status.Live() })
	r.Shuffle(len(live), func(i, j int) { live[i], live[j] = live[j], live[i] })
	return live[:min(len(live), most)]
}

func (t *Tenant) put(r *rand.Rand, files int) {
	const patience = 15
	t.store(r, min(files, t.room(types.DealStatus.Readable)), t.stage.Blocks(patience))
}

// abandon interrupts its puts, which leaves their deals pending.
func (t *Tenant) abandon(r *rand.Rand, files int) {
	room := t.room(func(status types.DealStatus) bool { return status == types.DealPending })
	t.store(r, min(files, room), t.stage.Blocks(1+r.Uint64N(2)))
}

// room is how many more deals of some kind it wants at most.
func (t *Tenant) room(kind func(types.DealStatus) bool) int {
	has := t.stage.State.DealsWhere(func(d *types.Deal) bool { return d.Owner == t.address && kind(d.Status) })
	return t.most - len(has)
}

func (t *Tenant) store(r *rand.Rand, files int, limit time.Duration) {
	if files <= 0 {
		return
	}
	t.stage.Note("%s puts %d files for %d epochs, and waits for %s", t.machine.Name, files, t.term, limit)
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	node, signer, err := t.stage.ChainConfig(t.machine).Connect(ctx, t.key, t.machine.Log)
	if err != nil {
		return
	}
	defer node.Close()
	c := client.New(node, client.Config{AllowPrivate: true, CommitLocally: true})
	defer c.Close()
	options := client.PutOptions{Term: time.Duration(t.term) * t.stage.Epoch()}
	var puts sync.WaitGroup
	for i := range files {
		// The first asks again in each block, and so takes any room as soon as it comes free.
		insists := i == 0
		data := bytes.NewReader(fmt.Append(nil, t.address, r.Uint64()))
		puts.Go(func() {
			_, err := c.Put(ctx, signer, data, data.Size(), options)
			for insists && errors.Is(err, types.ErrTooFewProviders) && ctx.Err() == nil {
				t.stage.Chain.AwaitBlock(ctx)
				_, err = c.Put(ctx, signer, data, data.Size(), options)
			}
			t.stage.Debug("%s put a file: %v", t.machine.Name, err)
		})
	}
	puts.Wait()
}

// replace cancels a few deals, and at once asks for the room again.
func (t *Tenant) replace(r *rand.Rand, files int) {
	t.sendEach("cancels", t.deals(r, 1+files/4), func(d *types.Deal) sdk.Msg {
		return &types.MsgCancelDeal{Owner: t.address, DealId: d.Id}
	})
	t.put(r, files)
}

func (t *Tenant) renew(r *rand.Rand, files int) {
	t.sendEach(fmt.Sprint("renews by ", t.renewal, " epochs"), t.deals(r, files), func(d *types.Deal) sdk.Msg {
		return &types.MsgSetRenewal{Owner: t.address, DealId: d.Id, Epochs: t.renewal}
	})
}

// reassign asks for other providers in the slots that have not been filled.
func (t *Tenant) reassign(r *rand.Rand, files int) {
	empty := slices.DeleteFunc(t.deals(r, files), func(d *types.Deal) bool { return d.Attested() == len(d.Slots) })
	t.sendEach("reassigns the empty slots of", empty, func(d *types.Deal) sdk.Msg {
		msg := &types.MsgReassignSlots{Owner: t.address, DealId: d.Id}
		for i, slot := range d.Slots {
			if !slot.Attested {
				msg.Slots = append(msg.Slots, uint32(i))
			}
		}
		return msg
	})
}

// fund pays for anything from one epoch to a million, as likely for each order of magnitude.
func (t *Tenant) fund(r *rand.Rand, _ int) {
	if deals := t.deals(r, t.most); len(deals) > 0 {
		epochs := uint64(math.Pow(10, float64(r.IntN(7))))
		amount := types.Coin(deals[0].Cost(epochs).MulRaw(int64(len(deals))))
		t.stage.Note("%s funds its renewals for %d epochs", t.machine.Name, epochs)
		t.send(&types.MsgFundRenewals{Sender: t.address, Amount: amount})
	}
}

func (t *Tenant) withdraw(*rand.Rand, int) {
	t.stage.Note("%s empties its renewal balance", t.machine.Name)
	t.send(&types.MsgWithdrawRenewals{Owner: t.address})
}

func (t *Tenant) sendEach(what string, deals []*types.Deal, about func(*types.Deal) sdk.Msg) {
	var msgs []sdk.Msg
	for _, d := range deals {
		msgs = append(msgs, about(d))
	}
	if len(msgs) > 0 {
		t.stage.Note("%s %s %d deals", t.machine.Name, what, len(msgs))
		t.send(msgs...)
	}
}

func (t *Tenant) send(msgs ...sdk.Msg) {
	_, err := t.stage.Send(context.Background(), t.machine, t.key, msgs...)
	t.stage.Debug("%s sent %T: %v", t.machine.Name, msgs[0], err)
}
