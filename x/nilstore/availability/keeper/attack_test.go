package keeper_test

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	sdkmath "cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// Each test here plays one attack, and checks that it gains nothing.

// offerFree broadcasts a transaction that pays no fee.
func (n *network) offerFree(signer apptest.Account, gas uint64, msgs ...sdk.Msg) []byte {
	n.t.Helper()
	n.payloads++
	tx := n.Sign(signer, apptest.Tx{Msgs: msgs, Gas: gas, Timeout: n.Time().Add(time.Minute + time.Duration(n.payloads))})
	require.NoError(n.t, n.Offer(tx))
	return tx
}

func TestSlashingAnHonestValidatorByFillingBlocks(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := newNetwork(t, 4)
	outbid := n.Outbid()
	p := n.pending()
	mine := func() {
		outbid()
		n.Mine()
	}
	for member := range 4 {
		v := n.member(p, member)
		n.offerFree(v.Account, 200_000, &types.MsgAttest{Validator: v.String(), First: p.id, Bitfield: []byte{1}})
	}
	mine()
	n.requireStatus(p, types.StatusAvailable)

	n.MustDeliver(n.stranger, n.challenge(p, 2))
	answer := n.answer(p, 1, 2, 0)
	answer.Sender = n.member(p, 2).String()
	n.offerFree(n.member(p, 2).Account, 500_000, answer)
	for range answering + 2 {
		mine()
	}
	n.requireNoneSlashed()
	require.EqualValues(t, -int64(defaults.ChallengeBond), n.gained(n.stranger))
}

func TestHidingAWithheldPayloadByFillingBlocks(t *testing.T) {
	n := newNetwork(t, 4)
	outbid := n.Outbid()
	p := n.pending()
	n.AdvanceBlocks(grace)
	for member := range 3 {
		v := n.member(p, member)
		n.offerFree(v.Account, 200_000, &types.MsgClaim{Validator: v.String(), First: p.id, Bitfield: []byte{1}})
	}
	outbid()
	n.Mine()
	n.requireStatus(p, types.StatusUnavailable)
}

func TestTakingTheReserveWithoutADuty(t *testing.T) {
	n := newNetwork(t, 4)
	outbid := n.Outbid()
	p, early := n.pending(), n.pending()
	n.attest(p, 0, 1, 2)
	n.MustDeliver(n.stranger, n.challenge(p, 0))
	v, other := n.member(p, 0), n.member(p, 1)
	answer := func(sender string, edit func(*types.MsgAnswer)) sdk.Msg {
		msg := n.answer(p, 1, 0, 0)
		msg.Sender = sender
		edit(msg)
		return msg
	}
	padded := append([]byte{1}, bytes.Repeat([]byte{0xff}, 100)...)
	for name, offer := range map[string]func() []byte{
		"a stranger's vote": func() []byte {
			return n.offerFree(n.stranger, 200_000, &types.MsgAttest{Validator: n.stranger.String(), First: early.id, Bitfield: []byte{1}})
		},
		"a second attestation": func() []byte {
			return n.offerFree(v.Account, 200_000, &types.MsgAttest{Validator: v.String(), First: p.id, Bitfield: []byte{1}})
		},
		"one vote among many for nothing": func() []byte {
			return n.offerFree(v.Account, 15_000_000, &types.MsgAttest{Validator: v.String(), First: early.id, Bitfield: padded})
		},
		"an answer to no challenge": func() []byte {
			return n.offerFree(v.Account, 500_000, answer(v.String(), func(m *types.MsgAnswer) { m.Challenge++ }))
		},
		"an answer for another": func() []byte {
			return n.offerFree(other.Account, 500_000, answer(other.String(), func(*types.MsgAnswer) {}))
		},
		"a wrong answer": func() []byte {
			return n.offerFree(v.Account, 500_000, answer(v.String(), func(m *types.MsgAnswer) { m.Proof[len(m.Proof)-1] ^= 1 }))
		},
	} {
		outbid()
		tx := offer()
		txs, _ := n.Mine()
		require.False(t, slices.ContainsFunc(txs, func(mined []byte) bool { return bytes.Equal(mined, tx) }), name)
	}
}

