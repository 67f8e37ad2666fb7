package keeper

import (
	"context"

	"cosmossdk.io/collections"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A stranger's top-up buys particular epochs of a deal. If the deal ends before they have passed, their
// price goes back to that stranger, and not to the owner, who could otherwise cancel to take it.

// topUpKey is a deal, and the length of its term at which a top-up runs out.
type topUpKey = collections.Pair[types.DealID, uint64]

// topUpPrunePrice is what paying a top-up back costs of the budget for pruning.
const topUpPrunePrice = 16

func keyOfTopUp(t *types.TopUp) topUpKey { return collections.Join(t.DealId, t.TermEpochs) }

func (m msgServer) TopUpDeal(ctx context.Context, msg *types.MsgTopUpDeal) (*types.MsgTopUpDealResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	sender, err := types.CanonicalAddress("sender", msg.Sender)
	if err != nil {
		return nil, err
	}
	amount, err := types.AmountOf("the amount", msg.Amount)
	if err != nil {
		return nil, err
	}
	var response types.MsgTopUpDealResponse
	return &response, m.deals.Update(s, msg.DealId, func(d *types.Deal) error {
		if err := lifecycle.RequireLiveFile(d, s.Now.Number); err != nil {
			return err
		}
		epochs := amount.Quo(d.Cost(1))
		if epochs.IsZero() || !epochs.IsUint64() {
			return types.ErrInvalid.Wrapf("%s pays for %s epochs of deal %d, at %s each",
				msg.Amount, epochs, d.Id, types.Coin(d.Cost(1)))
		}
		cost, err := m.terms.extend(s, d, sender, epochs.Uint64())
		if err != nil {
			return err
		}
		response.Epochs, response.Cost = epochs.Uint64(), types.Coin(cost)
		if sender == d.Owner {
			return nil
		}
		return m.terms.recordTopUp(s, d, sender, response.Epochs, cost)
	})
}

// recordTopUp also forgets the oldest top-ups that have run out, so that they do not pile up.
func (j *terms) recordTopUp(s *step.Step, d *types.Deal, payer string, epochs uint64, cost math.Int) error {
	oldest, err := j.topUpsOf(s, d.Id, 2)
	if err != nil {
		return err
	}
	for _, t := range oldest {
		if t.TermEpochs <= epochsUsed(d, s.Now.Number) {
			if err := j.removeTopUp(s, d, &t); err != nil {
				return err
			}
		}
	}
	total := cost.Add(math.NewIntFromUint64(d.ToppedUp))
	if !total.IsUint64() {
		return types.ErrInvalid.Wrapf("the top-ups of deal %d would come to 2^64 unil or more", d.Id)
	}
	d.ToppedUp = total.Uint64()
	t := types.TopUp{DealId: d.Id, TermEpochs: d.TermEpochs, Epochs: epochs, Payer: payer, Cost: cost.Uint64()}
	// Activation can shorten a term, so an earlier top-up may have run out at the same length.
	for {
		taken, err := j.topUps.Has(s, keyOfTopUp(&t))
		if err != nil {
			return err
		}
		if !taken {
			return j.topUps.Set(s, keyOfTopUp(&t), t)
		}
		t.TermEpochs++
	}
}

func (j *terms) topUpsOf(s *step.Step, id types.DealID, limit int) ([]types.TopUp, error) {
	entries, err := records.Take(s, j.topUps, ofDeal[uint64](id), limit)
	topUps := make([]types.TopUp, len(entries))
	for i, entry := range entries {
		topUps[i] = entry.Value
	}
	return topUps, err
}

func (j *terms) removeTopUp(s *step.Step, d *types.Deal, t *types.TopUp) error {
	d.ToppedUp -= t.Cost
	return j.topUps.Remove(s, keyOfTopUp(t))
}

// epochsUsed is how much of a deal's term has gone by the end of an epoch.
func epochsUsed(d *types.Deal, epoch types.Epoch) uint64 {
	if d.StartEpoch == 0 {
		return 0
	}
	return uint64(max(epoch+1, d.StartEpoch) - d.StartEpoch)
}

// setTopUpsAside takes the most that strangers can be owed out of what an ending deal is about to
// refund, and returns that amount.
func setTopUpsAside(d *types.Deal, refund math.Int) math.Int {
	aside := math.MinInt(refund, math.NewIntFromUint64(d.ToppedUp))
	d.Escrow, d.TopUpRefunds = d.Escrow.Sub(aside), aside.Uint64()
	return aside
}

// pruneTopUps pays back what is left of an ended deal's top-ups, until none or no budget is left. After
// the last, the rest of what was set aside returns to the escrow.
func (j *terms) pruneTopUps(s *step.Step, d *types.Deal, budget *records.Budget) error {
	if d.ToppedUp == 0 {
		return nil
	}
	topUps, err := j.topUpsOf(s, d.Id, budget.Affords(topUpPrunePrice))
	if err != nil {
		return err
	}
	budget.Spend(len(topUps), topUpPrunePrice)
	used := epochsUsed(d, d.PruneEpoch-lifecycle.ReleaseDelay)
	for _, t := range topUps {
		unused := min(t.TermEpochs-min(used, t.TermEpochs), t.Epochs)
		amount := min(t.Cost/t.Epochs*unused, d.TopUpRefunds)
		d.TopUpRefunds -= amount
		if err := j.ledger.PayBack(s, t.Payer, math.NewIntFromUint64(amount)); err != nil {
			return err
		}
		if err := j.removeTopUp(s, d, &t); err != nil {
			return err
		}
	}
	if d.ToppedUp == 0 {
		d.Escrow, d.TopUpRefunds = d.Escrow.Add(math.NewIntFromUint64(d.TopUpRefunds)), 0
	}
	return nil
}
