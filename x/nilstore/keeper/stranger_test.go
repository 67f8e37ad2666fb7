package keeper_test

import (
	"slices"
	"testing"

	"cosmossdk.io/math"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// trust runs epochs in which every provider that is up is credited with its proof.
func (n *network) trust(epochs int) {
	for range epochs {
		n.nextEpoch()
		n.creditProofs()
	}
}

func (n *network) creditProofs() {
	for _, address := range n.providers {
		if !n.down[address] {
			require.NoError(n.t, n.App.NilstoreKeeper.TakeProofOnTrust(n.Context(), address))
		}
	}
}

// storeAs makes an active deal of the order, with all its slots attested.
func (n *network) storeAs(owner string, f *file, order *types.MsgCreateDeal) types.DealID {
	order.Owner = owner
	id := must(n.tryCreate(f, order))
	n.mustSend(&types.MsgCommitMDU{Owner: owner, DealId: id, Roots: f.roots()})
	n.attest(id, upTo(max(order.Slots, 12))...)
	return id
}

// tiny is a file of one MDU whose CID differs by its size.
func tiny(i int) *file {
	f := *zeros(1)
	f.cid.Size -= uint64(i)
	return &f
}

// skipEpochs moves the clock on, which only a network with no deal and no challenge can bear.
func (n *network) skipEpochs(epochs types.Epoch) {
	g := n.export()
	g.Epoch.Number += epochs
	n.reload(g)
	n.NextBlock()
}

func TestThinRenewalsTakeOneTurnAnEpoch(t *testing.T) {
	n := newNetwork(t, 12, nil)
	stranger := n.user.String()
	var thin types.DealID
	for range 64 {
		thin = n.storeAs(stranger, zeros(1), n.creation(zeros(1), 24))
		n.mustSend(&types.MsgSetRenewal{Owner: stranger, DealId: thin, Epochs: 87_600})
	}
	victim := n.store(zeros(2), 3)
	n.mustSend(&types.MsgSetRenewal{Owner: n.owner.String(), DealId: victim, Epochs: 720})
	n.fund(math.NewInt(1_000_000))
	end, thinEnd := n.deal(victim).EndEpoch, n.deal(thin).EndEpoch

	for block := range 3 * epochBlocks {
		n.mustSend(&types.MsgFundRenewals{Sender: stranger, Amount: unil(64 * 12)})
		n.NextBlock()
		n.creditProofs()
		if block == 0 {
			require.Equal(t, end+720, n.deal(victim).EndEpoch, "its owner has a turn in the first block")
		}
	}
	require.Less(t, n.deal(thin).EndEpoch, thinEnd+24)
	n.audit()
	n.requireRoundTrip()
}

func TestLongRenewalLeavesItsOwnersOtherDealsTheirShare(t *testing.T) {
	n := newNetwork(t, 12, nil)
	long, short := n.store(zeros(1), 30), n.renewing(zeros(1), 8)
	n.mustSend(&types.MsgSetRenewal{Owner: n.owner.String(), DealId: long, Epochs: 87_600})
	n.fund(n.renewals().PerEpoch.Amount.MulRaw(16))
	n.trust(18)
	require.Equal(t, types.DealActive, n.deal(short).Status)
}

// The deal is due, but no queue reaches it for as many epochs as given after its end.
func TestFundedDealIsRenewedHoweverLateItsTurn(t *testing.T) {
	for _, late := range []types.Epoch{0, 1, 4} {
		t.Run(late.String(), func(t *testing.T) {
			n := newNetwork(t, 12, nil)
			id := n.renewing(zeros(1), 6)
			end := n.deal(id).EndEpoch
			requeue := must(n.App.NilstoreKeeper.HoldUp(n.Context(), id))
			n.fund(math.NewInt(1000))
			n.liveUntil(func() bool { return n.epoch().Number == end+late })
			require.Equal(t, end, n.deal(id).EndEpoch)

			require.NoError(t, requeue(n.Context()))
			n.NextBlock()
			d := n.deal(id)
			require.Equal(t, types.DealActive, d.Status)
			require.GreaterOrEqual(t, d.EndEpoch, n.epoch().Number+6)
			require.EqualValues(t, 1000-6*12, n.renewals().Balance.Amount.Int64())
			n.audit()
			n.requireRoundTrip()

			n.mustSend(&types.MsgSetRenewal{Owner: d.Owner, DealId: id})
			n.liveUntil(func() bool { return n.deal(id) == nil })
			for _, address := range n.providers {
				p := n.provider(address)
				require.EqualValues(t, 12, p.Earnings.Int64(), "it is paid for both terms")
				require.Zero(t, p.ProofsMissed)
			}
		})
	}
}

func TestOwnersTakeTurnsInALongQueue(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 2)
	n.multiply(3 * keeper.ExpiriesPerBlock)
	// One of these sorts after the owner of the backlog.
	var others []types.DealID
	for _, account := range n.Accounts[1:10] {
		others = append(others, n.storeAs(account.String(), zeros(2), n.creation(zeros(2), 2)))
	}
	require.True(t, slices.ContainsFunc(others, func(id types.DealID) bool { return n.deal(id).Owner > n.owner.String() }))
	n.trust(3)
	require.Equal(t, keeper.ExpiriesPerBlock, n.count(types.DealExpired))
	for _, id := range others {
		require.Equal(t, types.DealExpired, n.deal(id).Status)
	}
}

