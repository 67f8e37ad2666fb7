package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type options = client.PutOptions

// TestPins gives each part an owner of its own.
func TestPins(t *testing.T) {
	parts := map[string]func(*owner){
		"a file that a folder drops goes on renewing": fileOutlastsFolders,
		"one of two names is cancelled":               cancelOneOfTwoNames,
		"renewal follows a name back":                 rollBack,
		"a killed put is run again":                   killAndRepeat,
		"a file is dropped while a folder uploads":    dropDuringUpload,
		"a deal is cancelled before a put holds it":   cancelBeforeHold,
		"a put loses the race for its name":           loseRace,
		"files fail while a folder uploads":           skipFailingFiles,
		"versions of a private folder":                privateVersions,
		"a private version whose put was killed":      killedPrivateVersion,
		"a file that providers do not list":           unlistedFile,
		"a folder's file is stored again elsewhere":   partStoredAgain,
		"a plain put":                                  plainPut,
		"pins that the chain has inferred":             inferredPins,
		"a folder without a record":                    unrecordedFolder,
		"a chain without pins stops nothing by itself": chainWithoutPins,
	}
	config := chaintest.Config{Accounts: len(parts), BlockTime: 50 * time.Millisecond}
	n := newNetwork(t, 12, config, func(c *provider.Config) { c.AllowPrivate = true })
	accounts := n.Accounts
	for name, part := range parts {
		account := accounts[0]
		accounts = accounts[1:]
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			part(&owner{t: t, chain: n.Chain, account: account})
		})
	}
}

// loneFile gets a deal of its own in a folder with nothing else to store.
func loneFile(t *testing.T) []byte { return sparse(t, 2*mdu.UserBytes) }

// around returns a folder that shares the deal of a lone file with any other of its kind.
func around(t *testing.T, lone []byte, mark string) *thing {
	return newFolder(t, map[string][]byte{"lone": lone, mark: {}})
}

// twoVersions differ in a small file. Under one name, the second rests on the first's deal for the other.
func twoVersions(t *testing.T) (first, second *thing) {
	film := sparse(t, 3<<20)
	return newFolder(t, map[string][]byte{"film": film, "note": content(t, 10)}),
		newFolder(t, map[string][]byte{"film": film, "note": content(t, 11)})
}

func needsOf(versions []*version) (cids []string) {
	for _, v := range versions {
		cids = append(cids, v.needs...)
	}
	return slices.Compact(slices.Sorted(slices.Values(cids)))
}

func (o *owner) cidsWhere(is func(*types.Deal) bool) (cids []string) {
	for _, d := range o.inventory().Deals {
		if is(&d.Deal) {
			cids = append(cids, d.Cid)
		}
	}
	return slices.Sorted(slices.Values(cids))
}

// requireRenewing checks that those versions renew, and nothing else.
func (o *owner) requireRenewing(versions ...*version) {
	o.t.Helper()
	require.Equal(o.t, needsOf(versions), o.cidsWhere((*types.Deal).Renews))
}

// requireStored checks that those versions have live deals, and nothing else.
func (o *owner) requireStored(versions ...*version) {
	o.t.Helper()
	require.Equal(o.t, needsOf(versions), o.cidsWhere(func(d *types.Deal) bool { return d.Status.Live() }))
}

func (o *owner) keepersOf(id types.DealID) (keepers []string) {
	for _, pin := range o.inventory().PinsOn(id) {
		keepers = append(keepers, pin.String())
	}
	return keepers
}

func fileOutlastsFolders(o *owner) {
	t, data := o.t, loneFile(o.t)
	file := o.put(newFile(data), options{Term: month, Renew: true})
	with := o.put(around(t, data, "a"), options{Name: "site", Renew: true})
	require.Equal(t, file.needs[0], with.needs[0], "they share a deal")
	id := file.stored[0].Deal.Id
	require.ElementsMatch(t, []string{"the put of " + file.String(), "the name site"}, o.keepersOf(id))
	without := o.put(newFolder(t, map[string][]byte{"a": {}}), options{Name: "site"})
	o.requireRenewing(file, without)
	require.Equal(t, []types.DealID{with.stored[1].Deal.Id}, without.stored[0].Retired)

	// Nor does it need to renew to outlast a folder that is cancelled.
	o.must(setRenewal(file.String(), 0), cancelDeal(with.String()))
	brief := o.put(around(t, data, "b"), options{})
	plan, err := o.client().PlanCancel(t.Context(), o.account.Address, client.Ref{CID: brief.cid.Name()})
	require.NoError(t, err)
	require.Equal(t, fmt.Sprint(id), client.ListDeals(plan.Spared))
	o.must(cancelDeal(brief.String()))
	require.ErrorIs(t, o.try(cancelDeal(brief.String())), client.ErrKept, "repeating it is harmless")
	o.requireStored(file, without)
	require.Greater(t, time.Until(o.inventory().Deal(id).Expires), month*99/100)
	o.requireRead(file.String(), file.thing)
}

