// Package visitor plays an honest stranger, who demands blobs and tops up other people's deals, the opponent's too.
package visitor

import (
	"context"
	"errors"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Audits is the check that anyone can make a demand on a provider that has none.
const Audits plan.Check = "audits"

// Visitor is a stage.Party.
type Visitor struct {
	stage   *stage.Stage
	machine *stage.Machine
	key     stage.Key
}

// New gives the visitor an account.
func New(s *stage.Stage) *Visitor {
	return &Visitor{stage: s, machine: s.NewSheltered("visitor"), key: s.NewKey("visitor", 100_000*stage.NIL)}
}

// Start implements stage.Party.
func (v *Visitor) Start() {}

// Check implements stage.Party.
func (v *Visitor) Check() {}

// Verify implements stage.Party.
func (v *Visitor) Verify(context.Context) error { return nil }

// Act implements stage.Party.
func (v *Visitor) Act(seed uint64) {
	r := plan.Random(seed)
	topsUp, onlyStrangers := r.IntN(2) == 0, r.IntN(2) == 0
	deals := v.stage.State.DealsWhere(func(d *types.Deal) bool {
		passedOver := topsUp && onlyStrangers && v.stage.Honest(d.Owner)
		return d.Status.Readable() && !passedOver
	})
	if len(deals) == 0 {
		return
	}
	d, sender := plan.Pick(r, deals...), v.key.Address().String()
	if topsUp {
		amount := types.Coin(d.Cost(plan.Pick[uint64](r, 1, 10, 300)).Add(math.OneInt()))
		v.stage.Note("visitor tops up deal %d with %s", d.Id, amount)
		v.machine.Host.Go(func() { _ = v.send(&types.MsgTopUpDeal{Sender: sender, DealId: d.Id, Amount: amount}) })
		return
	}
	demand := &types.MsgDemandBlob{
		Sender: sender, DealId: d.Id, Slot: r.Uint32N(uint32(len(d.Slots))), Mdu: r.Uint64N(d.Mdus),
		Row: r.Uint32N(mdu.Rows),
	}
	v.stage.Note("visitor demands a blob of deal %d, slot %d", d.Id, demand.Slot)
	v.machine.Host.Go(func() { v.demand(demand) })
}

func (v *Visitor) send(msg sdk.Msg) error {
	_, err := v.stage.Send(context.Background(), v.machine, v.key, msg)
	v.stage.Debug("visitor sent %T: %v", msg, err)
	return err
}

func (v *Visitor) demand(msg *types.MsgDemandBlob) {
	s, began := v.stage, time.Now()
	err := v.send(msg)
	d := s.State.Deals[msg.DealId]
	if err == nil || errors.Is(err, types.ErrDealStatus) || d == nil || !d.Status.Readable() {
		return
	}
	request := &types.QueryDemandsRequest{Address: d.Slots[msg.Slot].Provider}
	open, _ := s.Chain.Nilstore.Demands(s.Chain.Context(), request) // A slot with no provider has none.
	if len(open.GetDemands()) == 0 && s.Calm(v.machine) > time.Since(began) && !s.Crowded(began) {
		s.Fail(Audits, "a demand on a provider that has none is refused: %v", err)
	}
}
