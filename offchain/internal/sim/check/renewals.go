package check

import (
	"maps"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// renewals checks that owners take turns at the queue, and that no deal waits in it for long after its end.
type renewals struct {
	stage *stage.Stage
	waits map[string]turnWait
}

// turnWait is how many blocks an owner has gone without a turn, and may.
type turnWait struct{ blocks, bound int }

func due(s *stage.Stage, d *types.Deal) bool {
	return d.Renews() && d.Status.Readable() && !d.Renewal.Dry && d.RenewalEpoch() <= s.State.Epoch.Number
}

// checkTurns allows half a block for each owner and epoch that the queue has deals of.
func (c *renewals) checkTurns() {
	type run struct {
		owner string
		epoch types.Epoch
	}
	s, runs, waits := c.stage, map[run]bool{}, map[string]turnWait{}
	for _, d := range s.State.Deals {
		if due(s, d) {
			runs[run{d.Owner, d.RenewalEpoch()}], waits[d.Owner] = true, c.waits[d.Owner]
		}
	}
	for _, change := range s.State.Changed {
		if due(s, change.Before) {
			delete(waits, change.Before.Owner)
		}
	}
	for _, owner := range slices.Sorted(maps.Keys(waits)) {
		w := turnWait{waits[owner].blocks + 1, max(waits[owner].bound, 3+len(runs)/2)}
		if waits[owner] = w; !s.Within(Renewed, float64(w.blocks), float64(w.bound)) {
			s.Fail(Renewed, "%s has had a renewal due for %d blocks, and no turn", s.Name(owner), w.blocks)
		}
	}
	c.waits = waits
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
			s.Fail(Renewed, "deal %d ended in epoch %d, and still waits for its renewal", d.Id, d.EndEpoch)
		}
	}
}