// The folder's record still lists the deal that has ended.
func partStoredAgain(o *owner) {
	t, data := o.t, loneFile(o.t)
	folder := o.put(around(t, data, "a"), options{})
	_, err := o.chain.Signer(o.account).Send(t.Context(),
		&types.MsgCancelDeal{Owner: o.account.Address, DealId: folder.stored[0].Deal.Id})
	require.NoError(t, err)
	file := o.put(newFile(data), options{})
	o.must(nameSet("site", folder.String()))
	ref := client.Ref{CID: folder.cid.Name()}
	deals, _, err := o.client().DealsToChange(t.Context(), o.account.Address, ref, client.Keeping)
	require.NoError(t, err)
	require.Equal(t, client.ListDeals([]client.Deal{folder.stored[1].Deal, file.stored[0].Deal}), client.ListDeals(deals))
}

func cancelOneOfTwoNames(o *owner) {
	t := o.t
	file := o.put(newFile(content(t, 100)), options{Name: "one", Renew: true})
	o.must(nameSet("two", "one"))
	for _, byCID := range []command{cancelDeal(file.String()), setRenewal(file.String(), 0)} {
		err := o.try(byCID)
		require.ErrorIs(t, err, client.ErrKept)
		require.ErrorContains(t, err, "one, two")
	}
	o.must(cancelDeal("one"))
	o.requireRenewing(file)
	o.requireRead(file.String(), file.thing)

	o.must(nameMv("two", "three"), nameRm("three", true))
	o.requireRenewing(file)
	o.must(nameSet("four", file.String()), cancelDeal(file.String()))
	o.requireRenewing(file)
	o.must(nameRm("four", false))
	o.requireRenewing()
	o.requireStored(file)
	o.must(setRenewal(file.String(), 5), nameSet("five", file.String()), setRenewal(file.String(), 0))
	o.must(func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		return c.RemoveName(ctx, signer, "five")
	})
	o.requireRenewing(file)
	o.must(cancelDeal(file.String()))
	o.requireStored()
}

func rollBack(o *owner) {
	t := o.t
	one, two := twoVersions(t)
	first := o.put(one, options{Name: "site", Renew: true})
	second := o.put(two, options{Name: "site"})
	require.Len(t, second.needs, 2)
	o.requireRenewing(second)
	o.must(nameSet("site", first.String()))
	o.requireRenewing(first)
	o.must(nameSet("site", second.String()))
	o.requireRenewing(second)

	// A file in a folder needs only the deal that has it.
	o.must(nameSet("note", "site/note"), cancelDeal("site"))
	note := &version{needs: second.needs[1:]}
	o.requireRenewing(note)
	o.requireStored(note)
	require.ErrorIs(t, o.try(nameSet("site", second.String())), client.ErrNotFound, "it lacks the film")
	require.ErrorIs(t, o.try(setRenewal(second.String(), 5)), client.ErrNotFound)
}

func killAndRepeat(o *owner) {
	t := o.t
	old := o.put(newFile(content(t, 100)), options{Name: "site", Renew: true})
	abandoned, next := &version{}, &version{}
	killed, _ := o.run(put(newFile(content(t, 101)), options{Name: "site"}, abandoned), interference{killAfter: 1})
	require.True(t, killed)
	o.requireRenewing(old)
	require.Equal(t, []string{"an unfinished put under site"}, o.keepersOf(o.inventory().Deals[1].Id))

	// The transactions create the deal, commit it, and move the name.
	again := put(newFile(content(t, 102)), options{Name: "site"}, next)
	killed, _ = o.run(again, interference{killAfter: 3})
	require.True(t, killed)
	require.Equal(t, next.String(), o.inventory().Names[0].Cid)
	o.must(again)
	o.requireRenewing(next)
	require.Len(t, o.inventory().Pins, 1)

	o.must(cancelDeal(abandoned.String()))
	killed, _ = o.run(put(abandoned.thing, options{Name: "site"}, nil), interference{killAfter: 1})
	require.True(t, killed)
	o.must(change("site", (*client.Client).PlanCancelUnfinished))
	o.requireStored(old, next)
}

