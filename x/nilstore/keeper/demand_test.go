package keeper_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (n *network) demand(sender string, id types.DealID, slot uint32) (demand types.Demand) {
	var response types.MsgDemandBlobResponse
	result := must(n.run(n.Context(), &types.MsgDemandBlob{Sender: sender, DealId: id, Slot: slot, Row: 3}))
	require.NoError(n.t, response.Unmarshal(result.MsgResponses[0].Value))
	return response.Demand
}

func (n *network) answer(d types.Demand) *types.MsgAnswerDemand {
	f := n.data[d.DealId].(*file)
	blob, _ := f.sample(types.Sample{Slot: d.Slot, Row: d.Row})
	return &types.MsgAnswerDemand{
		Provider: d.Provider, DealId: d.DealId, Slot: d.Slot, Sender: d.Sender,
		Disclosure: must(possession.Disclose(committer, &f.unit.Header, int(d.Row), mdu.Slot(d.Slot), blob)),
	}
}

func (n *network) demandsOf(provider string) []types.Demand {
	return must(n.queries().Demands(n.Context(), &types.QueryDemandsRequest{Address: provider})).Demands
}

func TestAnsweredDemandPaysForItsAnswer(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id, user := n.store(dense(), 100), n.user.String()
	before := n.balance(user)
	demand := n.demand(user, id, 10)
	require.Equal(t, []types.Demand{demand}, n.demandsOf(demand.Provider))
	require.Empty(t, must(n.queries().Demands(n.Context(), &types.QueryDemandsRequest{Address: demand.Provider, DealId: 2})).Demands)
	n.audit()
	n.requireRoundTrip()

	otherRow := demand
	otherRow.Row++
	otherSlot := demand
	otherSlot.Slot++
	good := *n.answer(demand)
	for name, c := range map[string]struct {
		edit func(*types.MsgAnswerDemand)
		want error
	}{
		"provider":   {func(m *types.MsgAnswerDemand) { m.Provider = n.deal(id).Slots[0].Provider }, types.ErrNotFound},
		"deal":       {func(m *types.MsgAnswerDemand) { m.DealId++ }, types.ErrNotFound},
		"slot":       {func(m *types.MsgAnswerDemand) { m.Slot++ }, types.ErrNotFound},
		"sender":     {func(m *types.MsgAnswerDemand) { m.Sender = n.owner.String() }, types.ErrNotFound},
		"payee":      {func(m *types.MsgAnswerDemand) { m.Payee = "me" }, types.ErrInvalid},
		"blob":       {func(m *types.MsgAnswerDemand) { m.Disclosure = flip(m.Disclosure, len(m.Disclosure)-1) }, types.ErrInvalidProof},
		"other row":  {func(m *types.MsgAnswerDemand) { m.Disclosure = n.answer(otherRow).Disclosure }, types.ErrInvalidProof},
		"other slot": {func(m *types.MsgAnswerDemand) { m.Disclosure = n.answer(otherSlot).Disclosure }, types.ErrInvalidProof},
	} {
		bad := good
		c.edit(&bad)
		require.ErrorIs(t, n.send(&bad), c.want, name)
	}

	// The sender cannot make the answer go unpaid by ending the deal.
	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
	good.Payee = n.Accounts[20].String()
	payeeHad := n.balance(good.Payee)
	n.pay(demand.Provider, demandBond/2, &good)
	require.EqualValues(t, demandBond/2, n.balance(good.Payee)-payeeHad)
	require.EqualValues(t, demandBond, before-n.balance(user))
	n.refuse(&good, types.ErrNotFound, "a demand")
	n.audit()
	n.requireRoundTrip()
}

