package keeper_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/apptest"
	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (n *network) jailed(address string) func() bool {
	return func() bool { return n.provider(address).Status == types.ProviderJailed }
}

func TestSlashedBondPaysTheRepairer(t *testing.T) {
	n := newNetwork(t, 12, nil)
	small, large := n.store(zeros(1), 100), n.store(zeros(3), 100)
	failed := n.deal(small).Slots[2].Provider
	n.down[failed] = true
	n.liveUntil(n.jailed(failed))
	require.EqualValues(t, 3, n.provider(failed).ProofsMissed)
	require.EqualValues(t, bond*9/10, n.provider(failed).Bond.Int64())

	n.live(3)
	d := n.deal(small)
	require.Equal(t, types.DealDegraded, d.Status, "nobody is free")
	require.Empty(t, d.Slots[2].Provider)
	require.EqualValues(t, bond/10/4, d.Slots[2].Bounty.Int64())
	require.EqualValues(t, 3, n.provider(failed).ProofsMissed, "a jailed provider misses no more")

	repairer := n.join()
	n.live(2)
	n.repair()
	require.Equal(t, types.DealActive, n.deal(small).Status)
	require.Equal(t, types.DealActive, n.deal(large).Status)
	require.EqualValues(t, bond/10, n.provider(repairer).Earnings.Int64())

	n.refuse(&types.MsgResumeProvider{Provider: failed}, types.ErrBondTooSmall, "needs")
	whole := unil(bond)
	n.mustSend(&types.MsgUpdateProvider{Provider: failed, Bond: &whole})
	n.mustSend(&types.MsgResumeProvider{Provider: failed})
	n.live(2)
	require.Equal(t, types.ProviderActive, n.provider(failed).Status)
}

func TestSlashReachesBondThatIsLeaving(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.UnbondingEpochs = 20 })
	n.store(zeros(1), 100)
	cheat, more, less := n.providers[0], unil(2*bond), unil(bond)
	n.mustSend(&types.MsgUpdateProvider{Provider: cheat, Bond: &more})
	n.mustSend(&types.MsgUpdateProvider{Provider: cheat, Bond: &less})
	n.mustSend(&types.MsgLeave{Provider: cheat})
	n.down[cheat] = true
	n.liveUntil(n.jailed(cheat))
	require.EqualValues(t, bond*9/10, n.provider(cheat).Unbonding.Int64())
	n.refuse(&types.MsgResumeProvider{Provider: cheat}, types.ErrProviderStatus, "jailed until")
	n.refuse(&types.MsgLeave{Provider: cheat}, types.ErrProviderStatus, "being released")
	n.live(3)
	n.mustSend(&types.MsgLeave{Provider: cheat})
	require.Equal(t, types.ProviderLeft, n.provider(cheat).Status)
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
		n.live(3)
	}
	require.EqualValues(t, 6, n.provider(flaky).ProofsMissed)
	require.Equal(t, types.ProviderActive, n.provider(flaky).Status)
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

func TestRepairerThatFailsIsReplaced(t *testing.T) {
	n := newNetwork(t, 14, nil)
	id := n.store(zeros(1), 100)
	failed := n.deal(id).Slots[0].Provider
	n.down[failed] = true
	n.liveUntil(func() bool { return !n.deal(id).Slots[0].Attested })
	slow := n.deal(id).Slots[0].Provider
	n.liveUntil(func() bool { return n.deal(id).Slots[0].Provider != slow })
	n.refuse(&types.MsgAttestSlot{Provider: slow, DealId: id, Slots: []uint32{0}}, types.ErrNotAssigned, "slot 0")
	n.repair()
	require.Equal(t, types.DealActive, n.deal(id).Status)
	require.EqualValues(t, bond, n.provider(slow).Bond.Int64())
	require.Zero(t, n.provider(slow).Used)
}

func TestLostDealIsRefunded(t *testing.T) {
	n := newNetwork(t, 16, nil)
	before := n.balance(n.owner.String())
	id := n.store(zeros(1), 20)
	slots := n.deal(id).Slots
	for _, slot := range slots[:5] {
		n.down[slot.Provider] = true
	}
	n.liveUntil(func() bool { return n.deal(id).Status == types.DealLost })
	n.live(3)
	require.Equal(t, types.DealLost, n.deal(id).Status, "the owner can still see it")

	var earned int64
	for _, address := range n.providers {
		p := n.provider(address)
		earned += p.Earnings.Int64()
		require.Zero(t, p.Used)
		if !n.down[address] {
			require.EqualValues(t, bond, p.Bond.Int64())
			require.Zero(t, p.ProofsMissed)
		}
	}
	require.Equal(t, 5*bond/10-earned, n.balance(n.owner.String())-before, "all that is unearned, and the unclaimed bounties")
	n.liveUntil(func() bool { return n.deal(id) == nil })
}

func (n *network) count(status types.DealStatus) (count int) {
	for _, d := range n.export().Deals {
		if d.Status == status {
			count++
		}
	}
	return count
}

// The backlog lasts for many epochs, so proofs are made while it is being worked off.
func TestMassExpiryIsSpreadOverBlocks(t *testing.T) {
	const deals = 1000
	n := newNetwork(t, 12, nil)
	before := n.balance(n.owner.String())
	n.store(zeros(1), 2)
	n.multiply(deals)
	lasting := n.store(zeros(1), 100)
	next := func() {
		n.nextEpoch()
		n.prove()
	}
	for range 3 {
		next()
	}
	require.Equal(t, keeper.ExpiriesPerBlock, n.count(types.DealExpired))
	n.refuse(&types.MsgExtendDeal{Owner: n.owner.String(), DealId: deals, Epochs: 1}, types.ErrDealStatus, "term")
	for range deals/keeper.ExpiriesPerBlock/epochBlocks + 4 {
		next()
	}
	require.Len(t, n.export().Deals, 1)
	n.audit()

	p := n.provider(n.providers[0])
	require.Zero(t, p.ProofsMissed)
	require.EqualValues(t, 2*deals+p.ProofsAccepted, p.Earnings.Int64(), "a late expiry earns nothing extra")
	require.EqualValues(t, (2*deals+100)*12+deposit, before-n.balance(n.owner.String()))
	require.Equal(t, types.DealActive, n.deal(lasting).Status)
}

func TestMassRepairIsSpreadOverBlocks(t *testing.T) {
	const deals = 100
	n := newNetwork(t, 12, func(p *types.Params) { p.FillBlocks = 1000 })
	n.store(zeros(1), 100)
	n.multiply(deals)
	failed, spare := n.providers[0], n.join()
	n.down[failed] = true
	n.liveUntil(n.jailed(failed))
	for degraded := n.count(types.DealDegraded); degraded < deals; {
		n.AdvanceBlocks(1)
		n.prove()
		now := n.count(types.DealDegraded)
		require.Equal(t, min(deals, degraded+keeper.EvictionsPerBlock), now)
		degraded = now
	}
	n.repair()
	n.live(1)
	require.Equal(t, deals, n.count(types.DealActive))
	require.EqualValues(t, bond/10, n.provider(spare).Earnings.Int64())
	require.Zero(t, n.provider(n.providers[1]).ProofsMissed)
}
