package keeper_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cosmos/cosmos-sdk/types/query"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// content is the CID of something that rests on deals.
func content(number uint64) string { return zeros(100 + number).cid.String() }

// storePinned makes an active deal on which only that pin rests.
func (n *network) storePinned(mdus uint64, ref types.PinRef) types.DealID {
	order := n.creation(zeros(mdus), 20)
	order.Pin = &ref
	return n.storeAs(order.Owner, zeros(mdus), order)
}

func (n *network) pin(ref types.PinRef, ids ...types.DealID) {
	for batch := range slices.Chunk(ids, types.MaxDealsPerPinMessage) {
		n.mustSend(&types.MsgPinDeals{Owner: n.owner.String(), Pin: ref, DealIds: batch})
	}
}

// naming is the message that moves one of the owner's names from where it is now.
func (n *network) naming(label, cid string, move *types.PinMove) *types.MsgSetName {
	found, _ := n.queries().Name(n.Context(), &types.QueryNameRequest{Owner: n.owner.String(), Label: label})
	name := found.GetName()
	return &types.MsgSetName{Owner: n.owner.String(), Label: label, Cid: cid, PreviousSequence: name.Sequence, PreviousCid: name.Cid, Pin: move}
}

func (n *network) pinOf(ref types.PinRef) types.Pin {
	return must(n.queries().Pin(n.Context(), &types.QueryPinRequest{Owner: n.owner.String(), Label: ref.Label, Cid: ref.Cid})).Pin.Pin
}

// keptBy lists the pins on a deal as LABEL:EPOCHS.
func (n *network) keptBy(id types.DealID) (pins []string) {
	for _, listing := range must(n.queries().DealPins(n.Context(), &types.QueryDealPinsRequest{DealId: uint64(id)})).Pins {
		pins = append(pins, fmt.Sprint(listing.Pin.Label, ":", listing.Deals[0].RenewalEpochs))
	}
	slices.Sort(pins)
	return pins
}

func (n *network) requireRenewals(ids []types.DealID, epochs ...uint64) {
	n.t.Helper()
	var got []uint64
	for _, id := range ids {
		got = append(got, n.deal(id).Renewal.GetEpochs())
	}
	require.Equal(n.t, epochs, got)
	n.audit()
}

func TestDealIsKeptWhileAnyPinRestsOnIt(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner, alone, folder := n.owner.String(), types.PinRef{Cid: zeros(1).cid.String()}, types.PinRef{Cid: content(1)}
	ids := []types.DealID{n.storePinned(1, alone), n.storePinned(2, folder)}
	n.pin(folder, ids...)
	n.mustSend(&types.MsgRenewPin{Owner: owner, Pin: alone, Epochs: 10})
	n.mustSend(&types.MsgRenewPin{Owner: owner, Pin: folder, Epochs: 30})
	n.requireRenewals(ids, 30, 30)
	n.requireRoundTrip()
	n.mustSend(&types.MsgRenewPin{Owner: owner, Pin: folder})
	n.requireRenewals(ids, 10, 0)

	guarded := new(n.pinOf(folder)).Ref()
	for range 2 {
		n.mustSend(&types.MsgUnpin{Owner: owner, Pin: folder, Cancel: true})
	}
	require.Equal(t, []types.DealStatus{types.DealActive, types.DealCancelled}, []types.DealStatus{n.deal(ids[0]).Status, n.deal(ids[1]).Status})
	n.pin(folder, ids[0])
	n.refuse(&types.MsgPinDeals{Owner: owner, Pin: guarded, DealIds: ids[:1]}, types.ErrPinNotFound, "has been removed")
	n.refuse(&types.MsgPinDeals{Owner: owner, Pin: folder, DealIds: ids}, types.ErrDealStatus, "cancelled")
	n.refuse(&types.MsgPinDeals{Owner: n.user.String(), Pin: folder, DealIds: ids[:1]}, types.ErrUnauthorized, "belongs to")
	n.refuse(&types.MsgPinDeals{Owner: owner, Pin: folder, DealIds: make([]types.DealID, 257)}, types.ErrInvalid, "from 1 to 256")
	n.refuse(&types.MsgRenewPin{Owner: n.user.String(), Pin: alone}, types.ErrPinNotFound, "has none")
	n.refuse(&types.MsgRenewPin{Owner: owner, Pin: alone, Epochs: 1 << 40}, types.ErrInvalid, "at most")
	n.mustSend(&types.MsgUnpin{Owner: n.user.String(), Pin: alone, Cancel: true})
	n.requireRenewals(ids[:1], 10)

	n.mustSend(&types.MsgUnpin{Owner: owner, Pin: alone})
	n.requireRenewals(ids[:1], 0)
	n.trust(23)
	require.Empty(t, n.export().Pins, "a pin goes with its last deal")
}

