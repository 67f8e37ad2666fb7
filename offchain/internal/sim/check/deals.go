package check

import (
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// checkEndings looks at how the last block's deals ended. Whether an owner meant a cancellation is for it to check.
func checkEndings(s *stage.Stage) {
	for _, change := range s.State.Changed {
		before, d := change.Before, change.After
		if !change.Ended() {
			continue
		}
		s.Count("deals "+d.Status.Word(), 1)
		if d.Status == types.DealExpired && funded(s, before) {
			s.Fail(Renewed, "deal %d of %s expired, though it renews and its balance can pay", d.Id, s.Name(d.Owner))
		}
		if !s.Honest(d.Owner) {
			continue
		}
		s.Note("deal %d of %s is %s", d.Id, s.Name(d.Owner), d.Status.Word())
		switch d.Status {
		case types.DealVoid:
			s.Fail(Kept, "deal %d of %s is void", d.Id, s.Name(d.Owner))
		case types.DealExpired:
			if s.State.Epoch.Number < before.EndEpoch {
				s.Fail(Kept, "deal %d expired before epoch %d, the end of its term", d.Id, before.EndEpoch)
			}
		case types.DealLost:
			checkLoss(s, before)
		}
	}
}

// checkLoss allows a loss only after the stated time without enough holders.
func checkLoss(s *stage.Stage, d *types.Deal) {
	stalled := uint64(s.State.Epoch.Number - d.StalledEpoch)
	switch {
	case !d.Stalled() || stalled < s.Params.LostAfterEpochs:
		s.Fail(Kept, "deal %d is lost without having been stalled for %d epochs", d.Id, s.Params.LostAfterEpochs)
	case s.Custody.Serving(d, 3*s.Epoch()) >= mdu.DataSlots && allWhole(s, d):
		s.Fail(Kept, "deal %d is lost, though enough of its providers are up and have their data", d.Id)
	default:
		s.Custody.Forfeit(d)
	}
}

// allWhole reports whether the deal's providers that have its shards lack no others, for which they could miss proofs.
func allWhole(s *stage.Stage, d *types.Deal) bool {
	for _, slot := range d.Slots {
		if s.Custody.Has(slot.Provider, d.Id) && !s.Custody.Whole(slot.Provider) {
			return false
		}
	}
	return true
}

// funded reports whether a deal asks for a renewal, and its owner's balance has all along been able to pay for one.
func funded(s *stage.Stage, d *types.Deal) bool {
	balance := s.State.Balances[d.Owner]
	return d.Renewal != nil && balance != nil && balance.Balance.GTE(d.Cost(1)) && !balance.Refilled &&
		d.Cost(d.Renewal.Epochs).LTE(d.Renewal.MaxPrice)
}

// checkRenewals is for the start of an epoch. A funded deal that has passed its end goes unproved while it waits.
func checkRenewals(s *stage.Stage) {
	const boundEpochs = 2
	for _, d := range s.State.Deals {
		if !d.Status.Readable() || !s.Honest(d.Owner) {
			continue
		}
		s.Outcome.Money.Unprotected += int64(len(d.Slots) - d.Good())
		late := float64(s.State.Epoch.Number) + 1 - float64(d.EndEpoch)
		if funded(s, d) && !s.Within(Renewed, late, boundEpochs) {
			s.Fail(Renewed, "deal %d ended %s ago, and still waits for its renewal", d.Id, time.Duration(late-1)*s.Epoch())
		}
	}
}
