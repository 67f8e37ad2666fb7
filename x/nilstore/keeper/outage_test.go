package keeper_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (n *network) suspect(address string) func() bool {
	return func() bool { return n.provider(address).SuspectEpoch != 0 }
}

func (n *network) repairs() types.RepairState {
	return must(n.queries().Repairs(n.Context(), &types.QueryRepairsRequest{})).Repairs
}

// setDown takes providers away, or brings them back.
func (n *network) setDown(down bool, addresses ...string) {
	for _, address := range addresses {
		n.down[address] = down
	}
}

func holders(d *types.Deal) (addresses []string) {
	for _, slot := range d.Slots {
		addresses = append(addresses, slot.Provider)
	}
	return addresses
}

func (n *network) requireNobodySlashed() {
	n.t.Helper()
	for _, address := range n.providers {
		p := n.provider(address)
		require.EqualValues(n.t, bond, p.Bond.Int64())
		require.Equal(n.t, types.ProviderActive, p.Status)
	}
}

func TestOutageOfEveryoneCostsOnlyPay(t *testing.T) {
	n := newNetwork(t, 20, nil)
	var before [][]string
	for mdus := range uint64(10) {
		before = append(before, holders(n.deal(n.store(zeros(1+mdus), 200))))
	}
	n.live(3)
	earned := n.provider(n.providers[0]).Earnings
	n.setDown(true, n.providers...)
	n.live(12)
	require.Equal(t, types.RepairState{SuspectSlots: 120, StalledDeals: 10, WantedSlots: 120}, n.repairs())
	require.Equal(t, types.ProviderSuspect, n.provider(n.providers[0]).Status)
	require.Equal(t, earned, n.provider(n.providers[0]).Earnings)
	require.Len(t, slices.DeleteFunc(n.export().Holdings, func(h types.Holding) bool { return !h.Paid() }), 120)
	n.refuse(&types.MsgResumeProvider{Provider: n.providers[0]}, types.ErrProviderStatus, "suspect until it proves")
	n.requireRoundTrip()

	n.setDown(false, n.providers...)
	n.live(2)
	for i, slots := range before {
		d := n.deal(types.DealID(i + 1))
		require.Equal(t, "active", d.Word())
		require.Equal(t, slots, holders(d))
	}
	require.Zero(t, n.repairs())
	n.requireNobodySlashed()
}

func TestProviderThatComesBackKeepsWhatNobodyRefilled(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.FillBlocks = 100 })
	refilled, onTrial, filling := n.store(zeros(1), 100), n.store(zeros(2), 100), n.store(zeros(7), 100)
	away, spare := n.providers[0], n.join()
	slotOf := func(id types.DealID) uint32 {
		for _, h := range n.holdings(away, false) {
			if h.DealId == id {
				return h.Slot
			}
		}
		panic("no such holding")
	}
	slots := map[types.DealID]uint32{refilled: slotOf(refilled), onTrial: slotOf(onTrial), filling: slotOf(filling)}
	n.down[away] = true
	n.liveUntil(func() bool { return len(n.holdings(spare, true)) == 3 })
	n.attest(refilled, slots[refilled])
	n.live(1)
	n.attest(onTrial, slots[onTrial])
	n.live(1)

	// It is back in the very epoch in which its successor passes the second trial.
	n.down[away] = false
	n.live(5)
	require.Equal(t, spare, n.deal(refilled).Slots[slots[refilled]].Provider)
	for _, id := range []types.DealID{onTrial, filling} {
		require.Equal(t, types.Slot{Provider: away, Attested: true, Bounty: math.ZeroInt()}, n.deal(id).Slots[slots[id]])
	}
	require.Equal(t, 3, n.count(types.DealActive))
	require.Len(t, n.holdings(spare, false), 1)
	require.Zero(t, n.provider(spare).ProofsMissed)

	p := n.provider(away)
	require.EqualValues(t, bond-shardSlash, p.Bond.Int64(), "it pays for one shard of its ten")
	require.Equal(t, types.ProviderJailed, p.Status)
	n.live(1)
	require.EqualValues(t, 9, n.provider(away).Earnings.Sub(p.Earnings).Int64(), "and is paid for the other nine")
}

