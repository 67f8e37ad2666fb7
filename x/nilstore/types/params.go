package types

import (
	"cmp"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// DefaultParams are set for blocks of one second and epochs of one hour.
func DefaultParams() Params {
	return Params{
		EpochBlocks:      3600,
		BlockTime:        time.Second,
		Price:            math.NewInt(MDUsPerGiB * mdu.Slots),
		MaxTermEpochs:    10 * 365 * 24,
		MaxDealMdus:      1 << 20,
		DealDeposit:      math.NewInt(100_000),
		AbandonFeeEpochs: 24,
		ActivationBlocks: 6 * 3600,
		FillBlocks:       1800,
		BlocksPerMdu:     2,
		BondPerGib:       math.NewInt(1_000_000),
		MinBond:          math.NewInt(100_000_000),
		UnbondingEpochs:  14 * 24,
		MissWindowEpochs: 24,
		MaxMisses:        6,
		SlashFraction:    math.LegacyNewDecWithPrec(10, 2),
		JailEpochs:       24,
		LostAfterEpochs:  30 * 24,
		DemandBond:       1_000_000,
		DemandBlocks:     3600,
		DemandsFromEpoch: 1,
		SweepsFromEpoch:  1,
		SweepEpochs:      30 * 24,
		ReadPrice:        12,

		ArchiveDepth:        100,
		SegmentRecords:      MaxSegmentRecords,
		SegmentMaxBlocks:    24 * 3600,
		HistoryMinProviders: 8,
		HistoryFeeShare:     math.LegacyNewDecWithPrec(10, 2),
	}
}

// Validate checks that every parameter lies in the range in which the module's arithmetic and
// its bounds on work hold.
func (p Params) Validate() error {
	const many = 1 << 32
	for _, r := range []struct {
		name             string
		value, low, high uint64
	}{
		{"epoch_blocks", p.EpochBlocks, 4, 1 << 24},
		{"max_term_epochs", p.MaxTermEpochs, 1, many},
		{"max_deal_mdus", p.MaxDealMdus, 1, 1 << 30},
		{"abandon_fee_epochs", p.AbandonFeeEpochs, 0, many},
		{"activation_blocks", p.ActivationBlocks, 1, many},
		{"fill_blocks", p.FillBlocks, 1, many},
		{"blocks_per_mdu", p.BlocksPerMdu, 0, 1 << 16},
		{"unbonding_epochs", p.UnbondingEpochs, 2, many},
		{"miss_window_epochs", p.MissWindowEpochs, 2, many},
		{"max_misses", p.MaxMisses, 1, min(p.MissWindowEpochs-1, 256)},
		{"jail_epochs", p.JailEpochs, 0, many},
		{"lost_after_epochs", p.LostAfterEpochs, 1, many},
		{"demand_bond", p.DemandBond, 1, 1 << 62},
		{"demand_blocks", p.DemandBlocks, 1, many},
		{"demands_from_epoch", uint64(p.DemandsFromEpoch), 1, 1 << 62},
		{"sweeps_from_epoch", uint64(p.SweepsFromEpoch), 0, 1 << 62},
		{"sweep_epochs", p.SweepEpochs, 1, many},
		{"read_price", p.ReadPrice, 1, many},
		{"archive_depth", p.ArchiveDepth, 1, many},
		{"segment_records", p.SegmentRecords, 1, MaxSegmentRecords},
		{"segment_max_blocks", p.SegmentMaxBlocks, 1, 1 << 20},
		{"history_min_providers", p.HistoryMinProviders, 1, 2 * MaxSegmentRecords},
	} {
		if r.value < r.low || r.value > r.high {
			return ErrInvalid.Wrapf("%s is %d; it must be from %d to %d", r.name, r.value, r.low, r.high)
		}
	}
	for _, a := range []struct {
		name  string
		value math.Int
		low   int64
	}{
		{"price", p.Price, 1}, {"deal_deposit", p.DealDeposit, 0},
		{"bond_per_gib", p.BondPerGib, 0}, {"min_bond", p.MinBond, 1},
	} {
		if a.value.IsNil() || !a.value.IsInt64() || a.value.Int64() < a.low {
			return ErrInvalid.Wrapf("%s must be from %d to 2^63-1", a.name, a.low)
		}
	}
	if p.BlockTime < time.Millisecond || p.BlockTime > 5*time.Minute {
		return ErrInvalid.Wrapf("block_time is %s; it must be from 1ms to 5m", p.BlockTime)
	}
	for _, f := range []math.LegacyDec{p.SlashFraction, p.HistoryFeeShare} {
		if f.IsNil() || f.IsNegative() || f.GT(math.LegacyOneDec()) {
			return ErrInvalid.Wrap("slash_fraction and history_fee_share must be from 0 to 1")
		}
	}
	return nil
}

// Complete fills in those of p's parameters that an earlier state format lacks and that are 0. A program
// written for that format leaves them out.
func (p Params) Complete(from Params) Params {
	p.LostAfterEpochs = cmp.Or(p.LostAfterEpochs, from.LostAfterEpochs)
	p.DemandBond = cmp.Or(p.DemandBond, from.DemandBond)
	p.DemandBlocks = cmp.Or(p.DemandBlocks, from.DemandBlocks)
	p.DemandsFromEpoch = cmp.Or(p.DemandsFromEpoch, from.DemandsFromEpoch)
	p.SweepsFromEpoch = cmp.Or(p.SweepsFromEpoch, from.SweepsFromEpoch)
	p.SweepEpochs = cmp.Or(p.SweepEpochs, from.SweepEpochs)
	p.ReadPrice = cmp.Or(p.ReadPrice, from.ReadPrice)
	return p
}

// ValidateChange checks parameters that are to replace p.
func (p Params) ValidateChange(next Params) error {
	sameSegments := next.SegmentRecords == p.SegmentRecords && next.SegmentMaxBlocks == p.SegmentMaxBlocks
	if next.ArchiveDepth != p.ArchiveDepth || !sameSegments {
		return ErrInvalid.Wrap("archive_depth, segment_records and segment_max_blocks are fixed at genesis")
	}
	return next.Validate()
}

// SlotRate is one slot's pay for one epoch of a deal with that many MDUs, rounded up.
func (p Params) SlotRate(mdus uint64) math.Int {
	return divideUp(p.Price.Mul(math.NewIntFromUint64(mdus)), MDUsPerGiB*mdu.Slots)
}

// Offer is what a new deal would lock.
type Offer struct {
	MDUs  uint64
	Slots int
	// Cost is the price of the term. Escrow is that, or the fee for abandoning the deal if that is
	// more; otherwise a short term would reserve providers' room for next to nothing.
	Cost, Escrow math.Int
	// Refundable is all that is locked beyond the cost, and comes back if the deal runs its term.
	Refundable math.Int
}

// Offer checks a file's size, a term and a number of slots against the limits, and prices the deal.
// No number of slots means 12.
func (p Params) Offer(size, epochs uint64, slots int) (Offer, error) {
	if limit := p.MaxDealMdus * mdu.UserBytes; size > limit {
		return Offer{}, ErrInvalid.Wrapf("the file has %d bytes; a deal holds at most %d", size, limit)
	}
	if epochs == 0 || epochs > p.MaxTermEpochs {
		return Offer{}, ErrInvalid.Wrapf("the term is %d epochs; it must be from 1 to %d", epochs, p.MaxTermEpochs)
	}
	slots, err := mdu.Width(slots)
	if err != nil {
		return Offer{}, ErrInvalid.Wrap(err.Error())
	}
	return p.offer(mdu.Count(size), epochs, slots), nil
}

func (p Params) offer(mdus, epochs uint64, slots int) Offer {
	rate := p.SlotRate(mdus)
	cost, escrow := termCost(rate, slots, epochs), termCost(rate, slots, max(epochs, p.AbandonFeeEpochs))
	return Offer{MDUs: mdus, Slots: slots, Cost: cost, Escrow: escrow, Refundable: p.DealDeposit.Add(escrow).Sub(cost)}
}

// Quote is the MDUs and the cost of the Offer for 12 slots.
func (p Params) Quote(size, epochs uint64) (mdus uint64, cost math.Int, err error) {
	offer, err := p.Offer(size, epochs, mdu.Slots)
	return offer.MDUs, offer.Cost, err
}

// Escrow is that of the Offer for 12 slots.
func (p Params) Escrow(mdus, epochs uint64) math.Int { return p.offer(mdus, epochs, mdu.Slots).Escrow }

// Refundable is that of the Offer for 12 slots.
func (p Params) Refundable(mdus, epochs uint64) math.Int {
	return p.offer(mdus, epochs, mdu.Slots).Refundable
}

func termCost(slotRate math.Int, slots int, epochs uint64) math.Int {
	return slotRate.MulRaw(int64(slots)).Mul(math.NewIntFromUint64(epochs))
}

// RequiredBond is the least that a provider of that capacity must bond.
func (p Params) RequiredBond(capacity uint64) math.Int {
	return math.MaxInt(p.MinBond, divideUp(p.BondPerGib.Mul(math.NewIntFromUint64(capacity)), 1<<30))
}

// Slash is what a provider pays for that many shards that it loses or refuses: slash_fraction of the bond that
// bond_per_gib asks for them.
func (p Params) Slash(shards uint64) math.Int {
	const shardsPerGiB = MDUsPerGiB * mdu.DataSlots
	return p.SlashFraction.MulInt(p.BondPerGib.Mul(math.NewIntFromUint64(shards))).QuoInt64(shardsPerGiB).TruncateInt()
}

// SweepEpochsIn is sweep_epochs if the proofs that are sent in an epoch need a sweep, and otherwise 0.
func (p Params) SweepEpochsIn(epoch Epoch) uint64 {
	if p.SweepsFromEpoch == 0 || epoch < p.SweepsFromEpoch {
		return 0
	}
	return p.SweepEpochs
}

// UpgradedParams has the values that an upgrade gives to the parameters which an earlier state format lacks. Sweeps
// wait for governance, so that operators have time to update.
func UpgradedParams() Params {
	p := DefaultParams()
	p.SweepsFromEpoch = 0
	return p
}

// EpochDuration is the expected length of an epoch.
func (p Params) EpochDuration() time.Duration { return time.Duration(p.EpochBlocks) * p.BlockTime }

// EpochsFor is the shortest term expected to last at least d.
func (p Params) EpochsFor(d time.Duration) uint64 {
	if d <= 0 {
		return 0
	}
	return uint64((d-1)/p.EpochDuration()) + 1
}

// FillTime is the number of blocks that a provider has to fill a slot of that many MDUs.
func (p Params) FillTime(mdus uint64) int64 { return int64(p.FillBlocks + p.BlocksPerMdu*mdus) }

// BacklogLimit is the backlog, in shards, from which a provider is given no more slots to repair:
// about what it can fill in FillBlocks.
func (p Params) BacklogLimit() uint64 { return max(p.FillBlocks/max(p.BlocksPerMdu, 1), 1) }

// ActivationTime is the number of blocks that a new deal has to become active. Its term pays for
// those beyond ActivationBlocks, and so bounds them.
func (p Params) ActivationTime(mdus, epochs uint64) int64 {
	return int64(p.ActivationBlocks + min(p.BlocksPerMdu*mdus, epochs*p.EpochBlocks-1))
}

// DeadlineAfterCommit is a pending deal's activation deadline once its owner has committed at that
// height, if only a repeat. An upload thus lasts while it goes on, for as long as its term can pay.
func (p Params) DeadlineAfterCommit(d *Deal, height int64) int64 {
	latest := d.GraceHeight + int64(d.TermEpochs*p.EpochBlocks) - 1
	return max(d.ActivationDeadline, min(height+int64(p.ActivationBlocks), latest))
}
