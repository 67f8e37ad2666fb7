package provider

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// slowLink carries all that providers serve, and counts it.
type slowLink struct {
	limit *rate.Limiter
	sent  atomic.Int64
}

const linkBurst = 32 << 10

type slowWriter struct {
	http.ResponseWriter
	ctx  context.Context
	link *slowLink
}

func (w slowWriter) Write(p []byte) (n int, err error) {
	for part := range slices.Chunk(p, linkBurst) {
		if err := w.link.limit.WaitN(w.ctx, len(part)); err != nil {
			return n, err
		}
		w.link.sent.Add(int64(len(part)))
		written, err := w.ResponseWriter.Write(part)
		if n += written; err != nil {
			return n, err
		}
	}
	return n, nil
}

// backlog is a network in which the first 12 providers hold some deals, and two more hold nothing.
type backlog struct {
	*network
	deals  []types.DealID
	shards int
	link   *slowLink
}

// newBacklog stores deals of one to three full MDUs. At 16 MiB/s, each of the two spare providers then
// rebuilds a shard in a second, where the chain allows a sixth of one.
func newBacklog(t *testing.T, deals int, edit func(*types.Params)) *backlog {
	b := &backlog{link: &slowLink{limit: rate.NewLimiter(16<<20, linkBurst)}, network: newNetwork(t, 14, func(p *types.Params) {
		p.FillBlocks = 130
		edit(p)
	})}
	for _, spare := range b.Providers[12:] {
		b.send(spare.Account, &types.MsgPauseProvider{Provider: spare.Address})
	}
	for _, node := range b.nodes {
		node.open()
		node.lie.Store(new(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if p := node.running.Load(); p != nil {
				p.ServeHTTP(slowWriter{w, r.Context(), b.link}, r)
			} else {
				http.Error(w, "stopped", http.StatusBadGateway)
			}
		})))
	}
	// An owner has one pending deal for a file.
	var owners []chaintest.Account
	for _, p := range b.Providers {
		owners = append(owners, p.Account, p.Worker)
	}
	attestations := map[string][]sdk.Msg{}
	for i := range deals {
		deal := b.deal(b.createRepeated(owners[i/3], 1+i%3))
		b.deals, b.shards = append(b.deals, deal.Id), b.shards+int(deal.Mdus)
		for slot, s := range deal.Slots {
			id := disks.NewSlot(deal.Id, uint32(slot))
			upload := body(disks.Shard{Slot: id})
			for index := range deal.Mdus {
				require.NoError(t, b.nodes[s.Provider].running.Load().store.Put(t.Context(), id.Shard(index), slices.Concat(upload[mdu.HeaderSize:], upload[:mdu.HeaderSize]), 1))
			}
			attestations[s.Provider] = append(attestations[s.Provider], &types.MsgAttestSlot{Provider: s.Provider, DealId: deal.Id, Slots: []uint32{id.Index}})
		}
	}
	var group errgroup.Group
	for address, msgs := range attestations {
		signer := b.Signer(b.nodes[address].account.Account)
		group.Go(func() error {
			_, err := signer.Send(t.Context(), msgs...)
			return err
		})
	}
	require.NoError(t, group.Wait())
	for _, spare := range b.Providers[12:] {
		b.send(spare.Account, &types.MsgResumeProvider{Provider: spare.Address})
	}
	return b
}

// createRepeated makes and commits a deal whose MDUs are all the test file's first.
func (n *network) createRepeated(owner chaintest.Account, mdus int) types.DealID {
	m, data := testFile().mdus[0], make([]byte, mdu.UserBytes)
	for blob := range mdu.Blobs {
		require.NoError(n.t, m.Header.ReadBlob(blob, m.Blob(blob), data[blob*mdu.BlobUserBytes:]))
	}
	cid, err := piece.Sum(bytes.NewReader(bytes.Repeat(data, mdus)))
	require.NoError(n.t, err)
	var created types.MsgCreateDealResponse
	order := &types.MsgCreateDeal{Owner: owner.Address, Cid: cid.String(), Epochs: 10_000, MaxPrice: types.Coin(math.NewInt(1 << 40))}
	require.NoError(n.t, n.send(owner, order).Response(0, &created))
	n.send(owner, &types.MsgCommitMDU{Owner: owner.Address, DealId: created.DealId, Roots: slices.Repeat([]types.MDURoots{types.NewMDURoots(m.Header.Roots())}, mdus)})
	return created.DealId
}

// awaitAll waits until the condition has held for each deal in turn.
func (b *backlog) awaitAll(what string, holds func(*types.Deal) bool) {
	for _, id := range b.deals {
		eventually(b.t, what, func() bool { return holds(b.deal(id)) })
	}
}

func (b *backlog) requireLittleWaste() {
	ratio := float64(b.link.sent.Load()) / float64(b.shards*mdu.DataSlots*mdu.ShardSize)
	b.t.Logf("%d deals, %d shards: downloaded %.3f times what was needed", len(b.deals), b.shards, ratio)
	require.LessOrEqual(b.t, ratio, 1.1)
}

func TestBacklogOnASlowLinkIsWorkedOff(t *testing.T) {
	b := newBacklog(t, 9, noProofs)
	gone := firstNode(b.network)
	gone.stop()
	b.send(gone.account.Account, &types.MsgLeave{Provider: gone.account.Address})
	for _, spare := range b.Providers[12:] {
		b.nodes[spare.Address].start()
	}
	b.awaitAll("the slot is refilled", func(d *types.Deal) bool {
		return slices.ContainsFunc(d.Slots, func(s types.Slot) bool { return s.Standby != "" })
	})
	b.requireLittleWaste()
}

func TestPartialWorkIsKeptWhileItsSlotCanComeBack(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 13, func(p *types.Params) { noProofs(p); p.FillBlocks = 5 })
	id := disks.NewSlot(net.createDeal(100, 2), 0)
	slow := net.holder(id)
	slow.open()
	slow.upload(id.Shard(0))
	slow.stop()
	net.send(slow.account.Account, &types.MsgPauseProvider{Provider: slow.account.Address})
	// The other slots are filled at once, as their deadlines are as short.
	for slot := range uint32(mdu.Slots - 1) {
		eventually(t, "another slot is attested", func() bool {
			filler := net.holder(disks.NewSlot(id.Deal, slot+1)).account
			_, err := net.Signer(filler.Account).Send(t.Context(), &types.MsgAttestSlot{Provider: filler.Address, DealId: id.Deal, Slots: []uint32{slot + 1}})
			return err == nil
		})
	}
	eventually(t, "the slot has gone to another", func() bool { return net.holder(id) != slow })

	p := slow.open()
	_, err := p.reclaimer.reclaim(t.Context(), 0, reclaimSlots)
	require.NoError(t, err)
	require.True(t, slow.intact(id.Shard(0)))
	other := net.holder(id).account
	net.send(other.Account, &types.MsgAttestSlot{Provider: other.Address, DealId: id.Deal, Slots: []uint32{0}})
	_, err = p.reclaimer.reclaim(t.Context(), 0, reclaimSlots)
	require.NoError(t, err)
	require.False(t, slow.intact(id.Shard(0)))
}
