package keeper_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (n *network) jailed(address string) func() bool {
	return func() bool { return n.provider(address).Status == types.ProviderJailed }
}

func TestSlashedBondPaysTheRepairer(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := newNetwork(t, 12, nil)
	small, large := n.store(zeros(1), 100), n.store(zeros(3), 100)
	failed := n.deal(small).Slots[2].Provider
	n.down[failed] = true
	n.liveUntil(n.suspect(failed))
	require.EqualValues(t, 3, n.provider(failed).ProofsMissed)

	n.live(3)
	d := n.deal(small)
	require.Equal(t, types.DealDegraded, d.Status)
	require.Equal(t, types.Slot{Provider: failed, Attested: true, Suspect: true, Wanted: true, Bounty: math.ZeroInt()}, d.Slots[2], "nobody is free")
	require.EqualValues(t, bond, n.provider(failed).Bond.Int64())

	repairer := n.join()
	n.live(1)
	n.attest(small, 2)
	n.live(2)
	require.Equal(t, failed, n.deal(small).Slots[2].Provider, "its trial is not over")
	require.Zero(t, n.provider(repairer).Earnings.Int64())
	n.live(1)
	require.Equal(t, types.DealActive, n.deal(small).Status)
	require.EqualValues(t, shardSlash, n.provider(repairer).Earnings.Int64())
	require.EqualValues(t, bond-shardSlash, n.provider(failed).Bond.Int64())

	n.repairUntil(func() bool { return n.deal(large).Status == types.DealActive })
	require.EqualValues(t, bond-4*shardSlash, n.provider(failed).Bond.Int64())
	n.refuse(&types.MsgResumeProvider{Provider: failed}, types.ErrProviderStatus, "jailed until")
	n.live(5)
	n.refuse(&types.MsgResumeProvider{Provider: failed}, types.ErrBondTooSmall, "needs")
	whole := unil(bond)
	n.mustSend(&types.MsgUpdateProvider{Provider: failed, Bond: &whole})
	n.mustSend(&types.MsgResumeProvider{Provider: failed})
	n.live(2)
	require.Equal(t, types.ProviderActive, n.provider(failed).Status)
}

func TestRepairerThatFailsIsReplaced(t *testing.T) {
	n := newNetwork(t, 14, nil)
	id := n.store(zeros(1), 100)
	failed := n.deal(id).Slots[0].Provider
	n.down[failed] = true
	n.liveUntil(func() bool { return n.deal(id).Slots[0].Successor != "" })
	slow := n.deal(id).Slots[0].Successor
	n.liveUntil(func() bool { return n.deal(id).Slots[0].Successor != slow })
	n.refuse(&types.MsgAttestSlot{Provider: slow, DealId: id, Slots: []uint32{0}}, types.ErrNotAssigned, "slot 0")
	n.repairUntil(func() bool { return n.deal(id).Status == types.DealActive })
	require.EqualValues(t, bond, n.provider(slow).Bond.Int64())
	require.Zero(t, n.provider(slow).Used)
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
	if testing.Short() {
		t.Skip("it is slow")
	}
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
	if testing.Short() {
		t.Skip("it is slow")
	}
	const deals = 100
	n := newNetwork(t, 12, func(p *types.Params) { p.FillBlocks = 1000 })
	n.store(zeros(1), 100)
	n.multiply(deals)
	failed, spare := n.providers[0], n.join()
	n.down[failed] = true
	n.liveUntil(n.suspect(failed))
	for degraded := n.count(types.DealDegraded); degraded < deals; {
		n.AdvanceBlocks(1)
		n.prove()
		now := n.count(types.DealDegraded)
		require.Equal(t, min(deals, degraded+keeper.ReviewsPerBlock), now)
		degraded = now
	}
	n.repair()
	for n.count(types.DealActive) == 0 {
		n.AdvanceBlocks(1)
		n.prove()
	}
	require.Equal(t, keeper.TrialsPerBlock, n.count(types.DealActive))
	n.AdvanceBlocks(1)
	require.Equal(t, deals, n.count(types.DealActive))
	require.EqualValues(t, deals*shardSlash, n.provider(spare).Earnings.Int64())
	require.Zero(t, n.provider(n.providers[1]).ProofsMissed)
}