func TestRenewalFollowsAName(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner, v1, v2 := n.owner.String(), types.PinRef{Label: "www", Cid: content(1)}, types.PinRef{Label: "www", Cid: content(2)}
	shared, old := n.storePinned(1, v1), n.storePinned(2, v1)
	n.mustSend(n.naming("www", v1.Cid, &types.PinMove{RenewalEpochs: 10}))
	ids := []types.DealID{shared, old, n.storePinned(3, v2), n.storePinned(4, types.PinRef{Label: "www", Cid: content(3)})}
	n.pin(v2, shared)
	n.requireRenewals(ids, 10, 10, 0, 0)

	n.refuse(n.naming("www", v2.Cid, &types.PinMove{Id: 99}), types.ErrPinNotFound, "removed")
	n.mustSend(n.naming("www", v2.Cid, &types.PinMove{}))
	n.requireRenewals(ids, 10, 0, 10, 0)
	require.Len(t, n.export().Pins, 1, "the unfinished version is tidied up")
	n.mustSend(n.naming("www", v2.Cid, &types.PinMove{}))
	require.EqualValues(t, 2, n.export().Names[0].Sequence)

	// By way of somebody else's data, and back to the first version.
	n.mustSend(n.naming("www", content(9), &types.PinMove{}))
	n.requireRenewals(ids, 0, 0, 0, 0)
	n.pin(v1, shared, old)
	n.mustSend(n.naming("www", v1.Cid, &types.PinMove{}))
	n.requireRenewals(ids, 10, 10, 0, 0)

	n.mustSend(n.naming("taken", content(9), &types.PinMove{}))
	n.refuse(&types.MsgRenameName{Owner: owner, Label: "www", NewLabel: "taken"}, types.ErrNameChanged, "taken is now")
	n.refuse(&types.MsgRenameName{Owner: owner, Label: "none", NewLabel: "site"}, types.ErrNameChanged, "no name")
	n.mustSend(&types.MsgRenameName{Owner: owner, Label: "www", NewLabel: "Site"})
	require.Equal(t, []string{"site:10"}, n.keptBy(old))
	n.requireRoundTrip()

	n.pin(types.PinRef{Label: "site", Cid: v2.Cid}, shared, ids[2])
	n.mustSend(n.naming("site", v2.Cid, &types.PinMove{KeepPrevious: true}))
	n.requireRenewals(ids, 10, 10, 10, 0)
	n.mustSend(n.naming("site", "", &types.PinMove{}))
	n.requireRenewals(ids, 10, 10, 0, 0)
	require.Equal(t, []string{":10"}, n.keptBy(shared))
}

func TestUnfinishedVersionsAreBoundedAndNeverDisplaceTheName(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.storePinned(1, types.PinRef{Label: "www", Cid: content(0)})
	n.mustSend(n.naming("www", content(0), &types.PinMove{RenewalEpochs: 10}))
	for i := range uint64(2 * types.MaxPinsPerLabel) {
		n.pin(types.PinRef{Label: "www", Cid: content(1 + i)}, id)
	}
	require.Len(t, n.keptBy(id), types.MaxPinsPerLabel)
	n.requireRenewals([]types.DealID{id}, 10)
}

