package client_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestPlacement(t *testing.T) {
	n := newNetwork(t, 17, chaintest.Config{Params: func(p *types.Params) { p.DemandBlocks = 100 }}, func(c *provider.Config) { c.AllowPrivate = true })
	t.Run("dead providers are replaced", n.testReassignment)
	t.Run("a second put widens the deal", n.testWidening)
	t.Run("audit and demand", n.testAudit)
	t.Run("a read names the blob that contradicts its root", n.testMismatch)
	t.Run("a wide folder", n.testWideFolder)
}

func (n *network) putWith(t *testing.T, data []byte, options client.PutOptions) (*client.Stored, error) {
	options.Term = time.Hour
	return n.client(t, patient).Put(t.Context(), n.owner, bytes.NewReader(data), int64(len(data)), options)
}

func (n *network) awaitWhole(t *testing.T, id types.DealID) {
	require.Eventually(t, func() bool {
		deal, err := n.client(t, patient).DealByID(t.Context(), id)
		return err == nil && deal.Attested() == len(deal.Slots)
	}, patient, 20*time.Millisecond)
}

func (n *network) testReassignment(t *testing.T) {
	// The first five providers to be sent anything are dead.
	var (
		mu   sync.Mutex
		dead []string
	)
	n.during(t, func(c call) {
		mu.Lock()
		if len(dead) < 5 && !slices.Contains(dead, c.provider) {
			dead = append(dead, c.provider)
		}
		isDead := slices.Contains(dead, c.provider)
		if mu.Unlock(); isDead {
			c.drop()
		}
		c.pass()
	})
	data := content(t, 1000)
	stored := n.put(t, data)
	for _, slot := range stored.Deal.Slots {
		require.NotContains(t, dead, slot.Provider)
	}
	n.requireGet(t, stored.CID.Name(), data)
}

func (n *network) testWidening(t *testing.T) {
	data, avoided := content(t, 2*mdu.RowUserBytes), n.Providers[3].Address
	_, err := n.putWith(t, data, client.PutOptions{Slots: 33})
	require.ErrorContains(t, err, "from 12 to 32")
	_, err = n.putWith(t, data, client.PutOptions{Avoid: []string{n.owner.Address()}})
	require.ErrorContains(t, err, "no such provider")
	narrow, err := n.putWith(t, data, client.PutOptions{Avoid: []string{avoided}})
	require.NoError(t, err)
	_, err = n.putWith(t, data, client.PutOptions{Slots: 16, MaxPrice: new(types.Coin(math.ZeroInt()))})
	require.ErrorIs(t, err, types.ErrPriceTooHigh)

	wide, err := n.putWith(t, data, client.PutOptions{Slots: 16})
	require.NoError(t, err)
	require.True(t, wide.Widened && !wide.Created && wide.Deal.Id == narrow.Deal.Id)
	require.Len(t, wide.Deal.Slots, 16)
	require.False(t, slices.ContainsFunc(wide.Deal.Slots, func(s types.Slot) bool { return s.Provider == avoided }))
	n.awaitWhole(t, wide.Deal.Id)
	n.during(t, func(c call) {
		if slices.Contains(holders(&wide.Deal.Deal, 0, 1, 2, 3, 4, 5, 6, 7), c.provider) {
			c.drop()
		}
		c.pass()
	})
	n.requireGet(t, wide.CID.Name(), data)
}

func (n *network) testAudit(t *testing.T) {
	data, c := content(t, 3*mdu.RowUserBytes), n.client(t, patient)
	n.putAndSettle(t, data)
	audit := func() client.Audit {
		audits, err := c.Audit(t.Context(), cidOf(t, data).Name(), client.AuditOptions{})
		require.NoError(t, err)
		require.Len(t, audits, 1)
		return audits[0]
	}
	for _, slot := range audit().Slots {
		require.NoError(t, slot.Err)
		require.Equal(t, 3, slot.Verified)
	}

	// So many fail that the file cannot be read.
	n.during(t, func(c call) {
		switch {
		case c.onSlot(10):
			c.lie()
		case c.onSlot(0, 1, 2, 3):
			c.drop()
		default:
			c.pass()
		}
	})
	found := audit()
	require.Equal(t, 7, found.Served())
	liar := &found.Slots[10]
	require.ErrorIs(t, liar.Err, transfer.ErrWrongData)
	require.True(t, liar.Demandable() && !found.Slots[11].Demandable())
	demand, made, err := c.Demand(t.Context(), n.owner, liar)
	require.NoError(t, err)
	require.True(t, made && demand.Provider == liar.Provider && int(demand.Row) == liar.Row)
	require.Eventually(t, func() bool {
		open, err := n.Client.Nilstore().Demands(t.Context(), &types.QueryDemandsRequest{Address: liar.Provider})
		return err == nil && len(open.Demands) == 0
	}, patient, 20*time.Millisecond, "the worker behind the proxy answers")
}

