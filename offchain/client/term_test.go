package client_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const month = 30 * 24 * time.Hour

func TestTermsAndNames(t *testing.T) {
	n := newNetwork(t, 12, chaintest.Config{}, func(c *provider.Config) { c.AllowPrivate = true })
	t.Run("a longer term", n.testLongerTerm)
	t.Run("versions of a folder", n.testVersions)
	t.Run("a name that moves meanwhile", n.testNameRace)
	t.Run("a v1 CID that two files have", n.testTwoTrees)
}

func (n *network) testLongerTerm(t *testing.T) {
	c, data := n.client(t, patient), content(t, 100)
	first := n.put(t, data).Deal
	put := func(limit *sdk.Coin) (*client.Stored, error) {
		return c.Put(t.Context(), n.owner, bytes.NewReader(data), 100, client.PutOptions{Term: month, MaxPrice: limit})
	}
	quote, err := c.Quote(t.Context(), 100, month)
	require.NoError(t, err)
	epochs := quote.Epochs - first.TermEpochs
	lacking := types.Coin(first.Cost(epochs))
	_, err = put(new(lacking.SubAmount(math.OneInt())))
	require.ErrorIs(t, err, types.ErrPriceTooHigh)

	var group errgroup.Group
	for range 3 {
		group.Go(func() error {
			stored, err := put(&lacking)
			if err == nil && time.Until(stored.Deal.Expires) < month {
				err = errors.New("it is short")
			}
			return err
		})
	}
	require.NoError(t, group.Wait())
	require.Equal(t, first.EndEpoch+types.Epoch(epochs), n.dealsOf(t, data)[0].EndEpoch, "it is extended once")
	require.Zero(t, n.put(t, data).Extended, "a shorter term changes nothing")
}