func TestLargeFolderMovesInBoundedStepsAndIsHeldFirst(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	const deals, dropped = 640, 40
	n := newNetwork(t, 12, nil)
	owner, v1, v2 := n.owner.String(), types.PinRef{Label: "www", Cid: content(1)}, types.PinRef{Label: "www", Cid: content(2)}
	n.storePinned(1, v1)
	n.multiply(deals)
	var ids []types.DealID
	for i := range deals {
		ids = append(ids, types.DealID(i+1))
	}
	renewing := func() int { return int(n.renewals().PerEpoch.Amount.Int64() / 12) }
	n.pin(v1, ids...)
	n.mustSend(n.naming("www", v1.Cid, &types.PinMove{RenewalEpochs: 10}))
	require.Equal(t, 256, renewing())
	n.mustSend(&types.MsgRenewPin{Owner: owner, Pin: types.PinRef{Label: "www"}, Epochs: 10})
	require.Equal(t, 512, renewing())
	n.NextBlock()
	require.Equal(t, deals, renewing())
	first := &types.QueryPinnedDealsRequest{PinId: 1, Pagination: &query.PageRequest{Limit: 1, CountTotal: true}}
	require.EqualValues(t, deals, must(n.queries().PinnedDeals(n.Context(), first)).Pagination.Total)

	n.pin(v2, ids[dropped:]...)
	n.mustSend(n.naming("www", v2.Cid, &types.PinMove{}))
	require.Equal(t, deals, renewing())
	n.requireRoundTrip()
	blocks := 0
	for ; len(must(n.queries().Pins(n.Context(), &types.QueryPinsRequest{Owner: owner})).Pins) > 1; blocks++ {
		n.NextBlock()
		require.GreaterOrEqual(t, renewing(), deals-dropped)
	}
	require.Equal(t, []int{4, deals - dropped}, []int{blocks, renewing()})

	// What another pin takes up before its turn is spared, and other owners do not wait.
	n.mustSend(&types.MsgUnpin{Owner: owner, Pin: v2, Cancel: true})
	n.pin(v1, ids[dropped+40])
	require.Equal(t, 32, n.count(types.DealCancelled))
	n.NextBlock()
	require.Equal(t, 63, n.count(types.DealCancelled))
	require.Equal(t, types.DealActive, n.deal(ids[dropped+40]).Status)
	n.audit()
}

func TestMessagesOnADealsNumberOverruleItsPins(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner, v1 := n.owner.String(), types.PinRef{Label: "www", Cid: content(1)}
	ids := []types.DealID{n.storePinned(1, v1), n.storePinned(2, v1)}
	n.mustSend(n.naming("www", v1.Cid, &types.PinMove{RenewalEpochs: 10}))
	n.mustSend(&types.MsgSetRenewal{Owner: owner, DealId: ids[0], Epochs: 5})
	n.mustSend(&types.MsgSetRenewal{Owner: owner, DealId: ids[1]})
	n.requireRenewals(ids, 5, 0)
	n.mustSend(&types.MsgRenewPin{Owner: owner, Pin: v1, Epochs: 10})
	n.requireRenewals(ids, 10, 10)
	n.mustSend(n.naming("www", "", &types.PinMove{}))
	n.requireRenewals(ids, 5, 0)

	n.mustSend(&types.MsgCancelDeal{Owner: owner, DealId: ids[0]})
	again := n.storePinned(1, types.PinRef{Cid: zeros(1).cid.String()})
	n.requireRenewals([]types.DealID{again}, 0)
}