func dropDuringUpload(o *owner) {
	t, data := o.t, loneFile(o.t)
	o.put(around(t, data, "a"), options{Name: "one", Renew: true})
	uploading, dropped := &version{}, &version{}
	require.NoError(t, o.meanwhile(put(around(t, data, "b"), options{Name: "two", Renew: true}, uploading),
		"MsgCommitMDU", put(newFolder(t, map[string][]byte{"a": {}}), options{Name: "one"}, dropped)))
	o.requireRenewing(uploading, dropped)

	// A cancel comes too late to take a deal that a put holds.
	last := &version{}
	require.NoError(t, o.meanwhile(put(around(t, data, "c"), options{Renew: true}, last),
		"MsgCreateDeal", cancelDeal("two")))
	o.requireRenewing(last, dropped)
	require.False(t, last.stored[0].Created)
}

func cancelBeforeHold(o *owner) {
	t := o.t
	file, again := o.put(newFile(content(t, 100)), options{}), &version{}
	require.NoError(t, o.meanwhile(put(file.thing, options{Name: "file"}, again),
		"MsgPinDeals", cancelDeal(file.String())))
	require.True(t, again.stored[0].Created)

	one, two := twoVersions(t)
	o.put(one, options{Name: "site", Renew: true})
	second := &version{}
	require.NoError(t, o.meanwhile(put(two, options{Name: "site"}, second), "MsgPinDeals", cancelDeal("site")))
	require.Empty(t, second.plan.Kept, "it has been planned afresh")
	o.requireStored(file, second)
	o.requireRenewing()
	o.requireRead(second.String(), two)
}

func loseRace(o *owner) {
	t := o.t
	loser, winner := &version{}, &version{}
	losing := put(newFolder(t, map[string][]byte{"a": content(t, 100)}), options{Name: "site", Renew: true}, loser)
	err := o.meanwhile(losing, "MsgSetName", put(newFile(content(t, 101)), options{Name: "site"}, winner))
	require.ErrorIs(t, err, types.ErrNameChanged)
	require.ErrorContains(t, err, loser.String())
	o.requireRenewing()
	require.Len(t, o.inventory().Folders, 1)

	// A rival that wants the same does not take the renewal away.
	require.NoError(t, o.meanwhile(losing, "MsgSetName", nameSet("site", loser.String())))
	o.requireRenewing(loser)
}

func plainPut(o *owner) {
	t, file, v := o.t, newFile(content(o.t, 100)), &version{}
	require.Len(t, o.transactions(put(file, options{}, v)), 2, "it creates the deal and commits it")
	require.Empty(t, o.transactions(put(file, options{}, nil)))
	deal := v.stored[0].Deal
	tooLow := types.Coin(deal.Cost(deal.TermEpochs).Sub(math.OneInt()))
	require.ErrorIs(t, o.try(put(file, options{Renew: true, MaxPrice: &tooLow}, nil)), types.ErrPriceTooHigh)
	o.requireRenewing()
	require.Len(t, o.transactions(put(file, options{Renew: true}, nil)), 1)
	require.Empty(t, o.transactions(put(file, options{Renew: true}, nil)))
	require.Empty(t, o.transactions(put(file, options{}, nil)))
	o.requireRenewing(v)

	// The limit holds for a renewal that a name hands on, too.
	o.must(nameSet("file", v.String()), setRenewal("file", 10*deal.TermEpochs))
	limit := types.Coin(deal.Cost(2 * deal.TermEpochs))
	next := put(newFile(content(t, 101)), options{Name: "file", MaxPrice: &limit}, nil)
	require.ErrorIs(t, o.try(next), types.ErrPriceTooHigh)
	o.requireRenewing(v)

	unpin := func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		return c.Unpin(ctx, signer, types.PinRef{Cid: v.String()}, true)
	}
	o.must(unpin, unpin, func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		_, err := c.Keep(ctx, signer, deal, options{Term: time.Hour, Renew: true})
		return err
	}, cancelDeal("file"))
	o.requireRenewing(v)
}

// earlier is the owner with a program that knows of no pins.
func (o *owner) earlier() *owner {
	earlier := *o
	earlier.oldChain = true
	return &earlier
}

func inferredPins(o *owner) {
	t := o.t
	named := func(size int, label string) *version {
		return o.earlier().put(newFile(content(t, size)), options{Name: label, Renew: true})
	}
	moved, removed, replaced := named(100, "moved"), named(101, "removed"), named(102, "replaced")
	fresh := o.put(newFile(content(t, 103)), options{Name: "replaced"})
	require.Equal(t, []types.DealID{replaced.stored[0].Deal.Id}, fresh.stored[0].Retired)
	o.must(nameSet("moved", fresh.String()), nameSet("removed", removed.String()))
	o.must(func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		change, err := c.DropName(ctx, signer, "removed", false)
		require.True(t, change.Kept)
		return err
	})
	o.requireRenewing(moved, removed, fresh)
}