func TestWorkWithoutGas(t *testing.T) {
	n := newNetwork(t, 4)
	forged := n.submit(n.prepare(100_000, true))
	v := n.member(forged, 0)
	manyBackings := *n.prepare(1, false).MsgSubmit
	manyBackings.Backings = make([]types.Backing, 20_000)
	for _, c := range []struct {
		signer apptest.Account
		msg    sdk.Msg
		gas    uint64
	}{
		{v.Account, &types.MsgAttest{Validator: v.String(), First: 1, Bitfield: bytes.Repeat([]byte{0xff}, types.MaxBitfieldBytes)}, app.BlockGasLimit},
		{v.Account, &types.MsgClaim{Validator: v.String(), First: 1, Bitfield: bytes.Repeat([]byte{0xff}, types.MaxBitfieldBytes)}, app.BlockGasLimit},
		{n.rollup, &manyBackings, app.BlockGasLimit},
		{n.stranger, n.fraudProof(forged), 3_000_000},
		{v.Account, register(v, n.stranger), 1_000_000},
	} {
		result := n.NextBlock(n.Sign(c.signer, apptest.Tx{Msgs: []sdk.Msg{c.msg}, Gas: c.gas})).TxResults[0]
		require.ErrorIs(t, apptest.TxError(result), sdkerrors.ErrOutOfGas, "%T", c.msg)
		require.Contains(t, result.Log, "location: "+types.ModuleName, "the gas is taken before the work")
	}
}

func TestShieldingOneselfWithOwnChallenges(t *testing.T) {
	n := newNetwork(t, 4)
	p := n.pending()
	n.attest(p, 0, 1, 2, 3)
	v := n.member(p, 0)
	own := n.challenge(p, 0)
	own.Challenger = v.String()
	before := n.gained(v.Account)
	for range types.MaxOpenChallenges {
		n.MustDeliver(v.Account, own)
	}
	n.refuses(types.ErrBusy, n.stranger, n.challenge(p, 0))
	for id := range uint64(types.MaxOpenChallenges) {
		n.MustDeliver(n.rollup, n.answer(p, id+1, 0, 0))
	}
	kept := n.gained(v.Account) - before + n.Balance(workerKey(v.String()).Address).Int64()
	require.EqualValues(t, -types.MaxOpenChallenges*int64(defaults.ChallengeBond)/2, kept)
	n.MustDeliver(n.stranger, n.challenge(p, 0))
}

func TestChallengerCanOutbidAValidatorsOwnChallenges(t *testing.T) {
	n := newNetwork(t, 4, func(p *types.Params) { p.AnswerBlocks, p.RetentionBlocks = 60, 100 })
	p := n.pending()
	n.attest(p, 0, 1, 2, 3)
	v := n.member(p, 0)
	own, honest := n.challenge(p, 0), n.challenge(p, 0)
	own.Challenger, own.MaxBond = v.String(), 1<<62
	for range types.MaxOpenChallenges {
		n.MustDeliver(v.Account, own)
	}
	honest.MaxBond = 2*defaults.ChallengeBond - 1
	n.refuses(types.ErrBusy, n.stranger, honest)
	honest.MaxBond = 100 * defaults.ChallengeBond
	n.MustDeliver(n.stranger, honest)
	require.EqualValues(t, -2*int64(defaults.ChallengeBond), n.gained(n.stranger))

	before := n.gained(v.Account)
	for range types.MaxRaisedChallenges - 1 {
		n.MustDeliver(v.Account, own)
	}
	n.refuses(types.ErrBusy, v.Account, own)
	require.EqualValues(t, (1<<17-4)*int64(defaults.ChallengeBond), before-n.gained(v.Account))
	n.audit()

	n.AdvanceBlocks(60)
	n.requireSlashed(defaults.SlashSilence, false, v)
	require.Zero(t, n.gained(n.stranger))
}