// The messages are those of a program for format 2, which names no pins.
func TestPinsAreInferredForOlderPrograms(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner := n.owner.String()
	file, home := n.renewing(zeros(1), 10), n.renewing(zeros(2), 10)
	n.mustSend(&types.MsgRecordFolder{Owner: owner, DealId: home, Cid: content(1), Parts: []types.DealID{file}})
	n.mustSend(n.naming("www", content(1), nil))
	require.Equal(t, [][]string{{":10", "www:10"}, {"www:10"}}, [][]string{n.keptBy(file), n.keptBy(home)})

	// It renames by removing and setting.
	n.mustSend(n.naming("www", "", nil))
	require.Equal(t, []string{":10"}, n.keptBy(home))
	n.mustSend(n.naming("site", content(1), nil))
	n.mustSend(n.naming("second", content(1), nil))
	require.Equal(t, []string{"second:10", "site:10"}, n.keptBy(home))

	// Renewal follows the name, and nothing stops that did not before.
	next := n.store(zeros(3), 10)
	n.mustSend(n.naming("site", zeros(3).cid.String(), nil))
	n.mustSend(n.naming("second", zeros(3).cid.String(), nil))
	n.requireRenewals([]types.DealID{file, home, next}, 10, 10, 10)
	n.requireRoundTrip()
}

func TestPinOfAnExpiredFolderLetsGoOfItsOtherDeals(t *testing.T) {
	n := newNetwork(t, 12, nil)
	folder := types.PinRef{Cid: content(1)}
	file, order := n.store(zeros(1), 20), n.creation(zeros(2), 1)
	order.Pin = &folder
	home := n.storeAs(order.Owner, zeros(2), order)
	n.pin(folder, file)
	n.mustSend(&types.MsgRecordFolder{Owner: order.Owner, DealId: home, Cid: folder.Cid, Parts: []types.DealID{file}, Pinned: true})
	require.Len(t, n.keptBy(file), 2)
	n.trust(5)
	require.Len(t, n.keptBy(file), 1)
}

func TestGenesisWithWrongPinsOrTopUpsIsRefused(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.renewing(zeros(1), 10)
	n.mustSend(&types.MsgTopUpDeal{Sender: n.user.String(), DealId: id, Amount: unil(24)})
	for name, tamper := range map[string]func(*types.GenesisState){
		"format":        func(g *types.GenesisState) { g.Version = 2 },
		"last id":       func(g *types.GenesisState) { g.LastPinId = 0 },
		"repeated":      func(g *types.GenesisState) { g.Pins = append(g.Pins, g.Pins[0]) },
		"owner":         func(g *types.GenesisState) { g.Pins[0].Owner = n.user.String() },
		"label":         func(g *types.GenesisState) { g.Pins[0].Label = "WWW" },
		"CID":           func(g *types.GenesisState) { g.Pins[0].Cid = "x" },
		"state":         func(g *types.GenesisState) { g.Pins[0].State = 9 },
		"cursor":        func(g *types.GenesisState) { g.Pins[0].NextDealId = 1 },
		"epochs":        func(g *types.GenesisState) { g.Pins[0].RenewalEpochs = 1 << 40 },
		"deals":         func(g *types.GenesisState) { g.Pins[0].Deals++ },
		"renewed deals": func(g *types.GenesisState) { g.Pins[0].RenewedDeals-- },
		"link's pin":    func(g *types.GenesisState) { g.PinnedDeals[0].PinId++ },
		"link's deal":   func(g *types.GenesisState) { g.PinnedDeals[0].DealId++ },
		"link's epochs": func(g *types.GenesisState) { g.PinnedDeals[0].RenewalEpochs++ },
		"top-up's deal": func(g *types.GenesisState) { g.TopUps[0].DealId++ },
		"top-up's cost": func(g *types.GenesisState) { g.TopUps[0].Cost++ },
		"top-up's term": func(g *types.GenesisState) { g.TopUps[0].Epochs = 0 },
		"payer":         func(g *types.GenesisState) { g.TopUps[0].Payer = "x" },
		"refunds":       func(g *types.GenesisState) { g.Deals[0].TopUpRefunds = 1 },
	} {
		g := n.export()
		tamper(g)
		require.ErrorIs(t, g.Validate(), types.ErrInvalid, name)
	}
}
