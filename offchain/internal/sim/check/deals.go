package check

import (
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
	"time"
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
	case s.Custody.Serving(d, time.Duration(3+sweepDelay(s))*s.Epoch()) >= mdu.DataSlots && allWhole(s, d):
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
