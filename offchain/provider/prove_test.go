package provider

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"

	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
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

// slowLookups is a node that answers no query for a deal.
type slowLookups struct{ *fakeChain }

func (n slowLookups) Nilstore() types.QueryClient { return slowDeals{n.fakeChain.Nilstore()} }

type slowDeals struct{ types.QueryClient }

func (slowDeals) Deal(ctx context.Context, _ *types.QueryDealRequest, _ ...grpc.CallOption) (*types.QueryDealResponse, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestProofsDoNotQueueBehindLookups(t *testing.T) {
	simulate(t, func(t *testing.T, net *network) {
		view := chainview.New(slowLookups{net.fake}, net.Providers[0].Address)
		for id := range types.DealID(100) {
			go func() { _, _ = view.Deal(t.Context(), id, 0) }()
		}
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, _, err := view.Challenge(ctx)
		require.NoError(t, err)
		_, err = view.ReadRecord(ctx)
		require.NoError(t, err)
		_, err = view.Resolve(ctx, nil)
		require.ErrorIs(t, err, context.DeadlineExceeded, "the places for look-ups are all taken")
	})
}
