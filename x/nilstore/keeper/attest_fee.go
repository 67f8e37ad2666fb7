package keeper

import (
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A slot that ends soon earns less than its attestation cost. The deal's deposit makes up the difference, so a deal
// that runs for long enough costs only its quote. Half of the deposit always stays, to reward a mismatch proof.

// noteFee records what the slot's filler pays for its attestation, up to the slot's share of that half. History has
// no deposit, and no end.
func (j *slots) noteFee(s *step.Step, d *types.Deal, index uint32) error {
	fee := types.MessageFee(s.Context, s.Rules.DealDeposit.QuoRaw(2*int64(len(d.Slots))))
	if d.History || fee.IsZero() {
		return nil
	}
	h, err := j.holdings.Load(s, d.Slots[index].Filler(), d.Id, index)
	if err != nil {
		return err
	}
	h.AttestFee = fee.Uint64()
	return j.holdings.save(s, &h)
}

// makeUpFee is for a holding that is ending. Epochs that its provider has missed count as earned.
func (j *slots) makeUpFee(s *step.Step, d *types.Deal, h *types.Holding) error {
	owed := math.NewIntFromUint64(h.AttestFee)
	if h.Paid() {
		epochs := max(min(d.EndEpoch, s.Now.Number+1), h.FromEpoch) - h.FromEpoch
		owed = owed.Sub(d.SlotRate.Mul(math.NewIntFromUint64(uint64(epochs))))
	}
	owed = math.MinInt(owed, d.Deposit.Sub(s.Rules.DealDeposit.QuoRaw(2)))
	if !owed.IsPositive() {
		return nil
	}
	d.Deposit = d.Deposit.Sub(owed)
	return j.providers.Edit(s, h.Provider, func(p *types.Provider) { p.Earnings = p.Earnings.Add(owed) })
}
