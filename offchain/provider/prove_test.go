package provider

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// activate gives the running node its slot of a new deal, and makes the deal active.
func (n *node) activate(epochs uint64) disks.Slot {
	n.t.Helper()
	deal := n.deal(n.createDeal(epochs, 2))
	id := disks.NewSlot(deal.Id, uint32(slices.IndexFunc(deal.Slots, func(s types.Slot) bool { return s.Provider == n.account.Address })))
	n.fill(id)
	n.awaitAttested(id)
	n.attestOthers(id)
	return id
}

func firstNode(net *network) *node { return net.nodes[net.Providers[0].Address] }

func TestProofsOutliveADealAndResumeWithTheNext(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, nil)
	node := firstNode(net)
	node.start()
	node.giveTimeToProve()

	// The only paid epoch is proved in the one after, when the deal has expired.
	id := node.activate(1)
	node.awaitProofs(1)
	expired, err := net.Client.Nilstore().Deal(atHeight(t, node.record().LastProofHeight), &types.QueryDealRequest{DealId: uint64(id.Deal)})
	require.NoError(t, err)
	require.Equal(t, types.DealExpired, expired.Deal.Status)

	eventually(t, "the disk is given back", func() bool { return node.stats().DiskBytes < mdu.ShardSize/8 })
	require.Zero(t, node.record().Used, "nothing goes before its holding")
	require.EqualValues(t, 2, node.metric("shards_deleted_total"))

	// The secret to reveal is now that of some epochs ago.
	node.activate(100)
	node.awaitProofs(1)
	require.Zero(t, node.record().ProofsMissed)
	eventually(t, "the metrics follow", func() bool {
		return node.metric("proofs_accepted_total") >= 2 && node.metric("proof_deadline_height") > float64(node.record().LastProofHeight)
	})
}

func TestSecrets(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, nil)
	node := firstNode(net)
	proxy := node.behindProxy(faithful)
	node.start()
	hurry := node.giveTimeToProve()
	node.activate(100)

	// The provider stops after its proof has reached the node, and never hears of it again.
	sent := make(chan struct{})
	announce := sync.OnceFunc(func() { close(sent) })
	proxy.set(func(c *call, forward func() string) string {
		select {
		case <-sent:
			return ""
		default:
		}
		if c.Method == "broadcast_tx_sync" {
			defer announce()
		}
		return forward()
	})
	<-sent
	node.stop()
	eventually(t, "that proof is accepted", func() bool { return node.record().ProofsAccepted == 1 })
	node.config.Node = net.RPC
	node.start()
	node.awaitProofs(1)
	require.Zero(t, node.record().ProofsMissed)

	node.stop()
	require.NoError(t, os.Remove(filepath.Join(node.home, seedFile)))
	p := node.start()
	eventually(t, "the loss is reported", func() bool { return node.metric("proof_failures_total") > 0 })
	require.ErrorContains(t, p.Health(), "storage proof")
	hurry()
	eventually(t, "that proof is missed", func() bool { return node.record().ProofsMissed > 0 })
	node.awaitProofs(1)
	require.EqualValues(t, 1, node.record().ProofsMissed)
	eventually(t, "it is healthy again", func() bool { return p.Health() == nil })
}

func TestProofIsRetriedAndNeverStarved(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, nil)
	node := firstNode(net)
	proxy := node.behindProxy(faithful)
	p := node.start()
	node.activate(100)

	node.disk.full.Store(true)
	for places, all := range map[*semaphore.Weighted]int{
		p.cores: runtime.GOMAXPROCS(0), p.repairs: p.config.MaxRepairs, p.deals.lookups: maxLookups,
	} {
		require.NoError(t, places.Acquire(t.Context(), int64(all)))
	}
	for range maxAttestations {
		require.NoError(t, p.attestations.Enter(t.Context(), ""))
	}
	var once sync.Once
	proxy.set(func(c *call, forward func() string) string {
		failed := false
		if c.queries("simulate") {
			once.Do(func() { failed = true })
		}
		if failed {
			return ""
		}
		return forward()
	})
	node.awaitProofs(1)
	require.EqualValues(t, 1, node.metric("proof_failures_total"))
	require.Zero(t, node.record().ProofsMissed)
}

func TestMalformedSeedIsNamed(t *testing.T) {
	home := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(home, seedFile), []byte("abc"), 0o600))
	_, err := loadSeed(home)
	require.ErrorContains(t, err, "provider.seed is not 64 hexadecimal digits")
}
