package keeper_test

import (
	"slices"
	"testing"

	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// pay delivers a signed transaction with a fee.
func (n *network) pay(signer string, fee int64, msgs ...sdk.Msg) {
	n.t.Helper()
	tx := n.Sign(n.account(signer), apptest.Tx{Msgs: msgs, Gas: 5_000_000, Fee: fee})
	require.NoError(n.t, apptest.TxError(n.NextBlock(tx).TxResults[0]))
}

func slotOf(d *types.Deal, provider string) uint32 {
	return uint32(slices.IndexFunc(d.Slots, func(s types.Slot) bool { return s.Provider == provider }))
}

func TestSlashIsAPriceForEachShard(t *testing.T) {
	n := newNetwork(t, 12, nil)
	loser := n.providers[0]
	n.mustSend(&types.MsgUpdateProvider{Provider: loser, Bond: new(unil(1000 * bond))})
	var ids []types.DealID
	for mdus := range uint64(4) {
		ids = append(ids, n.store(zeros(1+mdus), 500))
	}
	heir, lost := n.join(), int64(0)
	n.live(1)
	for i, id := range ids {
		slot := slotOf(n.deal(id), loser)
		n.demand(n.user.String(), id, slot)
		n.repairUntil(func() bool { return n.deal(id).Slots[slot].Provider == heir })
		lost += int64(1+i) * shardSlash
		require.Equal(t, 1000*bond-lost, n.provider(loser).Bond.Int64(), "whatever its bond, and its other slots")
	}
}

func TestAnswerToADemandEarnsOnlyItsFee(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.store(zeros(1), 100)
	provider := n.deal(id).Slots[0].Provider
	for _, fee := range []int64{0, 300, demandBond + 50} {
		before, sender := n.balance(provider), n.balance(n.user.String())
		n.pay(provider, fee, n.answer(n.demand(n.user.String(), id, 0)))
		require.Equal(t, before-max(fee-demandBond, 0), n.balance(provider))
		require.Equal(t, sender-demandBond, n.balance(n.user.String()))
		n.audit()
	}
	// Two answers in one transaction do not get its fee twice.
	before := n.balance(provider)
	n.pay(provider, 300, n.answer(n.demand(n.user.String(), id, 0)), n.answer(n.demand(n.owner.String(), id, 0)))
	require.Equal(t, before, n.balance(provider))
}

func TestAttestationEarnsAtLeastItsFee(t *testing.T) {
	const fee, most = 50, deposit / 2 / 12
	for name, c := range map[string]struct {
		attested, paidEpochs int
		fee, earns           int64
	}{
		"cancelled while pending":       {3, 0, fee, fee},
		"cancelled before its term":     {12, 0, fee, fee},
		"cancelled after a few epochs":  {12, 3, fee, fee},
		"the term has paid for it":      {12, 3, 2, 3},
		"a fee beyond the slot's share": {12, 0, 10 * most, most},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 12, func(p *types.Params) { p.EpochBlocks, p.AbandonFeeEpochs = 20, 0 })
			before, id := n.balance(n.owner.String()), n.create(zeros(1), 100)
			n.mustSend(n.commitment(id, zeros(1)))
			providers := holders(n.deal(id))[:c.attested]
			for slot, provider := range providers {
				n.pay(provider, c.fee, &types.MsgAttestSlot{Provider: provider, DealId: id, Slots: []uint32{uint32(slot)}})
			}
			n.live(c.paidEpochs)
			n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
			n.live(3)
			for _, provider := range providers {
				require.Equal(t, math.NewInt(c.earns), n.provider(provider).Earnings)
			}
			require.Equal(t, before-int64(c.attested)*c.earns, n.balance(n.owner.String()))
		})
	}
}

func TestRefusedSlotIsHandedOverForItsPriceWithoutJail(t *testing.T) {
	n := newNetwork(t, 12, sweeping(720))
	id := n.store(zeros(5), 100)
	refuser := n.deal(id).Slots[2].Provider
	n.refuse(&types.MsgRefuseDeal{Provider: n.user.String(), DealId: id}, types.ErrNotAssigned, "no slot")
	n.mustSend(&types.MsgRefuseDeal{Provider: refuser, DealId: id})
	n.refuse(&types.MsgDemandBlob{Sender: n.user.String(), DealId: id, Slot: 2}, types.ErrDealStatus, "has refused")
	n.live(5)
	require.Equal(t, refuser, n.deal(id).Slots[2].Provider, "it keeps the slot while nobody else can")
	require.Equal(t, types.DealActive, n.deal(id).Status)

	// A successor that refuses too is relieved at once, and is not asked again.
	unwilling := n.join()
	n.liveUntil(func() bool { return n.deal(id).Slots[2].Successor == unwilling })
	n.mustSend(&types.MsgRefuseDeal{Provider: unwilling, DealId: id})
	n.live(3)
	require.Empty(t, n.deal(id).Slots[2].Successor)

	heir := n.join()
	n.repairUntil(func() bool { return n.deal(id).Slots[2].Provider == heir })
	require.False(t, n.deal(id).Slots[2].Refused)
	require.Equal(t, types.ProviderActive, n.provider(refuser).Status)
	require.EqualValues(t, bond-5*shardSlash, n.provider(refuser).Bond.Int64())
	require.EqualValues(t, 5*shardSlash, n.provider(heir).Earnings.Int64())
	require.EqualValues(t, bond, n.provider(unwilling).Bond.Int64())
	n.requireRoundTrip()
}