// The stranger's deals can each go to one provider only, which it keeps busy.
func TestDealsThatWaitForABusyProviderHoldUpNoRepair(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	for name, active := range map[string]bool{"pending": false, "active": true} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 12, func(p *types.Params) { p.FillBlocks, p.BlocksPerMdu, p.ActivationBlocks = 100, 50, 1000 })
			order := n.creation(zeros(1), 500)
			order.Slots = 13
			dead := n.join()
			victim := n.storeAs(n.owner.String(), zeros(1), order)
			honest, idle := slices.Clone(n.providers[:12]), n.join()
			leaver := n.join()
			narrow := func(f *file) *types.MsgCreateDeal {
				order := n.creation(f, 500)
				order.Owner, order.Avoid = n.user.String(), &types.ProviderList{Providers: []string{dead, idle, honest[0]}}
				return order
			}
			for i := range 40 {
				if active {
					n.storeAs(n.user.String(), zeros(1), narrow(zeros(1)))
				} else {
					must(n.tryCreate(tiny(i), narrow(tiny(i))))
				}
			}
			n.mustSend(&types.MsgPauseProvider{Provider: leaver})
			busy := n.join()
			large := must(n.tryCreate(zeros(2), narrow(zeros(2))))
			n.mustSend(&types.MsgCommitMDU{Owner: n.user.String(), DealId: large, Roots: zeros(2).roots()})
			for i, slot := range n.deal(large).Slots {
				if slot.Provider != busy {
					n.attest(large, uint32(i))
				}
			}
			n.mustSend(&types.MsgLeave{Provider: leaver})
			n.trust(1)
			require.EqualValues(t, 40, n.repairs().WantedSlots)

			n.down[dead] = true
			for n.deal(victim).Suspect() == 0 {
				n.NextBlock()
				n.creditProofs()
			}
			n.AdvanceBlocks(2)
			require.True(t, slices.ContainsFunc(n.deal(victim).Slots, func(s types.Slot) bool { return s.Successor != "" }))
			require.EqualValues(t, 40, n.repairs().WantedSlots)
			n.audit()
		})
	}
}

func TestPendingDealThatCannotBeFilledMakesNobodyBusy(t *testing.T) {
	edit := func(p *types.Params) { p.FillBlocks, p.BlocksPerMdu, p.ActivationBlocks = 18, 2, 216 }
	n := newNetwork(t, 24, edit, apptest.WithAccounts(40))
	honest := slices.Clone(n.providers)
	victim := n.store(zeros(1), 500)
	for range 8 {
		n.join()
	}
	order := n.creation(zeros(9), 500)
	order.Slots = 32
	id := must(n.tryCreate(zeros(9), order))
	n.mustSend(n.commitment(id, zeros(9)))
	for i, slot := range n.deal(id).Slots {
		if !slices.Contains(honest, slot.Provider) {
			n.attest(id, uint32(i))
			n.mustSend(&types.MsgPauseProvider{Provider: slot.Provider})
		}
	}
	n.down[n.deal(victim).Slots[0].Provider] = true
	for n.deal(victim).Suspect() == 0 {
		for _, address := range honest {
			p := n.provider(address)
			require.Zero(t, p.Backlog+p.DoubtfulBacklog)
		}
		n.trust(1)
	}
	n.NextBlock()
	require.NotEmpty(t, n.deal(victim).Slots[0].Successor)
	n.audit()
}

// Deals of one MDU come and go on a provider with room for 12, beside a repair that needs 3.
func TestRepairGetsRoomBeforeNewDeals(t *testing.T) {
	n := newNetwork(t, 12, nil)
	victim := n.store(zeros(3), 500)
	dead := n.deal(victim).Slots[0].Provider
	spare := n.registration()
	spare.Capacity = 12 * mdu.ShardSize
	n.mustSend(spare)
	n.providers = append(n.providers, spare.Provider)
	n.down[dead] = true
	var refusal error
	for block := 0; n.deal(victim).Slots[0].Successor == ""; block++ {
		require.Less(t, block, 20*epochBlocks)
		for {
			order := n.creation(zeros(1), 1+n.provider(spare.Provider).Slots%6)
			order.Avoid = &types.ProviderList{Providers: []string{dead}}
			id, err := n.tryCreate(zeros(1), order)
			if err != nil {
				require.ErrorIs(t, err, types.ErrTooFewProviders)
				if n.provider(spare.Provider).Used < spare.Capacity {
					refusal = err
				}
				break
			}
			n.mustSend(n.commitment(id, zeros(1)))
			n.attest(id, upTo(12)...)
		}
		if block%8 == 0 {
			n.requireRoundTrip()
		}
		n.NextBlock()
		n.creditProofs()
	}
	require.ErrorContains(t, refusal, "repairs are waiting for")
	require.False(t, n.deal(victim).LacksRoom)
	n.audit()
}