func TestEarningBySelfReportedFraud(t *testing.T) {
	n := newNetwork(t, 4)
	p := n.submit(n.prepare(1000, true))
	proof := n.fraudProof(p)
	proof.Fisherman = n.rollup.String()
	n.MustDeliver(n.rollup, proof)
	n.MustDeliver(n.rollup, proof)
	n.AdvanceBlocks(retention + 2)
	require.EqualValues(t, -int64(defaults.Fee(1000)+defaults.Deposit/2), n.gained(n.rollup))
	require.True(t, n.audit().Locked().IsZero())
}

func TestEarningByAttestingAgain(t *testing.T) {
	n := newNetwork(t, 4)
	p := n.pending()
	for range 3 {
		n.attest(p, 0)
	}
	n.requireStatus(p, types.StatusPending)
	n.attest(p, 1, 2, 3)
	n.AdvanceBlocks(retention + 2)
	for _, w := range n.audit().Workers {
		require.EqualValues(t, defaults.Fee(1000)/4, w.Earnings.Int64())
	}
}

func TestBackingWithAnotherValidatorsKey(t *testing.T) {
	n := newNetwork(t, 4, func(p *types.Params) { p.RotationBlocks = 1000 })
	thief := n.Validators[0]
	for _, v := range n.Validators {
		n.MustDeliver(v.Account, register(v, workerKey(thief.String())))
	}
	n.NextBlock()
	p := n.prepare(1000, false)
	victim := slices.IndexFunc(p.set.Members[:3], func(m types.Member) bool { return m.Validator != thief.String() })
	signature, err := workerKey(thief.String()).Key.Sign(p.set.Members[p.set.Index(thief.String())].BackingBytes(p.Terms.Digest(apptest.ChainID)))
	require.NoError(t, err)
	p.Backings = []types.Backing{{Member: uint32(victim), Signature: signature}}
	_, err = n.Deliver(n.rollup, p.MsgSubmit)
	require.ErrorIs(t, err, types.ErrNotBacked)
	require.ErrorContains(t, err, "has not signed")
}

func TestHaltingWithExtremeInput(t *testing.T) {
	n := newNetwork(t, 4, func(p *types.Params) {
		p.BaseFee, p.FeePerKib, p.Deposit, p.ChallengeBond = 1<<46, 1<<46, 1<<46, 1<<46
		p.SlashFraud, p.SlashWithholding, p.SlashSilence = sdkmath.LegacyOneDec(), sdkmath.LegacyOneDec(), sdkmath.LegacyOneDec()
	})
	p := n.pending()
	n.attest(p, 0, 1, 2, 3)
	v := n.member(p, 0)
	n.refuses(types.ErrInvalid, v.Account, &types.MsgAttest{Validator: v.String(), First: math.MaxUint64, Bitfield: []byte{0xff}})
	n.refuses(types.ErrInvalid, n.stranger, &types.MsgChallenge{
		Challenger: n.stranger.String(), Candidate: p.id, Validator: v.String(), Stripe: math.MaxUint32, Share: math.MaxUint32,
	})
	largest := n.prepare(1, false)
	largest.Terms.PayloadSize, largest.Terms.MaxCost = stripe.MaxPayload, math.MaxUint64
	n.sign(largest, apptest.ChainID, largest.Backings[0].Member)
	n.refuses(sdkerrors.ErrInsufficientFunds, n.rollup, largest.MsgSubmit)

	t.Log("every validator is silent, and each would lose all its stake")
	for member := range 4 {
		n.MustDeliver(n.stranger, n.challenge(p, member))
	}
	n.AdvanceBlocks(answering + retention)
	require.Len(t, slices.DeleteFunc(slices.Clone(n.Validators), func(v apptest.Validator) bool { return n.Power(v) == 0 }), 1)
	require.Empty(t, n.audit().Candidates)
}