func TestStalledDealIsLostOnlyAfterItsTime(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	const lostAfter = 6
	n := newNetwork(t, 16, func(p *types.Params) { p.LostAfterEpochs = lostAfter })
	before := n.balance(n.owner.String())
	id := n.store(zeros(1), 40)
	gone := holders(n.deal(id))[:5]
	n.setDown(true, gone...)
	n.liveUntil(n.stalled(id))
	n.live(lostAfter - 2)

	// One epoch with eight good slots starts the count again.
	n.down[gone[0]] = false
	n.live(1)
	n.down[gone[0]] = true
	n.liveUntil(func() bool { return !n.deal(id).Stalled() })
	n.liveUntil(n.stalled(id))
	since := n.deal(id).StalledEpoch
	n.liveUntil(func() bool { return n.deal(id).Status == types.DealLost })
	require.Equal(t, since+lostAfter+1, n.epoch().Number)
	n.live(3)
	require.Equal(t, "lost", n.deal(id).Word(), "the owner can still see it")
	require.Zero(t, n.repairs())

	var earned int64
	for _, address := range n.providers {
		p := n.provider(address)
		earned += p.Earnings.Int64()
		require.Zero(t, p.Used)
		if n.down[address] {
			require.EqualValues(t, bond-shardSlash, p.Bond.Int64())
		} else {
			require.EqualValues(t, bond, p.Bond.Int64())
		}
	}
	require.Equal(t, 5*shardSlash/2-earned, n.balance(n.owner.String())-before, "all that is unearned, and half of the slashes")
	n.liveUntil(func() bool { return n.deal(id) == nil })
}

func (n *network) stalled(id types.DealID) func() bool {
	return func() bool { return n.deal(id).Stalled() }
}

// The reviews of so many deals take longer than the providers stay.
func TestReturnThatNoReviewSawStillRestartsTheCount(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	const deals, lostAfter = 200, 20
	n := newNetwork(t, 12, func(p *types.Params) { p.LostAfterEpochs = lostAfter })
	n.store(zeros(1), 100)
	n.multiply(deals)
	pass := func(epochs int) {
		for range epochs {
			n.nextEpoch()
			n.prove()
		}
	}
	n.setDown(true, n.providers[:5]...)
	for n.repairs().StalledDeals < deals {
		pass(1)
	}
	pass(lostAfter - 10)
	n.setDown(false, n.providers[:5]...)
	pass(1)
	n.setDown(true, n.providers[:5]...)
	pass(lostAfter)
	require.Zero(t, n.count(types.DealLost))
	pass(16)
	require.Equal(t, deals, n.count(types.DealLost))
}

func TestStalledDealIsRepairedFromSuspectsThatStillServe(t *testing.T) {
	n := newNetwork(t, 17, nil)
	id := n.store(zeros(1), 100)
	n.setDown(true, holders(n.deal(id))[:5]...)
	n.liveUntil(n.stalled(id))
	n.repairUntil(func() bool { return n.deal(id).Status == types.DealActive })
	require.Equal(t, 12, n.deal(id).Good())
}

func TestStandbyOfAStalledDealOutlastsItsOwnOutage(t *testing.T) {
	n := newNetwork(t, 20, nil)
	id := n.store(zeros(1), 100)
	slots := holders(n.deal(id))
	n.setDown(true, slots[:5]...)
	n.liveUntil(func() bool { return n.deal(id).Stalled() && n.deal(id).Slots[0].Successor != "" })
	eighth := n.deal(id).Slots[0].Successor
	n.attest(id, 0)
	n.down[eighth] = true
	n.live(12)
	slot := n.deal(id).Slots[0]
	require.Equal(t, []string{eighth, ""}, []string{slot.Standby, slot.Successor})

	n.down[eighth] = false
	n.liveUntil(func() bool { return !n.deal(id).Stalled() })
	require.Equal(t, eighth, n.deal(id).Slots[0].Provider)
}

func TestSuspectWhoseDealsHaveEndedOnlyHasToShowUp(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 6)
	n.setDown(true, n.providers...)
	n.live(12)
	n.refuse(n.creation(zeros(1), 5), types.ErrTooFewProviders, "0 were found")
	require.Empty(t, n.challenge(n.providers[0]).Samples)

	n.mustSend(&types.MsgResumeProvider{Provider: n.providers[0]})
	n.setDown(false, n.providers...)
	n.prove()
	require.Nil(t, n.challenge(n.providers[1]))
	require.Zero(t, n.provider(n.providers[1]).ProofsAccepted)
	n.requireNobodySlashed()
	n.store(zeros(1), 5)
}

