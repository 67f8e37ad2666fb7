package keeper_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// pacedRepair gives a provider a backlog of 10 shards.
func pacedRepair(p *types.Params) { p.FillBlocks, p.BlocksPerMdu = 20, 2 }

func (n *network) fillDeadlines(address string) (deadlines []int64) {
	for _, h := range n.holdings(address, true) {
		deadlines = append(deadlines, n.deal(h.DealId).Slots[h.Slot].Deadline)
	}
	return deadlines
}

func TestProviderIsGivenWhatItCanFinishAndTimeForAllOfIt(t *testing.T) {
	n := newNetwork(t, 12, pacedRepair)
	for range 6 {
		n.store(zeros(4), 100)
	}
	n.down[n.providers[0]] = true
	n.liveUntil(func() bool { return n.repairs().WantedSlots == 6 })
	spare := n.join()
	for len(n.holdings(spare, true)) == 0 {
		n.AdvanceBlocks(1)
		n.prove()
	}
	now := n.Height()
	require.Equal(t, []int64{now + 20 + 8, now + 20 + 16, now + 20 + 24}, n.fillDeadlines(spare))
	require.EqualValues(t, 12, n.provider(spare).Backlog)

	h := n.holdings(spare, true)[0]
	n.attest(h.DealId, h.Slot)
	n.AdvanceBlocks(1)
	require.Len(t, n.holdings(spare, true), 3, "it gets the next as soon as it has room")
	n.audit()
}

func TestSlowProvidersDoNotTakeLateSlotsFromEachOther(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.FillBlocks, p.BlocksPerMdu = 20, 0 })
	for range 8 {
		n.store(zeros(1), 100)
	}
	spares := []string{n.join(), n.join()}
	n.mustSend(&types.MsgLeave{Provider: n.providers[0]})
	n.live(1)
	given := [][]types.Holding{n.holdings(spares[0], true), n.holdings(spares[1], true)}
	require.Len(t, append(given[0], given[1]...), 8)
	n.liveUntil(func() bool { return n.repairs().WantedSlots == 8 })
	n.live(2)
	require.Equal(t, given[0], n.holdings(spares[0], true))

	// The one that catches up is given the other's.
	for _, h := range given[0] {
		n.attest(h.DealId, h.Slot)
	}
	n.live(1)
	require.Len(t, n.holdings(spares[0], true), 1)
}

func TestDealsWithFewestGoodSlotsAreServedFirst(t *testing.T) {
	n := newNetwork(t, 12, pacedRepair)
	// Each deal has one more of the providers that will fail than the last, and the fifth is stalled.
	var failing []string
	for i := range 5 {
		n.mustSend(&types.MsgPauseProvider{Provider: n.providers[i]})
		failing = append(failing, n.join())
		n.store(zeros(10), 200)
	}
	for _, address := range n.providers {
		n.mustSend(&types.MsgPauseProvider{Provider: address})
	}
	n.setDown(true, failing...)
	n.liveUntil(func() bool { return n.repairs().WantedSlots == 15 })
	n.requireRoundTrip()

	spare := n.join()
	var order []types.DealID
	for len(order) < 4 {
		n.live(1)
		for _, h := range n.holdings(spare, true) {
			if !n.deal(h.DealId).Stalled() {
				order = append(order, h.DealId)
				n.attest(h.DealId, h.Slot)
			}
		}
	}
	require.Equal(t, []types.DealID{4, 3, 2, 1}, order)
	p := n.provider(spare)
	require.EqualValues(t, []uint64{0, 10}, []uint64{p.Backlog, p.DoubtfulBacklog}, "the stalled deal held nothing up")
}

// A link that moves a shard in five blocks is too slow for the first deadline, at every provider.
func TestSlotTooLargeForEveryLinkIsFilledInTheEnd(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	const mdus, blocksPerShard = 12, 5
	n := newNetwork(t, 16, func(p *types.Params) { p.FillBlocks, p.BlocksPerMdu = 4, 1 })
	id := n.store(zeros(mdus), 1000)
	n.down[n.deal(id).Slots[0].Provider] = true
	var tried []string
	for since := int64(0); n.deal(id).Slots[0].Standby == ""; {
		require.Less(t, n.Height(), int64(400))
		n.AdvanceBlocks(1)
		n.prove()
		switch filler := n.deal(id).Slots[0].Successor; {
		case filler == "":
		case len(tried) == 0 || filler != tried[len(tried)-1]:
			tried, since = append(tried, filler), n.Height()
		case n.Height()-since == mdus*blocksPerShard:
			n.attest(id, 0)
		}
	}
	require.Len(t, tried, 4)
	n.audit()
}

func TestProviderThatMissedItsLastProofIsAskedLast(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.FillBlocks, p.MissWindowEpochs, p.MaxMisses = 100, 24, 6 })
	for range 8 {
		n.store(zeros(1), 100)
	}
	n.mustSend(&types.MsgPauseProvider{Provider: n.providers[0]})
	dying := n.join()
	n.store(zeros(2), 100)
	n.down[dying] = true
	n.live(4)
	healthy := n.join()
	n.mustSend(&types.MsgLeave{Provider: n.providers[1]})
	n.live(1)
	require.Empty(t, n.holdings(dying, true))
	require.Len(t, n.holdings(healthy, true), 9)
}

// More deals than a block takes can never be refunded. No message can cause this, but a fault in a
// later release might.
func TestRecordsThatAlwaysFailHoldNothingUp(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	const stuck = 2*keeper.ExpiriesPerBlock + 5
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 2)
	n.multiply(stuck + 1)
	g := n.export()
	g.Pins, g.PinnedDeals = nil, nil
	for i := range stuck {
		g.Deals[i].Owner = authtypes.NewModuleAddress(authtypes.FeeCollectorName).String()
	}
	n.reload(g)
	faults := n.ExpectFaults()
	n.live(7)
	require.Nil(t, n.deal(stuck+1))
	require.Equal(t, stuck, n.count(types.DealActive))

	*faults = nil
	n.AdvanceBlocks(3)
	require.LessOrEqual(t, len(*faults), 3*keeper.ExpiriesPerBlock)
	require.Len(t, slices.Compact(slices.Sorted(slices.Values(*faults))), stuck, "each is tried again, a batch a block")
	require.Contains(t, (*faults)[0], "could not work on deal_expiries")

	require.NotEmpty(t, n.export().QueueCursors)
	n.requireRoundTrip()
}

func TestDealThatCannotBeReviewedHidesNoOther(t *testing.T) {
	n := newNetwork(t, 12, nil)
	broken, sound := n.store(zeros(1), 100), n.store(zeros(2), 100)
	require.NoError(t, n.App.NilstoreKeeper.Spoil(n.Context(), broken))
	faults := n.ExpectFaults()
	n.down[n.providers[0]] = true
	for range 6 {
		n.nextEpoch()
		n.prove()
	}
	require.Equal(t, 1, n.deal(sound).Suspect())
	require.Contains(t, (*faults)[0], "could not review deal 1")
}