func TestProviderThatDroppedASmallDealLosesThatSlotAlone(t *testing.T) {
	n := newNetwork(t, 12, nil)
	large, small, owner := n.store(zeros(99), 100), n.store(zeros(1), 100), n.owner.String()
	spare := n.join()
	n.live(2)
	before := n.balance(owner)
	demand := n.demand(owner, small, 4)
	n.liveUntil(func() bool { return n.deal(small).Slots[4].Suspect })
	require.Equal(t, before, n.balance(owner))
	require.Equal(t, types.DealDegraded, n.deal(small).Status)
	n.requireRoundTrip()

	n.repairUntil(func() bool { return n.deal(small).Status == types.DealActive })
	require.Equal(t, spare, n.deal(small).Slots[4].Provider)
	require.Contains(t, holders(n.deal(large)), demand.Provider)
	cheat := n.provider(demand.Provider)
	require.EqualValues(t, bond-shardSlash, cheat.Bond.Int64())
	require.Equal(t, types.ProviderJailed, cheat.Status)
	require.Zero(t, cheat.ProofsMissed)
	require.Empty(t, n.demandsOf(demand.Provider))
}

func TestLateAnswersKeepTheSlotIfTheyAreAllGiven(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.store(zeros(1), 100)
	var demands []types.Demand
	for slot := range uint32(5) {
		demands = append(demands, n.demand(n.owner.String(), id, slot))
	}
	decoy := n.demand(demands[0].Provider, id, 0)
	n.live(5)
	require.True(t, n.deal(id).Stalled())
	n.mustSend(n.answer(decoy))
	require.Equal(t, 5, n.deal(id).Suspect())
	for _, demand := range demands {
		n.mustSend(n.answer(demand))
	}
	require.Equal(t, types.DealActive, n.deal(id).Status)
	n.live(3)
	n.requireNobodySlashed()
}

func TestDemandsAreBounded(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.DemandsFromEpoch = 2 })
	id, pending, user := n.store(zeros(2), 100), n.create(zeros(1), 5), n.user.String()
	n.refuse(&types.MsgDemandBlob{Sender: user, DealId: id}, types.ErrInvalid, "from epoch 2")
	n.live(1)
	n.refuse(&types.MsgDemandBlob{Sender: user, DealId: pending}, types.ErrDealStatus, "nobody is yet paid")
	n.refuse(&types.MsgDemandBlob{Sender: user, DealId: 9}, types.ErrDealNotFound, "")
	for _, bad := range []*types.MsgDemandBlob{{Slot: 12}, {Mdu: 2}, {Row: 8}} {
		bad.Sender, bad.DealId = user, id
		n.refuse(bad, types.ErrInvalid, "12 slots and 2 MDUs")
	}
	for i, friend := range n.providers[:types.MaxDemandsPerSlot] {
		require.Equal(t, n.Height()+6+2*int64(i), n.demand(friend, id, 0).Deadline, "a flood brings its own time")
	}
	n.refuse(&types.MsgDemandBlob{Sender: n.providers[0], DealId: id}, types.ErrDemandExists, "has one")
	n.refuse(&types.MsgDemandBlob{Sender: user, DealId: id}, types.ErrDemandExists, "only its owner")
	provider := n.demand(n.owner.String(), id, 0).Provider

	// Those that outlive their deal are only refunded.
	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
	n.live(5)
	require.Empty(t, n.demandsOf(provider))
}

func TestCheatingOwnerCannotSaveItsDeposit(t *testing.T) {
	forged := forgery()
	proof := must(mismatch.Prove(committer, &forged.unit.Header, 0, forged.unit.Blob(0)))
	for _, trick := range []string{"copy", "cancel", "cancel and copy"} {
		t.Run(trick, func(t *testing.T) {
			n := newNetwork(t, 12, func(p *types.Params) { p.AbandonFeeEpochs = 0 })
			owner := n.owner.String()
			before := n.balance(owner)
			id := n.store(forged, 100)
			if strings.Contains(trick, "cancel") {
				n.mustSend(&types.MsgCancelDeal{Owner: owner, DealId: id})
			}
			lost := deposit
			if strings.Contains(trick, "copy") {
				n.mustSend(&types.MsgVoidDeal{Sender: owner, DealId: id, Proof: proof})
				lost = deposit / 2
			}
			err := n.send(&types.MsgVoidDeal{Sender: n.user.String(), DealId: id, Proof: proof})
			require.Equal(t, lost == deposit, err == nil)
			n.live(4)
			require.EqualValues(t, lost, before-n.balance(owner))
		})
	}
}