func TestMissesOutsideTheWindowAreForgiven(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 100)
	flaky := n.providers[0]
	n.live(1)
	for range 3 {
		n.down[flaky] = true
		n.live(2)
		n.down[flaky] = false
		n.nextEpoch()
		require.Equal(t, types.ProviderActive, n.provider(flaky).Status)
		n.prove()
		n.live(2)
	}
	require.EqualValues(t, 6, n.provider(flaky).ProofsMissed)
}

func TestChainHaltCostsNothing(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.store(zeros(1), 100)
	n.live(2)
	n.nextEpoch()
	n.Commit(apptest.Block{Delay: 30 * 24 * time.Hour})
	n.prove()
	n.live(1)
	require.Equal(t, types.DealActive, n.deal(id).Status)
	for _, address := range n.providers {
		require.Zero(t, n.provider(address).ProofsMissed)
	}
}

func TestLeavingDoesNotEscapeTheSlash(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	for name, missesFirst := range map[string]int{"after some misses": 2, "before any": 0} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 14, func(p *types.Params) { p.MissWindowEpochs, p.MaxMisses = 24, 6 })
			id := n.store(zeros(4), 200)
			n.live(3)
			loser := n.deal(id).Slots[0].Provider
			n.down[loser] = true
			n.live(missesFirst)
			n.mustSend(&types.MsgLeave{Provider: loser})
			n.repairUntil(func() bool { return n.provider(loser).Status == types.ProviderLeft })
			require.EqualValues(t, bond-4*shardSlash, n.provider(loser).Unbonding.Int64())
		})
	}
}

func TestLeaverThatMissesOnceGoesFree(t *testing.T) {
	n := newNetwork(t, 13, nil)
	id := n.store(zeros(1), 200)
	n.live(2)
	leaver := n.deal(id).Slots[0].Provider
	n.mustSend(&types.MsgLeave{Provider: leaver})
	n.live(1)
	n.repair()
	n.live(1)
	n.down[leaver] = true
	n.live(1)
	n.down[leaver] = false
	n.liveUntil(func() bool { return n.provider(leaver).Status == types.ProviderLeft })
	p := n.provider(leaver)
	require.EqualValues(t, 1, p.ProofsMissed)
	require.EqualValues(t, bond, p.Unbonding.Int64())
}

func TestBondStaysLockedWhileItsSlotsAreInDoubt(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.UnbondingEpochs = 4 })
	id := n.store(zeros(1), 100)
	cheat := n.providers[0]
	for _, msg := range []sdk.Msg{
		&types.MsgUpdateProvider{Provider: cheat, Bond: new(unil(20 * bond))}, &types.MsgUpdateProvider{Provider: cheat, Bond: new(unil(bond))},
	} {
		n.mustSend(msg)
	}
	n.down[cheat] = true
	n.live(8)
	n.refuse(&types.MsgWithdraw{Provider: cheat}, types.ErrNothingOwed, "stays locked")
	n.join()
	n.repairUntil(func() bool { return n.deal(id).Status == types.DealActive })
	p := n.provider(cheat)
	require.EqualValues(t, 20*bond-shardSlash, p.Bond.Add(p.Unbonding).Int64())
	n.mustSend(&types.MsgWithdraw{Provider: cheat})
}

func TestLeavingAndRegisteringDoesNotEndJail(t *testing.T) {
	n := newNetwork(t, 13, func(p *types.Params) { p.JailEpochs = 8 })
	jailed := n.deal(n.store(zeros(1), 200)).Slots[0].Provider
	n.down[jailed] = true
	n.repairUntil(n.jailed(jailed))
	n.live(3)
	n.mustSend(&types.MsgLeave{Provider: jailed})
	again := &types.MsgRegisterProvider{Provider: jailed, Endpoint: "https://a.example", Capacity: capacity, Bond: unil(bond)}
	n.refuse(again, types.ErrProviderStatus, "jailed until")
	n.live(5)
	n.mustSend(again)
}
