package simulation

import (
	"slices"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

var labels = []string{"a", "b"}

// nameOperations are those on an owner's names, folders and pins.
var nameOperations = []operation{
	{30, &types.MsgSetName{}, true, onDeal(nil, setName)},
	{20, &types.MsgRenameName{}, true, renameName},
	{15, &types.MsgRecordFolder{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgRecordFolder{Owner: d.Owner, DealId: d.Id, Cid: d.Cid, Pinned: w.Intn(2) == 0}
	})},
	{20, &types.MsgPinDeals{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		ref := types.PinRef{Label: pick(w, slices.Concat(labels, []string{""})), Cid: d.Cid}
		return &types.MsgPinDeals{Owner: d.Owner, Pin: ref, DealIds: []types.DealID{d.Id}}
	})},
	{15, &types.MsgRenewPin{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgRenewPin{Owner: d.Owner, Pin: w.pinOn(d), Epochs: uint64(w.Intn(6))}
	})},
	{10, &types.MsgUnpin{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgUnpin{Owner: d.Owner, Pin: w.pinOn(d), Cancel: w.Intn(4) == 0}
	})},
}

// setName moves the name's pin itself half the time, and otherwise leaves that to the chain.
func setName(w *world, d *types.Deal) sdk.Msg {
	msg := &types.MsgSetName{Owner: d.Owner, Label: pick(w, labels), Cid: pick(w, []string{d.Cid, d.Cid, ""})}
	if found, err := w.storage.Name(w.ctx, &types.QueryNameRequest{Owner: d.Owner, Label: msg.Label}); err == nil {
		msg.PreviousSequence, msg.PreviousCid = found.Name.Sequence, found.Name.Cid
	}
	if w.Intn(2) == 0 {
		msg.Pin = &types.PinMove{RenewalEpochs: uint64(w.Intn(6)), KeepPrevious: w.Intn(2) == 0}
	}
	return msg
}

// renameName takes the first account that has a name, as few do.
func renameName(w *world) []sdk.Msg {
	for _, account := range w.accounts {
		owner := account.Address.String()
		if names := must(w.storage.Names(w.ctx, &types.QueryNamesRequest{Owner: owner})).Names; len(names) > 0 {
			return one(&types.MsgRenameName{Owner: owner, Label: pick(w, names).Label, NewLabel: pick(w, labels)})
		}
	}
	return nil
}

// pinOn names one of a deal's pins, or nothing if it has none.
func (w *world) pinOn(d *types.Deal) types.PinRef {
	listing := pick(w, must(w.storage.DealPins(w.ctx, &types.QueryDealPinsRequest{DealId: uint64(d.Id)})).Pins)
	return listing.Pin.Ref()
}
