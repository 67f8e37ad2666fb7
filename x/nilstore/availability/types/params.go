package types

import (
	"cmp"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	// maxAmount keeps the cost of the largest payload within 63 bits.
	maxAmount = 1 << 46
	maxBlocks = 1 << 24
	// An honest worker needs a few blocks to see a duty and have its transaction taken.
	minReactionBlocks = 10
)

// DefaultParams suit a block a second.
func DefaultParams() Params {
	return Params{
		Backers:          3,
		RotationBlocks:   100,
		BackingBlocks:    120,
		GraceBlocks:      120,
		TimeoutBlocks:    600,
		RetentionBlocks:  6 * 60 * 60,
		AnswerBlocks:     1800,
		MaxPendingBytes:  512 << 20,
		BaseFee:          50_000,
		FeePerKib:        10,
		Deposit:          10_000_000,
		ChallengeBond:    2_000_000,
		SlashFraud:       math.LegacyNewDecWithPrec(5, 2),
		SlashWithholding: math.LegacyNewDecWithPrec(1, 3),
		SlashSilence:     math.LegacyNewDecWithPrec(1, 3),
		JailTime:         time.Hour,
	}
}

// Validate names the first parameter that is out of range.
func (p Params) Validate() error {
	return cmp.Or(
		within("backers", p.Backers, 1, MaxBackers),
		within("rotation_blocks", p.RotationBlocks, 1, maxBlocks),
		within("backing_blocks", p.BackingBlocks, minReactionBlocks, maxBlocks),
		within("grace_blocks", p.GraceBlocks, minReactionBlocks, maxBlocks),
		within("timeout_blocks", p.TimeoutBlocks, p.GraceBlocks+minReactionBlocks, 2*maxBlocks),
		within("retention_blocks", p.RetentionBlocks, p.GraceBlocks, maxBlocks),
		within("answer_blocks", p.AnswerBlocks, minReactionBlocks, maxBlocks),
		within("max_pending_bytes", p.MaxPendingBytes, stripe.MaxPayload, MaxOpenCandidates*stripe.MaxPayload),
		within("base_fee", p.BaseFee, 0, maxAmount),
		within("fee_per_kib", p.FeePerKib, 0, maxAmount),
		within("deposit", p.Deposit, 0, maxAmount),
		within("challenge_bond", p.ChallengeBond, 1, maxAmount),
		fraction("slash_fraud", p.SlashFraud),
		fraction("slash_withholding", p.SlashWithholding),
		fraction("slash_silence", p.SlashSilence),
		within("jail_time", p.JailTime, 0, 365*24*time.Hour),
	)
}

func within[T cmp.Ordered](name string, value, low, high T) error {
	if value < low || value > high {
		return ErrInvalid.Wrapf("%s is %v; it must be from %v to %v", name, value, low, high)
	}
	return nil
}

func fraction(name string, value math.LegacyDec) error {
	if value.IsNil() || value.IsNegative() || value.GT(math.LegacyOneDec()) {
		return ErrInvalid.Wrapf("%s must be from 0 to 1", name)
	}
	return nil
}

// Fee is what a payload of at most stripe.MaxPayload bytes pays, in unil.
func (p Params) Fee(size uint64) uint64 { return p.BaseFee + p.FeePerKib*((size+1023)/1024) }

// Cost is the fee and the deposit.
func (p Params) Cost(size uint64) uint64 { return p.Fee(size) + p.Deposit }