func unrecordedFolder(o *owner) {
	t := o.t
	// The film is in a deal apart from the manifest's, which is an aggregate.
	one, two := twoVersions(t)
	base, err := one.tree.Plan(folder.Extended)
	require.NoError(t, err)
	usable := func(piece.CID) bool { return true }
	earlier := &folder.Base{Manifest: base.Manifest, Home: base.Home().CID, Usable: usable}
	plan, err := two.tree.PlanOn(folder.Extended, earlier)
	require.NoError(t, err)
	var parts []*version
	for _, deal := range slices.Concat(base.Deals, plan.Deals) {
		data, err := io.ReadAll(deal.Reader())
		require.NoError(t, err)
		terms := options{Renew: true}
		if deal.Aggregate != nil {
			terms.Layout = deal.Aggregate.Layout()
		}
		parts = append(parts, o.earlier().put(newFile(data), terms))
	}
	require.Len(t, parts, 2)
	cid := plan.CID.String()
	o.must(nameSet("old", cid), cancelDeal("old"), nameRm("old", false))
	o.requireRenewing(parts...)

	// Any deal but the manifest's may be there for another reason.
	o.must(setRenewal(cid, 0))
	o.requireRenewing(parts[0])
	left, err := o.client().PlanCancel(t.Context(), o.account.Address, client.Ref{CID: plan.CID.Name()})
	require.NoError(t, err)
	require.Equal(t, fmt.Sprint(parts[0].stored[0].Deal.Id), client.ListDeals(left.Spared))
	o.must(cancelDeal(cid))
	o.requireStored(parts[0])
}

func chainWithoutPins(o *owner) {
	t := o.t
	o = o.earlier()
	one, two := twoVersions(t)
	first, second, file := &version{}, &version{}, &version{}
	var sent []byte
	for _, do := range []command{
		put(one, options{Name: "site", Renew: true}, first), put(two, options{Name: "site"}, second),
		put(newFile(content(t, 100)), options{}, file), nameMv("site", "www"), nameSet("film", "www/film"),
		setRenewal("www", 7), nameRm("film", false),
	} {
		sent = append(sent, bytes.Join(o.transactions(do), nil)...)
	}
	require.NotRegexp(t, `Msg\w*(Pin|pin|Rename|Cancel)`, string(sent))
	o.requireRenewing(first, second)
	for _, do := range []command{cancelDeal("www"), setRenewal("www", 0), cancelDeal(file.String())} {
		require.ErrorIs(t, o.try(do), client.ErrNoPins)
	}
	o.must(nameSet("www", file.String()))
	require.Subset(t, o.cidsWhere((*types.Deal).Renews), file.needs)
	o.requireStored(first, second, file)
}

// The deals stay pending, as nothing here needs their data.
func TestPinOfManyDeals(t *testing.T) {
	t.Parallel()
	// A node estimates gas only between blocks, and these transactions are as large as any. So it gets a real pause.
	config := chaintest.Config{Capacity: 1 << 40, BlockTime: time.Second}
	for i := range 12 {
		config.Providers = append(config.Providers, fmt.Sprint("http://127.0.0.1:", i+1))
	}
	c := chaintest.Start(t, config)
	o := &owner{t: t, chain: c, account: c.Accounts[0]}
	whole := cidOf(t, content(t, 0)).String()
	var orders []sdk.Msg
	for i := range types.MaxDealsPerPinMessage + 40 {
		orders = append(orders, &types.MsgCreateDeal{
			Owner: o.account.Address, Cid: cidOf(t, content(t, i+1)).String(), Epochs: 100,
			MaxPrice: types.Coin(math.NewInt(1e9)), Pin: &types.PinRef{Label: "large", Cid: whole},
		})
	}
	for batch := range slices.Chunk(orders, client.BatchMessages) {
		_, err := c.Signer(o.account).Send(t.Context(), batch...)
		require.NoError(t, err)
	}
	deals := o.inventory().Deals
	settle := func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		return c.Settle(ctx, signer, types.Name{Owner: signer.Address(), Label: "large"}, whole, deals, 5)
	}
	// The pin is removed after the first deals have been listed.
	unpin := func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		return c.Unpin(ctx, signer, types.PinRef{Label: "large", Cid: whole}, false)
	}
	require.NoError(t, o.meanwhile(settle, "MsgSetName", unpin))
	require.Len(t, o.cidsWhere((*types.Deal).Renews), len(deals))
	require.Len(t, o.inventory().Pins[0].Held, len(deals))
}
