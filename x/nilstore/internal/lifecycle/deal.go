package lifecycle

import (
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ReleaseDelay is the number of epochs after a holding or a deal ends in which it may still be challenged: the
// running epoch is proved in the next.
const ReleaseDelay = 2

// DealState is a deal's status, or DealStalled, which the stored status does not show.
type DealState string

// The states of a deal. The last five are its ends.
const (
	DealNew       DealState = "new"
	DealPending   DealState = "pending"
	DealActive    DealState = "active"
	DealDegraded  DealState = "degraded"
	DealStalled   DealState = "stalled"
	DealExpired   DealState = "expired"
	DealCancelled DealState = "cancelled"
	DealAbandoned DealState = "abandoned"
	DealLost      DealState = "lost"
	DealVoid      DealState = "void"
)

// OfDeal returns a deal's state.
func OfDeal(d *types.Deal) DealState {
	if d.Status == types.DealUnspecified {
		return DealNew
	}
	return DealState(d.Word())
}

type dealEvent string

const (
	dealOpen     dealEvent = "open"
	dealActivate dealEvent = "activate"
	dealWiden    dealEvent = "widen"
	dealDegrade  dealEvent = "degrade"
	dealRestore  dealEvent = "restore"
	dealStall    dealEvent = "stall"
	dealRecover  dealEvent = "recover"
	dealEnd      dealEvent = "end"
)

// A stalled deal keeps the status of an active or a degraded one, and shows it again when it recovers.
var deals = machine[types.Deal, DealState, dealEvent]{"deal", OfDeal, types.ErrDealStatus, []rule[DealState, dealEvent]{
	{dealOpen, from(DealNew), DealPending},
	{dealActivate, from(DealPending), DealActive},
	{dealWiden, from(DealActive, DealDegraded), unchanged},
	{dealDegrade, from(DealActive, DealDegraded), DealDegraded},
	{dealDegrade, from(DealStalled), unchanged},
	{dealRestore, from(DealDegraded), DealActive},
	{dealRestore, from(DealStalled), unchanged},
	{dealStall, from(DealActive, DealDegraded, DealStalled), DealStalled},
	{dealRecover, from(DealStalled), DealDegraded},
	{dealRecover, from(DealStalled), DealActive},
	{dealEnd, from(DealActive, DealDegraded, DealStalled), DealExpired},
	{dealEnd, from(DealPending, DealActive, DealDegraded, DealStalled), DealCancelled},
	{dealEnd, from(DealPending, DealActive, DealDegraded, DealStalled), DealVoid},
	{dealEnd, from(DealPending), DealAbandoned},
	{dealEnd, from(DealStalled), DealLost},
}}

// Open makes a new deal pending, with that many empty slots.
func Open(d *types.Deal, slots int) error {
	return deals.fire(d, dealOpen,
		func(d *types.Deal) { d.Status, d.Slots = types.DealPending, types.EmptySlots(slots) })
}

// Activate starts a pending deal's term with an epoch.
func Activate(d *types.Deal, start types.Epoch) error {
	return deals.fire(d, dealActivate, func(d *types.Deal) { d.Status, d.StartEpoch = types.DealActive, start })
}

// Widen adds that many empty slots.
func Widen(d *types.Deal, more int) error {
	return deals.fire(d, dealWiden, func(d *types.Deal) { d.Slots = slices.Concat(d.Slots, types.EmptySlots(more)) })
}

// Degrade records that a slot is suspect, or was not filled in time.
func Degrade(d *types.Deal) error {
	return deals.fire(d, dealDegrade, func(d *types.Deal) { d.Status = types.DealDegraded })
}

// Restore records that all the slots are in good standing again.
func Restore(d *types.Deal) error {
	return deals.fire(d, dealRestore, func(d *types.Deal) { d.Status = types.DealActive })
}

// Stall records that, since an epoch, too few slots are in good standing to rebuild the others. If the deal has
// stalled already, it corrects that epoch.
func Stall(d *types.Deal, since types.Epoch) error {
	return deals.fire(d, dealStall, func(d *types.Deal) { d.StalledEpoch = since })
}

// Recover records that enough slots are in good standing again.
func Recover(d *types.Deal, now types.Epoch) error {
	return deals.fire(d, dealRecover, func(d *types.Deal) { d.StalledEpoch, d.RecoveredEpoch = 0, now })
}

// End gives a deal its last status, and empty slots. The caller has relieved their providers and taken their
// bounties.
func End(d *types.Deal, status types.DealStatus) error {
	return deals.fire(d, dealEnd, func(d *types.Deal) {
		d.Status, d.StalledEpoch, d.Slots = status, 0, types.EmptySlots(len(d.Slots))
	})
}

// InTerm reports whether a deal has neither ended nor is waiting to expire.
func InTerm(d *types.Deal, now types.Epoch) bool { return RequireLive(d, now) == nil }

// RequireLive refuses a deal that has ended, or whose term is over but whose expiry is still in the queue.
func RequireLive(d *types.Deal, now types.Epoch) error {
	switch {
	case !d.Status.Live():
		return types.ErrDealStatus.Wrapf("deal %d is %s", d.Id, d.Status.Word())
	case d.Status.Readable() && d.EndEpoch <= now:
		return types.ErrDealStatus.Wrapf("the term of deal %d is over", d.Id)
	default:
		return nil
	}
}

// RequireLiveFile also refuses a deal that stores history.
func RequireLiveFile(d *types.Deal, now types.Epoch) error {
	if d.History {
		return types.ErrDealStatus.Wrapf("deal %d stores the chain's history", d.Id)
	}
	return RequireLive(d, now)
}
