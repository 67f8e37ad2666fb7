package client_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (n *network) testSearches(t *testing.T) {
	dir, file := t.TempDir(), content(t, 500)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "file"), file, 0o600))
	tree, err := folder.Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	plan, err := tree.Plan(folder.Extended)
	require.NoError(t, err)
	c, name := n.client(t, patient), cidOf(t, file).Name()
	_, err = c.PutFolder(t.Context(), n.owner, plan, client.PutOptions{Term: time.Hour})
	require.NoError(t, err)
	var asked atomic.Int64
	hang := func(providers int) {
		n.during(t, func(c call) {
			if c.isLookUp() {
				asked.Add(1)
				if slices.ContainsFunc(n.Providers[:providers], func(p chaintest.Provider) bool { return p.Address == c.provider }) {
					c.hang()
					return
				}
			}
			c.pass()
		})
	}
	use := func(found *client.Copy) error {
		got, err := io.ReadAll(found.NewReader(t.Context(), 0, found.Size(), 0))
		require.Equal(t, file, got)
		return err
	}
	unknown := func(i int) piece.Name { return cidOf(t, content(t, 1000+i)).Name() }

	t.Log("a reader that knows the place asks nobody")
	hang(12)
	home := plan.Home()
	require.NoError(t, c.FindIn(t.Context(), name, home.CID.Name(), use))
	require.ErrorIs(t, c.FindIn(t.Context(), unknown(0), home.CID.Name(), use), client.ErrNotFound)
	index := 0
	for home.Aggregate.Segment(index).CID.Name() != name {
		index++
	}
	receipt, err := folder.NewReceipt(home.Aggregate, index, 0)
	require.NoError(t, err)
	require.NoError(t, c.FindByReceipt(t.Context(), receipt, use))
	receipt.CID.Size--
	require.ErrorIs(t, c.FindByReceipt(t.Context(), receipt, use), folder.ErrInvalidReceipt)
	require.Zero(t, asked.Load())

	t.Log("searches that hang fill only their own queue")
	hasty := client.New(n.Client, client.Config{AllowPrivate: true, Timeout: patient, SearchWait: time.Millisecond})
	defer hasty.Close()
	ctx, cancel := context.WithCancel(t.Context())
	var group errgroup.Group
	for i := range 16 {
		group.Go(func() error { return hasty.Find(ctx, unknown(i), use) })
	}
	require.Eventually(t, func() bool { return asked.Load() == 16*12 }, patient, 10*time.Millisecond)
	require.ErrorIs(t, hasty.Find(ctx, unknown(16), use), client.ErrBusy)
	require.NoError(t, hasty.Get(ctx, home.CID.Name(), io.Discard))
	cancel()
	require.ErrorIs(t, group.Wait(), context.Canceled)

	t.Log("three hung providers hold up no search, though the timeout is minutes")
	hang(3)
	ctx, cancel = context.WithTimeout(t.Context(), patient/5)
	defer cancel()
	require.NoError(t, c.Find(ctx, name, use))
	err = c.Find(ctx, unknown(41), use)
	require.ErrorIs(t, err, client.ErrNotFound)
	require.NotErrorIs(t, err, client.ErrInconclusive)
	require.ErrorIs(t, err, client.ErrUnlisted)
	require.NoError(t, ctx.Err())
}

