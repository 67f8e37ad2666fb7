// Package visitor plays an honest stranger, who demands blobs and tops up other people's deals, the opponent's too.
package visitor

import (
	"context"
	"errors"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Audits is the check that anyone can make a demand on an honest provider, and that strangers cannot put off its
// deadline with demands on others.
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
	topsUp, strangers := r.IntN(2) == 0, r.IntN(2) == 0
	deals := v.stage.State.DealsWhere(func(d *types.Deal) bool {
		return d.Status.Readable() && !(topsUp && strangers && v.stage.Honest(d.Owner))
	})
	if len(deals) == 0 {
		return
	}
	d, sender := plan.Pick(r, deals...), v.key.Address().String()
	if topsUp {
		amount := types.Coin(d.Cost(plan.Pick[uint64](r, 1, 10, 300)).Add(math.OneInt()))
		v.stage.Note("visitor tops up deal %d with %s", d.Id, amount)
		v.machine.Host.Go(func() { _, _ = v.send(&types.MsgTopUpDeal{Sender: sender, DealId: d.Id, Amount: amount}) })
		return
	}
	demand := &types.MsgDemandBlob{
		Sender: sender, DealId: d.Id, Slot: r.Uint32N(uint32(len(d.Slots))), Mdu: r.Uint64N(d.Mdus),
		Row: r.Uint32N(mdu.Rows),
	}
	v.stage.Note("visitor demands a blob of deal %d, slot %d", d.Id, demand.Slot)
	v.machine.Host.Go(func() { v.demand(demand) })
}

func (v *Visitor) send(msg sdk.Msg) (*chain.Result, error) {
	result, err := v.stage.Send(context.Background(), v.machine, v.key, msg)
	v.stage.Debug("visitor sent %T: %v", msg, err)
	return result, err
}

func (v *Visitor) demand(msg *types.MsgDemandBlob) {
	s, began := v.stage, time.Now()
	result, err := v.send(msg)
	var made types.MsgDemandBlobResponse
	if err == nil {
		err = result.Response(0, &made)
	}
	d := s.State.Deals[msg.DealId]
	if d == nil || !d.Status.Readable() || s.Calm(v.machine) < time.Since(began) {
		return
	}
	open, _ := s.Chain.Nilstore.Demands(s.Chain.Context(), &types.QueryDemandsRequest{Address: d.Slots[msg.Slot].Provider})
	// Each demand on the same provider may add two blocks, and so may all providers' turns.
	bound := s.Params.DemandBlocks + 2*uint64(len(s.State.Providers)+1)*uint64(len(open.GetDemands())+1)
	switch blocks := made.Demand.Deadline - s.Chain.Height(); {
	case err == nil && !s.Within(Audits, float64(blocks), float64(bound)):
		s.Fail(Audits, "a demand on deal %d is due only in %d blocks, above the bound of %d", d.Id, blocks, bound)
	case err != nil && !errors.Is(err, types.ErrDealStatus) && len(open.GetDemands()) == 0 && !s.Crowded(began):
		s.Fail(Audits, "a demand on a provider that has none is refused: %v", err)
	}
}
