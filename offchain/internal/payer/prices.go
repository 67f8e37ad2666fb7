package payer

import (
	"cmp"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Allowances of gas, each above what the transactions take with the signer's margin.
const (
	// gasPerDeal covers creating a deal and setting its renewal, and gasPerSlot and gasPerMDU what grows with it.
	gasPerDeal, gasPerSlot, gasPerMDU = 1_000_000, 50_000, 10_000
	// gasPerTransfer covers paying into the renewal balance, or out of it.
	gasPerTransfer = 250_000
	// spareGas is always left, so that a worker can still cancel a deal, or reach its renewal balance.
	spareGas = 2_000_000
)

// plenty is more unil than exist. Amounts are cut down to it, so that adding a few cannot overflow.
const plenty = 1 << 59

func unil(amount math.Int) int64 {
	if amount.IsNil() {
		return 0
	}
	return math.MinInt(amount, math.NewInt(plenty)).Int64()
}

// Load is data that is to go into deals.
type Load struct {
	// Bytes is the total size of that many Deals.
	Bytes, Deals uint64
	// Deposits and Gas are for what comes on top of the deals, such as a name.
	Deposits, Gas uint64
}

// Plus returns both loads together.
func (l Load) Plus(other Load) Load {
	return Load{l.Bytes + other.Bytes, l.Deals + other.Deals, l.Deposits + other.Deposits, l.Gas + other.Gas}
}

// sum is an amount as the key's balance counts it, and as the budget does, which leaves out fees.
type sum struct{ money, budget int64 }

func (s sum) minus(other sum) sum { return sum{s.money - other.money, s.budget - other.budget} }
func (s sum) orZero() sum         { return sum{max(s.money, 0), max(s.budget, 0)} }
func (s sum) least() int64        { return min(s.money, s.budget) }

func (f *funds) fee(gas uint64) int64 {
	return unil(f.gasPrice.MulInt(math.NewIntFromUint64(gas)).Ceil().TruncateInt())
}

// bill is the sum for a cost, a deposit that comes back, and gas.
func (c Config) bill(f *funds, cost, deposit int64, gas uint64) sum {
	s := sum{money: cost + deposit + f.fee(gas), budget: cost}
	if c.CountDeposits {
		s.budget += deposit
	}
	return s
}

func dealGas(mdus uint64, slots int) uint64 {
	return gasPerDeal + uint64(cmp.Or(slots, mdu.Slots))*gasPerSlot + mdus*gasPerMDU
}

// price is the most that a load can take, however its bytes are shared among its deals.
func (c Config) price(f *funds, l Load) sum {
	deposits := f.params.DealDeposit.Mul(math.NewIntFromUint64(l.Deposits))
	if l.Bytes == 0 && l.Deals == 0 {
		return c.bill(f, 0, unil(deposits), l.Gas)
	}
	// Each deal beyond the first can add a part-filled MDU, and round its rate up.
	others := max(l.Deals, 1) - 1
	mdus := mdu.Count(l.Bytes)
	rate := f.params.SlotRate(mdus).Add(f.params.SlotRate(1).Mul(math.NewIntFromUint64(others)))
	if others > 0 && !f.params.Price.ModRaw(types.MDUsPerGiB*mdu.Slots).IsZero() {
		rate = rate.Add(math.NewIntFromUint64(others))
	}
	perEpoch := rate.MulRaw(int64(cmp.Or(c.Slots, mdu.Slots)))
	epochs := f.params.EpochsFor(c.Term)
	cost := perEpoch.Mul(math.NewIntFromUint64(epochs))
	// A short term locks as much as abandoning the deal would cost.
	locked := perEpoch.Mul(math.NewIntFromUint64(max(epochs, f.params.AbandonFeeEpochs)))
	deposits = deposits.Add(f.params.DealDeposit.Mul(math.NewIntFromUint64(others + 1))).Add(locked).Sub(cost)
	return c.bill(f, unil(cost), unil(deposits), l.Gas+dealGas(mdus, c.Slots)+others*dealGas(1, c.Slots))
}
