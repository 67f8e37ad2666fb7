package provider

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// storeFile makes a deal, and fills those slots through providers whose loops do not run.
func (n *network) storeFile(slots ...uint32) types.DealID {
	n.t.Helper()
	deal := n.createDeal(100, 2)
	for _, slot := range slots {
		node := n.holder(disks.NewSlot(deal, slot))
		if node.running.Load() == nil {
			node.open()
		}
		node.fill(disks.NewSlot(deal, slot))
	}
	for _, slot := range slots {
		n.awaitAttested(disks.NewSlot(deal, slot))
	}
	return deal
}

// tellLies makes the node flip a bit of all that it serves.
func (n *node) tellLies() {
	n.lie.Store(new(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		honest := httptest.NewRecorder()
		n.running.Load().ServeHTTP(honest, r)
		honest.Body.Bytes()[63] ^= 1
		w.WriteHeader(honest.Code)
		_, _ = w.Write(honest.Body.Bytes())
	})))
}

func (n *node) whole(id disks.Slot) bool { return n.intact(id.Shard(0)) && n.intact(id.Shard(1)) }

func TestSlotsThatTheOwnerSkippedAreRebuilt(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, noProofs)
	deal := net.storeFile(0, 2, 3, 4, 5, 6, 7, 8, 9)
	net.holder(disks.NewSlot(deal, 8)).tellLies()

	// What is there already is not fetched.
	partial := net.holder(disks.NewSlot(deal, 11))
	partial.open()
	partial.upload(disks.NewSlot(deal, 11).Shard(0))
	for slot, lacking := range map[uint32]int{1: 2, 11: 1} {
		id := disks.NewSlot(deal, slot)
		node := net.holder(id)
		node.config.RepairDelay = 0
		node.start()
		net.awaitAttested(id)
		require.True(t, node.whole(id))
		require.EqualValues(t, lacking, node.metric("shards_rebuilt_total", "fill"))
	}
	require.Equal(t, types.DealActive, net.deal(deal).Status)
}

func TestSuccessorCopiesDespiteABadDeal(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 13, noProofs)
	successor := net.Providers[12]
	net.send(successor.Account, &types.MsgPauseProvider{Provider: successor.Address})
	// Nobody has the data of the first deal.
	bad := net.createDeal(100, 2)
	net.attestOthers(disks.NewSlot(bad, mdu.Slots))
	id := disks.NewSlot(net.storeFile(0, 1, 2, 3, 4, 5, 6, 7, 8, 9), 9)
	leaver := net.holder(id)
	net.send(successor.Account, &types.MsgResumeProvider{Provider: successor.Address})
	net.send(leaver.account.Account, &types.MsgLeave{Provider: leaver.account.Address})

	node := net.nodes[successor.Address]
	node.config.RepairDelay, node.config.MaxRepairs = 0, 1
	node.start()
	eventually(t, "the slot is copied", func() bool { return net.deal(id.Deal).Slots[id.Index].Standby == successor.Address })
	require.True(t, node.whole(id))
	eventually(t, "the bad deal has been tried", func() bool { return node.metric("repair_failures_total") > 0 })
	require.EqualValues(t, 2, node.metric("shards_missing"))
	require.GreaterOrEqual(t, leaver.shardReads.Load(), int64(2))
	var others int64
	for _, other := range net.nodes {
		others += other.shardReads.Load()
	}
	require.Less(t, others-leaver.shardReads.Load(), int64(2*mdu.DataSlots), "decoding would have read 8 peers for each MDU")
}

func TestDamageIsHealed(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, nil)
	id := disks.NewSlot(net.storeFile(0, 1, 2, 3, 4, 5, 6, 7, 8, 10), 10)
	node, first, second := net.holder(id), id.Shard(0), id.Shard(1)

	t.Log("a reader finds it")
	node.corrupt(body(first)[mdu.HeaderSize+5*kzg.BlobSize:])
	response, _ := node.request(http.MethodGet, pathOf(first)+"/blobs/5", nil, nil)
	require.Equal(t, http.StatusNotFound, response.StatusCode)
	eventually(t, "the blob is healed", func() bool { return node.whole(id) })

	t.Log("the scrub finds a damaged header and a missing shard")
	node.config.ScrubRate, node.config.ScrubInterval = 64<<20, worker.Duration(100*time.Millisecond)
	p := node.open()
	node.drop(id)
	node.upload(second)
	node.corrupt(body(second)[1:])
	require.False(t, node.intact(first) || node.intact(second))
	stop := runLoop(t, p.scrubber.Run)
	eventually(t, "both are healed", func() bool { return node.metric("shards_rebuilt_total", "damage") == 2 })
	require.True(t, node.whole(id))
	stop()

	t.Log("a challenge finds an empty store, on a disk that is full")
	node.config.ScrubRate = 0
	p = node.open()
	node.drop(id)
	node.disk.full.Store(true)
	runLoop(t, p.prover.Run)
	node.awaitProofs(1)
	node.disk.full.Store(false)
	eventually(t, "the store is whole again", func() bool { return node.whole(id) })
}
