package keeper_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	storetypes "cosmossdk.io/store/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestRepairerWithNoDataGetsNothing(t *testing.T) {
	n := newNetwork(t, 15, nil)
	id := n.store(zeros(4), 200)
	failed := n.deal(id).Slots[0].Provider
	n.down[failed] = true
	n.liveUntil(func() bool { return n.deal(id).Slots[0].Successor != "" })
	thief := n.deal(id).Slots[0].Successor
	n.down[thief] = true
	attest := &types.MsgAttestSlot{Provider: thief, DealId: id, Slots: []uint32{0}}
	_, err := n.Deliver(n.account(thief), attest, &types.MsgWithdraw{Provider: thief}, &types.MsgLeave{Provider: thief})
	require.ErrorIs(t, err, types.ErrNothingOwed)
	n.MustDeliver(n.account(thief), attest, &types.MsgLeave{Provider: thief})
	require.Equal(t, failed, n.deal(id).Slots[0].Provider)

	n.repairUntil(func() bool { return n.deal(id).Status == types.DealActive })
	require.EqualValues(t, 4*shardSlash, n.provider(n.deal(id).Slots[0].Provider).Earnings.Int64(), "the real repairer has the whole bounty")
	n.liveUntil(func() bool { return n.provider(thief).Status == types.ProviderLeft })
	require.Zero(t, n.provider(thief).Earnings.Int64())
}

// onTrial returns a network whose last provider holds deal 1, and has attested all of the others as a
// successor. Its trial is open.
func onTrial(t *testing.T, files ...*file) (n *network, successor string) {
	n = newNetwork(t, 12, func(p *types.Params) { p.FillBlocks = 1000 })
	failed := n.providers[0]
	n.mustSend(&types.MsgPauseProvider{Provider: failed})
	successor = n.join()
	n.store(zeros(1), 100)
	n.mustSend(&types.MsgResumeProvider{Provider: failed})
	n.mustSend(&types.MsgPauseProvider{Provider: successor})
	for _, f := range files {
		n.store(f, 100)
	}
	n.mustSend(&types.MsgResumeProvider{Provider: successor})
	n.down[failed] = true
	n.liveUntil(func() bool { return len(n.holdings(successor, true)) == len(files) })
	n.repair()
	n.live(1)
	n.nextEpoch()
	return n, successor
}

func TestOneProofCoversManyNewSlots(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n, successor := onTrial(t, slices.Repeat([]*file{zeros(2)}, 60)...)
	challenge := n.challenge(successor)
	require.Len(t, challenge.Samples, 2*types.SamplesPerProof)
	drawn := map[types.DealID]bool{}
	for i, sample := range challenge.Samples {
		require.Equal(t, i < types.SamplesPerProof, sample.DealId == 1, "sample %d", i)
		drawn[sample.DealId] = true
	}
	require.Greater(t, len(drawn), 8)

	// Nothing that is done now changes the sample.
	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: challenge.Samples[20].DealId})
	n.requireRoundTrip()
	require.Equal(t, challenge, n.challenge(successor))

	n.prove()
	n.live(1)
	require.Equal(t, 60, n.count(types.DealActive))
	n.nextEpoch()
	require.Len(t, n.challenge(successor).Samples, types.SamplesPerProof)
}

func TestTrialDrawsEveryShardEvenly(t *testing.T) {
	n, successor := onTrial(t, zeros(1), zeros(3))
	g, drawn := n.export(), map[types.Sample]int{}
	for seed := range 100 {
		g.Epoch.Seed = noise(byte(seed), 32)
		n.reload(g)
		for _, sample := range n.challenge(successor).Samples[types.SamplesPerProof:] {
			drawn[types.Sample{DealId: sample.DealId, Mdu: sample.Mdu}]++
		}
	}
	require.Len(t, drawn, 4)
	for shard, count := range drawn {
		require.InDelta(t, 400, count, 70, "%v", shard)
	}
}

func TestTamperedTrialIsRefused(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n, successor := onTrial(t, dense())
	challenge := n.challenge(successor)
	good := n.proof(successor, challenge)
	paidOnly := *challenge
	paidOnly.Samples = challenge.Samples[:types.SamplesPerProof]
	wrongPath := *good
	wrongPath.Evidence = append(slices.Clone(good.Evidence[:31]), flip(good.Evidence[31], 400))
	withoutData := *good
	withoutData.Value, withoutData.Proof = n.proof(successor, &paidOnly).Value, n.proof(successor, &paidOnly).Proof
	for _, bad := range []*types.MsgSubmitProof{
		n.proof(successor, &paidOnly), &wrongPath, &withoutData, n.proofWith(successor, challenge, func(b *kzg.Blob) { b[31] ^= 1 }),
	} {
		n.refuse(bad, types.ErrInvalidProof, "")
	}
	require.PanicsWithValue(t, storetypes.ErrorOutOfGas{Descriptor: "storage proof"}, func() {
		_, _ = n.run(n.Context().WithGasMeter(storetypes.NewGasMeter(2*types.GasVerifyProof)), good)
	})

	n.down[successor] = true
	n.live(1)
	require.Equal(t, types.DealDegraded, n.deal(2).Status)
	// With nobody else free it has another trial.
	n.down[successor] = false
	n.liveUntil(func() bool { return n.deal(2).Status == types.DealActive })
}
