package provider

import (
	"context"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/provider/internal/proving"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// counted adds up a metric of the running provider over its labels, or over those with one value.
func (n *node) counted(name, label string) (sum float64) {
	families, err := n.registry.Gather()
	require.NoError(n.t, err)
	for _, family := range families {
		for _, m := range family.Metric {
			if family.GetName() == "nilstore_provider_"+name && (label == "" || m.Label[0].GetValue() == label) {
				sum += m.GetCounter().GetValue()
			}
		}
	}
	return sum
}

// servedDeal has every provider store and serve its slot, and runs the one of slot 0, whose peers give nothing away.
func servedDeal(t *testing.T) (n *network, id disks.Slot, peers []*node) {
	n = newNetwork(t, mdu.Slots, func(p *types.Params) { p.SweepsFromEpoch, p.SweepEpochs = 1, 1 })
	id = disks.NewSlot(n.createDeal(1000, 2), 0)
	for index := range uint32(mdu.Slots) {
		slot := disks.NewSlot(id.Deal, index)
		node := n.holder(slot)
		if node.config.FreeReads = 0; index == 0 {
			node.start()
		} else {
			p := node.open()
			runLoop(t, p.server.readers.till.Run)
			peers = append(peers, node)
		}
		node.fill(slot)
	}
	return n, id, peers
}

func (n *node) awaitSweeps(more uint64) {
	n.t.Helper()
	defer n.giveTimeToProve()()
	want := n.record().SweepsAccepted + more
	eventually(n.t, "sweeps are accepted", func() bool { return n.record().SweepsAccepted >= want })
}

func TestSweepsPassThroughDamageAndRestarts(t *testing.T) {
	t.Parallel()
	n, id, peers := servedDeal(t)
	node := n.holder(id)
	defer node.giveTimeToProve()()
	node.awaitSweeps(1)
	node.start()
	node.corrupt(testFile().mdus[0].Shards[0][3][:])
	node.awaitSweeps(3)
	eventually(t, "the shard is mended", func() bool { return node.intact(id.Shard(0)) })
	require.Zero(t, node.record().SweepsFailed)
	var paid float64
	for _, peer := range peers {
		paid += peer.counted("served_bytes_total", "paid")
	}
	require.GreaterOrEqual(t, paid, float64(mdu.DataSlots*mdu.ShardSize), "it has paid its peers for that")

	// Without its sweeps it loses their pay, and goes on proving.
	node.stop()
	require.NoError(t, os.RemoveAll(filepath.Join(node.home, sweepsDir)))
	node.start()
	node.awaitSweeps(1)
	record := node.record()
	require.NotZero(t, record.SweepsFailed)
	require.Zero(t, record.ProofsMissed)
}

// forgetfulDisk keeps nothing that it is given.
type forgetfulDisk struct{}

func (forgetfulDisk) Put(context.Context, disks.Shard, []byte, int64) error { return nil }

func TestProviderWithoutShardsDownloadsEightTimesItsSweeps(t *testing.T) {
	t.Parallel()
	n, id, peers := servedDeal(t)
	node := n.holder(id)
	n.awaitAttested(id)
	node.stop()
	p := node.open()
	p.store.writer = forgetfulDisk{}
	node.drop(id)
	defer node.giveTimeToProve()()
	runLoop(t, p.surveyor.run)
	runLoop(t, p.prover.Run)
	eventually(t, "it has swept", func() bool { return node.counted("shards_swept_total", "") >= 4 })

	swept, downloaded := node.counted("shards_swept_total", "")*mdu.ShardSize, 0.0
	for _, peer := range peers {
		downloaded += peer.counted("served_bytes_total", "paid")
		response, _ := peer.request(http.MethodGet, pathOf(id.Shard(0)), nil, nil)
		require.Equal(t, http.StatusPaymentRequired, response.StatusCode)
	}
	require.GreaterOrEqual(t, downloaded, 7*swept)
}

// skippingView leaves every fourth shard out of a sweep.
type skippingView struct{ proving.Chain }

func (v skippingView) Sweep(ctx context.Context, epoch types.Epoch, count uint64) ([]types.SweptShard, error) {
	shards, err := v.Chain.Sweep(ctx, epoch, count)
	for i := 3; i < len(shards); i += 4 {
		shards[i] = types.SweptShard{}
	}
	return shards, err
}

func TestProviderThatSkipsAQuarterOfItsSweepIsReplaced(t *testing.T) {
	const tolerated = 2
	n := newNetwork(t, mdu.Slots+1, func(p *types.Params) { p.SweepsFromEpoch, p.SweepEpochs, p.MaxMisses = 1, 1, tolerated })
	first := n.createDeal(1000, 2)
	second := n.order(n.Accounts[1], testFile().cid, 1000)
	n.commitAs(n.Accounts[1], second, 2)
	// Its four shards make a sweep of four.
	index := slices.IndexFunc(n.deal(first).Slots, func(s types.Slot) bool {
		return slices.ContainsFunc(n.deal(second).Slots, func(other types.Slot) bool { return other.Provider == s.Provider })
	})
	id := disks.NewSlot(first, uint32(index))
	cheat := n.holder(id)
	for _, node := range n.nodes {
		if node != cheat {
			node.start()
		}
	}
	defer n.giveAllTimeToProve(slices.Collect(maps.Values(n.nodes))...)()
	p := cheat.open()
	config := p.prover.Config
	config.Chain, config.Metrics = skippingView{config.Chain}, metrics.Registry{}
	runLoop(t, p.surveyor.run)
	runLoop(t, proving.NewProver(config, proving.Seed{1}, func() {}).Run)
	for _, deal := range []types.DealID{first, second} {
		for index := range uint32(mdu.Slots) {
			n.holder(disks.NewSlot(deal, index)).fill(disks.NewSlot(deal, index))
		}
	}

	eventually(t, "it is suspect", func() bool { return new(cheat.record()).Suspect() })
	eventually(t, "it is replaced", func() bool { return n.holder(id) != cheat })
	record := cheat.record()
	require.Greater(t, record.SweepsFailed, uint64(tolerated))
	require.Zero(t, record.ProofsMissed, "its proofs alone would have kept its slots")
	require.Equal(t, types.ProviderJailed, record.Status)
	require.True(t, n.holder(id).intact(id.Shard(0)))
}