func TestOversizedRepairClosesNoProvider(t *testing.T) {
	n := newNetwork(t, 12, nil)
	large := n.store(zeros(9), 500)
	small := n.registration()
	small.Capacity = 8 * mdu.ShardSize
	n.mustSend(small)
	n.mustSend(&types.MsgLeave{Provider: n.providers[0]})
	n.trust(1)
	require.True(t, n.deal(large).LacksRoom)
	n.store(zeros(8), 5)
}

func TestProviderCannotFillTheLimitOnDemands(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id, user := n.store(zeros(1), 100), n.user.String()
	flooded := n.deal(id).Slots[0].Provider
	require.NoError(t, n.App.NilstoreKeeper.CountDemands(n.Context(), flooded, types.MaxOpenDemands))

	other := n.demand(user, id, 1)
	require.Equal(t, n.Height()+6+2, other.Deadline, "the flood is one party ahead of it")
	n.refuse(&types.MsgDemandBlob{Sender: user, DealId: id}, types.ErrInvalid, "only the deal's owner")
	require.Equal(t, flooded, n.demand(n.owner.String(), id, 0).Provider)
}

func TestStrangersTopUpIsPaidBackAsFarAsItIsUnused(t *testing.T) {
	const epoch = 12 // what one costs
	for name, c := range map[string]struct{ epochs, back int }{
		"before it begins": {2, 10}, "in its middle": {7, 7}, "after it": {16, 0},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 12, nil)
			owner, stranger := n.owner.String(), n.user.String()
			ownerHad, strangerHad := n.balance(owner), n.balance(stranger)
			id := n.store(zeros(1), 4)
			n.mustSend(&types.MsgTopUpDeal{Sender: stranger, DealId: id, Amount: unil(10 * epoch)})
			n.mustSend(&types.MsgExtendDeal{Owner: owner, DealId: id, Epochs: 20})
			n.trust(c.epochs)
			n.mustSend(&types.MsgCancelDeal{Owner: owner, DealId: id})
			n.audit()
			n.requireRoundTrip()
			n.liveUntil(func() bool { return n.deal(id) == nil })
			require.EqualValues(t, (10-c.back)*epoch, strangerHad-n.balance(stranger))
			require.EqualValues(t, (c.epochs-10+c.back)*epoch, ownerHad-n.balance(owner))
			require.Empty(t, n.export().TopUps)
		})
	}
}

func TestSpentTopUpsDoNotPileUp(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.store(zeros(1), 2)
	for range 8 {
		n.mustSend(&types.MsgTopUpDeal{Sender: n.user.String(), DealId: id, Amount: unil(12)})
		n.trust(1)
	}
	require.Len(t, n.export().TopUps, 3)
	n.audit()
}

func TestNothingStaysForGoodWithoutADeposit(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 1)
	n.liveUntil(func() bool { return len(n.export().Deals) == 0 })
	require.Empty(t, n.export().DealCounts)
	require.Empty(t, n.export().Pins)

	gone, back := n.providers[11], n.providers[10]
	for _, address := range []string{gone, back} {
		n.mustSend(&types.MsgLeave{Provider: address})
	}
	n.live(5)
	for _, address := range []string{gone, back} {
		n.mustSend(&types.MsgWithdraw{Provider: address})
	}
	n.mustSend(&types.MsgRegisterProvider{Provider: back, Endpoint: "https://back.example", Capacity: capacity, Bond: unil(bond)})
	owner, user, module := n.owner.String(), n.user.String(), authtypes.NewModuleAddress(authtypes.FeeCollectorName).String()
	for address, amount := range map[string]int64{user: 1, module: 1, owner: deposit} {
		n.mustSend(&types.MsgFundRenewals{Sender: owner, Owner: address, Amount: unil(amount)})
	}
	had := n.balance(user)
	n.down[gone] = true
	n.skipEpochs(types.IdleEpochs - 2)
	require.Len(t, n.export().RenewalBalances, 3)
	n.live(2)

	g := n.export()
	require.Len(t, g.RenewalBalances, 1)
	require.Equal(t, had+1, n.balance(user))
	require.Len(t, g.Providers, 11)
	require.Len(t, g.Streaks, 11)
	n.requireRoundTrip()
	n.mustSend(&types.MsgRegisterProvider{Provider: gone, Endpoint: "https://again.example", Capacity: capacity, Bond: unil(bond)})
	require.EqualValues(t, 12, n.provider(gone).Number)
}