// BenchmarkSlowLink has the node and every provider 100 ms away, behind one link of 100 Mbit/s.
func BenchmarkSlowLink(b *testing.B) {
	const size, bits, roundTrip = 256 << 20, 100e6, 100 * time.Millisecond
	n, data := newNetwork(b, 12, chaintest.Config{BlockTime: 500 * time.Millisecond}), content(b, size)
	// The large file has two groups of MDUs and a part of a third. Its providers get only the MDU that is read.
	large, offset := n.hollow(b, 2500, 1500)
	rpc := n.link.To(n.RPC[strings.LastIndex(n.RPC, "/")+1:])
	n.link.Set(roundTrip, bits)
	// cold times work from the first connection on.
	cold := func(work func(*chain.Client, *client.Client)) (seconds float64) {
		began := time.Now()
		node, err := chain.Dial(b.Context(), rpc)
		require.NoError(b, err)
		defer node.Close()
		c := client.New(node, client.Config{AllowPrivate: true})
		defer c.Close()
		work(node, c)
		return time.Since(began).Seconds()
	}
	put := cold(func(node *chain.Client, c *client.Client) {
		signer, err := node.NewSigner(chain.SignerConfig{Keyring: n.Keyring, KeyName: n.Accounts[0].Name})
		require.NoError(b, err)
		_, err = c.Put(b.Context(), signer, bytes.NewReader(data), size, client.PutOptions{})
		require.NoError(b, err)
	})
	b.ReportMetric(100*(size*mdu.Slots/mdu.DataSlots)*8/put/bits, "%-put")

	name, before := cidOf(b, data).Name(), n.link.Down.Bytes.Load()
	get := cold(func(_ *chain.Client, c *client.Client) { require.NoError(b, c.Get(b.Context(), name, io.Discard)) })
	b.ReportMetric(100*size*8/get/bits, "%-get")
	b.ReportMetric(float64(n.link.Down.Bytes.Load()-before)/size, "x-bytes")

	ranged := func(name piece.Name, offset int64) float64 {
		return cold(func(_ *chain.Client, c *client.Client) {
			require.NoError(b, c.Find(b.Context(), name, func(found *client.Copy) error {
				_, err := io.Copy(io.Discard, found.NewReader(b.Context(), offset, 4<<10, client.DefaultReadAhead))
				return err
			}))
		}) / roundTrip.Seconds()
	}
	b.ReportMetric(ranged(name, 100<<20), "trips/range-of-256MiB")
	b.ReportMetric(ranged(large, offset+3<<20), "trips/range-of-19GiB")
}

// hollow makes an active deal of many MDUs, all zeros but one, of which the providers get only that one.
func (n *network) hollow(t testing.TB, mdus, filled uint64) (_ piece.Name, offset int64) {
	var (
		empty, full mdu.MDU
		assembly    mdu.Assembly
		roots       []types.MDURoots
	)
	require.NoError(t, errors.Join(empty.Encode(msm.New(), nil), full.Encode(msm.New(), content(t, mdu.UserBytes))))
	for index := range mdus {
		r := empty.Header.Roots()
		if index == filled {
			r = full.Header.Roots()
		}
		assembly.Append(r.Piece)
		roots = append(roots, types.NewMDURoots(r))
	}
	root, err := assembly.Root()
	require.NoError(t, err)
	cid, owner := piece.CID{Root: root, Size: mdus * mdu.UserBytes}, n.owner.Address()
	send := func(signer *chain.Signer, msg sdk.Msg) int64 {
		result, err := signer.Send(t.Context(), msg)
		require.NoError(t, err)
		return result.Height
	}
	height := send(n.owner, &types.MsgCreateDeal{Owner: owner, Cid: cid.String(), Epochs: 10, MaxPrice: types.Coin(math.NewInt(1 << 40))})
	for first := 0; first < len(roots); first += types.MaxRootsPerCommit {
		height = send(n.owner, &types.MsgCommitMDU{Owner: owner, DealId: 1, FirstIndex: uint64(first), Roots: roots[first:min(first+types.MaxRootsPerCommit, len(roots))]})
	}
	deal, err := n.client(t, patient).DealByID(t.Context(), 1)
	require.NoError(t, err)
	uploader := transfer.NewClient(transfer.Options{AllowPrivate: true})
	defer uploader.Close()
	for slot, s := range deal.Slots {
		p := n.Providers[slices.IndexFunc(n.Providers, func(p chaintest.Provider) bool { return p.Address == s.Provider })]
		id := transfer.ShardID{Deal: 1, MDU: filled, Slot: mdu.Slot(slot)}
		require.NoError(t, uploader.PutShard(t.Context(), p.Endpoint, id, height, &full.Header, &full.Shards[slot]))
		send(n.Signer(p.Account), &types.MsgAttestSlot{Provider: p.Address, DealId: 1, Slots: []uint32{uint32(slot)}})
	}
	return cid.Name(), int64(filled * mdu.UserBytes)
}
