package keeper_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	errorsmod "cosmossdk.io/errors"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// act does one random thing. Refusals are expected; any other error is a fault.
func (n *network) act(random *rand.Rand) {
	owner, provider := n.owner.String(), n.providers[random.IntN(len(n.providers))]
	recent := types.DealID(max(1, len(n.data)-random.IntN(8)))
	amount := unil(bond + random.Int64N(bond))
	var err error
	switch roll := random.IntN(100); {
	case roll < 25:
		f := zeros(1 + random.Uint64N(9))
		var id types.DealID
		if id, err = n.tryCreate(f, n.creation(f, 1+random.Uint64N(20))); err == nil && random.IntN(8) > 0 {
			n.mustSend(n.commitment(id, f))
		}
	case roll < 45:
		n.repair()
	case roll < 65:
		err = n.send([]sdk.Msg{
			&types.MsgExtendDeal{Owner: owner, DealId: recent, Epochs: random.Uint64N(5)},
			&types.MsgTopUpDeal{Sender: n.user.String(), DealId: recent, Amount: unil(random.Int64N(400))},
			&types.MsgCancelDeal{Owner: owner, DealId: recent},
			&types.MsgResizeDeal{Owner: owner, DealId: recent, Slots: 13},
			&types.MsgReassignSlots{Owner: owner, DealId: recent, Slots: []uint32{random.Uint32N(12)}},
			&types.MsgDemandBlob{Sender: n.user.String(), DealId: recent, Slot: random.Uint32N(12)},
			&types.MsgSetRenewal{Owner: owner, DealId: recent, Epochs: random.Uint64N(4)},
			&types.MsgFundRenewals{Sender: owner, Amount: unil(random.Int64N(100))},
			&types.MsgWithdrawRenewals{Owner: owner, Amount: new(unil(random.Int64N(20)))},
		}[random.IntN(9)])
		if err == nil {
			err = n.send(n.pinning(random, recent))
		}
	case roll < 72:
		n.down[provider] = !n.down[provider]
	case roll < 74:
		err = n.send(&types.MsgLeave{Provider: provider})
	case roll < 75:
		err = n.send(&types.MsgPauseProvider{Provider: provider})
	case roll < 76:
		params := testParams()
		params.LostAfterEpochs = 2 + random.Uint64N(6)
		params.Price = params.Price.MulRaw(1 + random.Int64N(9)).AddRaw(random.Int64N(100))
		n.mustSend(&types.MsgUpdateParams{Authority: authority, Params: params})
	default:
		err = n.send([]sdk.Msg{
			&types.MsgWithdraw{Provider: provider},
			&types.MsgFundWorker{Provider: provider, Worker: n.user.String(), Amount: unil(random.Int64N(50))},
			&types.MsgResumeProvider{Provider: provider},
			&types.MsgUpdateProvider{Provider: provider, Bond: &amount},
			&types.MsgRegisterProvider{Provider: provider, Endpoint: "https://again.example", Capacity: capacity, Bond: amount},
		}[random.IntN(5)])
	}
	var refusal *errorsmod.Error
	if err != nil {
		require.True(n.t, errors.As(err, &refusal) && refusal.Codespace() == types.ModuleName, "%v", err)
	}
}

// pinning is a random message on pins or names, over few enough of them to collide.
func (n *network) pinning(random *rand.Rand, id types.DealID) sdk.Msg {
	owner, label, cid := n.owner.String(), []string{"a", "b"}[random.IntN(2)], zeros(1+random.Uint64N(3)).cid.String()
	ref := []types.PinRef{{Cid: cid}, {Label: label}, {Label: label, Cid: cid}}[random.IntN(3)]
	move := []*types.PinMove{nil, {}, {RenewalEpochs: 3}, {KeepPrevious: true}}[random.IntN(4)]
	return []sdk.Msg{
		&types.MsgPinDeals{Owner: owner, Pin: ref, DealIds: []types.DealID{id}},
		&types.MsgRenewPin{Owner: owner, Pin: ref, Epochs: random.Uint64N(4)},
		&types.MsgUnpin{Owner: owner, Pin: ref, Cancel: random.IntN(4) == 0},
		&types.MsgRecordFolder{Owner: owner, DealId: id, Cid: cid},
		&types.MsgRenameName{Owner: owner, Label: label, NewLabel: "b"},
		n.naming(label, cid, move),
		n.naming(label, "", move),
	}[random.IntN(7)]
}

func TestNoCoinIsMadeOrLost(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	seen := map[string]bool{}
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			n := newNetwork(t, 15+int(seed), nil)
			for block := range 160 {
				for range 3 {
					n.act(random)
				}
				n.prove()
				n.AdvanceBlocks(1)
				n.audit()
				g := n.export()
				for _, d := range g.Deals {
					seen[d.Status.String()] = true
				}
				for _, p := range g.Providers {
					seen[p.Status.String()] = true
				}
				if block%50 == 49 {
					n.Chain = n.Reimport(app.ExportOptions{ZeroHeight: block > 50})
				}
			}
			n.windDown()
		})
	}
	for _, status := range []fmt.Stringer{
		types.DealActive, types.DealDegraded, types.DealExpired, types.DealCancelled, types.DealAbandoned,
		types.ProviderSuspect, types.ProviderJailed, types.ProviderLeaving, types.ProviderLeft,
	} {
		require.True(t, seen[status.String()], "no run reached %s", status)
	}
}

// windDown lets every deal end and every provider leave, after which the module must hold nothing
// but history's share of the fees.
func (n *network) windDown() {
	for _, b := range n.export().RenewalBalances {
		n.mustSend(&types.MsgWithdrawRenewals{Owner: b.Owner})
	}
	// Top-ups can make a term longer than liveUntil waits.
	g := n.export()
	last := g.Epoch.Number
	for _, d := range g.Deals {
		last = max(last, d.EndEpoch)
	}
	n.t.Logf("the last deal ends in %d epochs", last-g.Epoch.Number)
	n.live(int(last - g.Epoch.Number))
	n.liveUntil(func() bool { return len(n.export().Deals) == 0 })
	for _, address := range n.providers {
		if n.provider(address).Status != types.ProviderLeft {
			n.mustSend(&types.MsgLeave{Provider: address})
		}
	}
	n.live(4)
	for _, address := range n.providers {
		if p := n.provider(address); p.Locked().IsPositive() {
			n.mustSend(&types.MsgWithdraw{Provider: address})
		}
	}
	for _, name := range n.export().Names {
		n.mustSend(n.naming(name.Label, "", nil))
	}
	n.audit()
	g = n.export()
	require.Empty(n.t, g.Pins)
	require.Empty(n.t, g.TopUps)
	require.Equal(n.t, g.History.Pool.String(), g.Locked().String())
	require.Empty(n.t, g.Holdings)
	require.Empty(n.t, g.RateChanges)
	require.Empty(n.t, g.PastShelfItems)
	require.Empty(n.t, g.Evictions)
}
