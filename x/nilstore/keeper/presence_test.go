package keeper_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ghostDeal is a committed deal of which the first slots are attested, and the rest have dead providers.
func (n *network) ghostDeal(f *file, alive uint32) (id types.DealID, ghosts []string) {
	id = n.create(f, 720)
	n.mustSend(n.commitment(id, f))
	n.attest(id, upTo(alive)...)
	ghosts = holders(n.deal(id))[alive:]
	n.setDown(true, ghosts...)
	return id, ghosts
}

func (n *network) reassignment(id types.DealID, slots ...uint32) *types.MsgReassignSlots {
	return &types.MsgReassignSlots{Owner: n.owner.String(), DealId: id, Slots: slots}
}

func TestGhostsLeaveThePoolAndCostTheOwnerNothing(t *testing.T) {
	n := newNetwork(t, 30, nil)
	before := n.balance(n.owner.String())
	id, ghosts := n.ghostDeal(zeros(130), 7)
	n.liveUntil(func() bool { return n.deal(id).Status == types.DealAbandoned })
	require.Equal(t, before, n.balance(n.owner.String()))
	for _, address := range ghosts {
		require.True(t, n.provider(address).Absent)
		require.Zero(t, n.provider(address).PoolPosition)
	}
	n.requireRoundTrip()
	for mdus := range uint64(10) {
		require.Zero(t, among(holders(n.deal(n.store(zeros(1+mdus), 5))), ghosts))
	}

	n.down[ghosts[0]] = false
	n.live(1)
	n.mustSend(&types.MsgResumeProvider{Provider: ghosts[1]})
	for i, address := range ghosts {
		require.Equal(t, i < 2, n.provider(address).PoolPosition != 0)
		require.EqualValues(t, bond, n.provider(address).Bond.Int64())
	}
}

func TestFeeOfAnEndedUploadFollowsWhoShowsUp(t *testing.T) {
	const slotFee = 2
	for name, c := range map[string]struct{ dead, fee int }{
		"all are there, and the owner never sent their shards": {0, 12 * slotFee},
		"two are dead, and the owner left out others too":      {2, 10 * slotFee},
		"three are dead, so the deal could not start":          {3, 0},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 12, nil)
			before := n.balance(n.owner.String())
			id, unattested := n.ghostDeal(zeros(1), 7)
			n.setDown(false, unattested[c.dead:]...)
			n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
			n.audit()
			n.requireRoundTrip()
			n.liveUntil(func() bool { return n.deal(id) == nil })
			require.EqualValues(t, c.fee, before-n.balance(n.owner.String()))
			for i, address := range unattested {
				require.Equal(t, i < c.dead, n.provider(address).Absent)
			}
		})
	}
}

func TestOwnerHasDeadProvidersReplaced(t *testing.T) {
	n := newNetwork(t, 18, nil)
	id, ghosts := n.ghostDeal(zeros(1), 7)
	n.refuse(&types.MsgReassignSlots{Owner: n.user.String(), DealId: id, Slots: []uint32{7}}, types.ErrUnauthorized, "belongs to")
	n.refuse(n.reassignment(id, 12), types.ErrInvalid, "no slot 12")
	n.refuse(n.reassignment(id), types.ErrInvalid, "from 1 to 32")
	attested := holders(n.deal(id))[:7]
	n.mustSend(n.reassignment(id, 0, 7, 7, 8, 9, 10, 11))
	require.Equal(t, attested, holders(n.deal(id))[:7])
	require.Zero(t, among(holders(n.deal(id)), ghosts))
	n.mustSend(n.reassignment(id, 7))
	require.Zero(t, among(holders(n.deal(id)), ghosts), "one that was passed over comes last")
	n.audit()
	n.attest(id, 7, 8, 9, 10, 11)
	require.Equal(t, types.DealActive, n.deal(id).Status)
	require.Empty(t, n.deal(id).PassedOver)
	require.False(t, n.provider(ghosts[0]).Absent, "once is not enough")

	n.live(2)
	for mdus := uint64(2); !n.provider(ghosts[0]).Absent; mdus++ {
		require.Less(t, mdus, uint64(20))
		id := n.create(zeros(mdus), 5)
		if slot := slices.Index(holders(n.deal(id)), ghosts[0]); slot >= 0 {
			n.mustSend(n.reassignment(id, uint32(slot)))
		}
	}
}

func TestOwnerCannotDriveALiveProviderOutOfThePool(t *testing.T) {
	n := newNetwork(t, 13, func(p *types.Params) { p.ActivationBlocks = 1000 })
	id := n.create(zeros(1), 720)
	for range types.MaxAvoided / 4 {
		for slot := range uint32(4) {
			n.mustSend(n.reassignment(id, slot))
		}
		n.live(1)
	}
	n.refuse(n.reassignment(id, 0), types.ErrInvalid, "at most 64")
	for _, address := range n.providers {
		require.NotZero(t, n.provider(address).PoolPosition)
	}
}

func TestRollCallClearsNoSuspectAndTakesNoLateProof(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 100)
	n.live(2)
	away := n.providers[0]
	n.create(zeros(2), 5)
	n.down[away] = true
	n.liveUntil(n.suspect(away))
	n.nextEpoch()
	late := n.proof(away, n.challenge(away))
	n.AdvanceBlocks(epochBlocks - 1)
	require.Empty(t, n.challenge(away).Samples)
	n.refuse(late, types.ErrNoChallenge, "the deadline")
	n.mustSend(n.proof(away, n.challenge(away)))
	require.Zero(t, n.provider(away).CalledEpoch)
	require.True(t, n.suspect(away)())
}