func (n *network) testVersions(t *testing.T) {
	c, ctx, dir, owner := n.client(t, patient), t.Context(), t.TempDir(), n.owner.Address()
	write := func(name string, data []byte) {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	put := func(options client.PutOptions) (client.Ref, []*client.Stored) {
		tree, err := folder.Scan(ctx, dir, nil)
		require.NoError(t, err)
		plan, err := c.PlanFolder(ctx, owner, tree, options)
		require.NoError(t, err)
		stored, err := c.PutFolder(ctx, n.owner, plan, options)
		require.NoError(t, err)
		for _, s := range stored {
			require.GreaterOrEqual(t, time.Until(s.Deal.Expires), options.Term*99/100)
		}
		return client.Ref{CID: plan.CID.Name()}, stored
	}
	ids := func(deals []client.Deal) (ids []types.DealID) {
		for _, d := range deals {
			ids = append(ids, d.Id)
		}
		return ids
	}
	write("large", sparse(t, folder.LargeFileBytes+1))
	write("middling", sparse(t, 3<<20))
	write("small", content(t, 10))
	v1, first := put(client.PutOptions{Term: time.Hour, Name: "Site", Renew: true})
	large, home := first[0].Deal.Id, first[1].Deal.Id

	write("small", content(t, 11))
	v2, second := put(client.PutOptions{Term: month, Name: "site"})
	require.Len(t, second, 3)
	for _, s := range second {
		require.True(t, s.Deal.Renews() && s.Created == (s.Deal.Id > home))
	}
	same, again := put(client.PutOptions{Term: month, Name: "site"})
	require.Equal(t, v2, same)
	require.False(t, again[2].Created)

	write("small", content(t, 12))
	v3, third := put(client.PutOptions{Term: month, Name: "site"})
	require.Equal(t, []types.DealID{second[2].Deal.Id}, third[2].Retired)

	// Reading through the name asks no provider where anything is.
	n.during(t, func(c call) {
		if c.isLookUp() {
			c.drop()
		}
		c.pass()
	})
	ref, err := client.ParseRef(owner + "/SITE/small")
	require.NoError(t, err)
	ref, err = c.Resolve(ctx, ref)
	require.NoError(t, err)
	require.NoError(t, c.FindFile(ctx, ref, func(found *client.Copy) error {
		require.Equal(t, cidOf(t, content(t, 12)), found.CID())
		return nil
	}))

	site := client.Ref{CID: v3.CID, Owner: owner, Label: "site"}
	for _, want := range []struct {
		ref           client.Ref
		change        client.Change
		deals, spared []types.DealID
	}{
		{v3, client.Keeping, []types.DealID{large, home, third[2].Deal.Id}, nil},
		{site, client.StoppingRenewal, []types.DealID{large, home, third[2].Deal.Id}, nil},
		{site, client.Cancelling, []types.DealID{large, home, third[2].Deal.Id}, nil},
		{v3, client.Cancelling, nil, []types.DealID{large, home, third[2].Deal.Id}},
		{v2, client.Cancelling, []types.DealID{second[2].Deal.Id}, []types.DealID{large, home}},
		{v1, client.Cancelling, nil, []types.DealID{large, home}},
		{v1, client.StoppingRenewal, nil, []types.DealID{large, home}},
	} {
		deals, spared, err := c.DealsToChange(ctx, owner, want.ref, want.change)
		require.NoError(t, err)
		require.Equal(t, [][]types.DealID{want.deals, want.spared}, [][]types.DealID{ids(deals), ids(spared)})
	}
	n.heal()
	_, _, err = c.DealsToChange(ctx, owner, client.Ref{CID: cidOf(t, content(t, 12)).Name()}, client.Cancelling)
	require.ErrorContains(t, err, "shares deal")
}

func (n *network) testNameRace(t *testing.T) {
	c, ctx, rival, data := n.client(t, patient), t.Context(), cidOf(t, content(t, 1)), content(t, 2)
	var moved sync.Once
	_, err := c.Put(ctx, n.owner, bytes.NewReader(data), 2, client.PutOptions{Term: time.Hour, Name: "raced", Progress: func(client.Stage, uint64) {
		moved.Do(func() {
			require.NoError(t, c.SetName(ctx, n.owner, types.Name{Owner: n.owner.Address(), Label: "raced"}, rival))
		})
	}})
	require.ErrorIs(t, err, types.ErrNameChanged)
	require.NoError(t, c.Rename(ctx, n.owner, "raced", "kept"))
	name, err := c.Name(ctx, n.owner.Address(), "kept")
	require.NoError(t, err)
	require.Equal(t, rival.String(), name.Cid)
	require.ErrorIs(t, c.RemoveName(ctx, n.owner, "raced"), client.ErrNotFound)
	require.NoError(t, c.RemoveName(ctx, n.owner, "kept"))
}

// The four top nodes of a file's tree are themselves a file of 127 bytes, with the same root.
func (n *network) testTwoTrees(t *testing.T) {
	c, ctx, dir, file := n.client(t, patient), t.Context(), t.TempDir(), content(t, 4*127)
	var nodes []byte
	for part := range slices.Chunk(file, 127) {
		root := cidOf(t, part).Root
		nodes = append(nodes, root[:]...)
	}
	impostor := make([]byte, 127)
	require.NoError(t, fr32.Unpack(impostor, nodes))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "file"), file, 0o600))
	tree, err := folder.Scan(ctx, dir, nil)
	require.NoError(t, err)
	plan, err := tree.Plan(folder.Extended)
	require.NoError(t, err)
	_, err = c.PutFolder(ctx, n.owner, plan, client.PutOptions{Term: time.Hour})
	require.NoError(t, err)
	n.put(t, impostor)

	require.ErrorIs(t, c.Get(ctx, v1Of(t, file), io.Discard), client.ErrAmbiguous)
	for _, want := range [][]byte{file, impostor} {
		name, err := v1Of(t, file).WithSize(uint64(len(want)))
		require.NoError(t, err)
		n.requireGet(t, name, want)
	}
}