func (n *network) testWideFolder(t *testing.T) {
	dir, c, ctx := t.TempDir(), n.client(t, patient), t.Context()
	for i := range 3 {
		require.NoError(t, os.WriteFile(filepath.Join(dir, strconv.Itoa(i)), sparse(t, 6<<20+i), 0o600))
	}
	tree, err := folder.Scan(ctx, dir, nil)
	require.NoError(t, err)
	plan, err := tree.Plan(folder.Extended)
	require.NoError(t, err)
	require.Len(t, plan.Deals, 2)
	for _, slots := range []int{13, 14} {
		options := client.PutOptions{Term: time.Hour, Slots: slots}
		quote, err := c.QuoteFolder(ctx, n.owner.Address(), plan, options)
		require.NoError(t, err)
		require.Equal(t, []int{2 * (14 - slots), 2 * (slots - 13)}, []int{quote.Deals, quote.Narrow})
		stored, err := c.PutFolder(ctx, n.owner, plan, options)
		require.NoError(t, err)
		for _, one := range stored {
			n.awaitWhole(t, one.Deal.Id)
		}
	}
	var audits []client.Audit
	require.Eventually(t, func() bool {
		audits, err = c.Audit(ctx, plan.CID.Name(), client.AuditOptions{Samples: 1})
		return err == nil
	}, patient, 50*time.Millisecond, "providers list the manifest")
	require.Len(t, audits, 2)
	require.Equal(t, 28, audits[0].Served()+audits[1].Served())
}

// No provider here rebuilds, so none finds the bad blob before a reader does.
func (n *network) testMismatch(t *testing.T) {
	data, ctx := content(t, 2*mdu.BlobUserBytes), t.Context()
	cid, named, forged := cidOf(t, data), new(mdu.MDU), new(mdu.MDU)
	require.NoError(t, named.Encode(msm.New(), data))
	data[mdu.BlobUserBytes] ^= 1
	require.NoError(t, forged.Encode(msm.New(), data))
	forged.Header.BlobRoots = named.Header.BlobRoots

	var created types.MsgCreateDealResponse
	result, err := n.owner.Send(ctx, &types.MsgCreateDeal{Owner: n.owner.Address(), Cid: cid.String(), Epochs: 100, MaxPrice: types.Coin(math.NewInt(1 << 40))})
	require.NoError(t, err)
	require.NoError(t, result.Response(0, &created))
	result, err = n.owner.Send(ctx, &types.MsgCommitMDU{Owner: n.owner.Address(), DealId: created.DealId, Roots: []types.MDURoots{types.NewMDURoots(forged.Header.Roots())}})
	require.NoError(t, err)
	c, sender := n.client(t, patient), transfer.NewClient(transfer.Options{AllowPrivate: true})
	defer sender.Close()
	deal := n.dealsOf(t, content(t, len(data)))[0].Deal
	providers, err := c.Providers(ctx, &deal)
	require.NoError(t, err)
	for slot, p := range providers {
		if id := (transfer.ShardID{Deal: uint64(deal.Id), Slot: mdu.Slot(slot)}); slot != 1 {
			require.NoError(t, sender.PutShard(ctx, p.Endpoint, id, result.Height, &forged.Header, &forged.Shards[slot]))
		}
	}
	require.Eventually(t, func() bool {
		found, ok := errors.AsType[*client.MismatchError](c.Get(ctx, cid.Name(), io.Discard))
		return ok && *found == client.MismatchError{Deal: deal.Id, Blob: 1}
	}, patient, 50*time.Millisecond)
}
