package keeper_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Each test here is an attempt to cheat. docs/design/threat-model.md has those that cannot be stopped.

// slowUploads gives each MDU an epoch beyond the grace of activation_blocks.
func slowUploads(p *types.Params) { p.ActivationBlocks, p.BlocksPerMdu = epochBlocks, epochBlocks }

func TestFreeStorageByNeverActivating(t *testing.T) {
	const perEpoch = 20 * 12
	for term, waited := range map[uint64]int64{1: 0, 5: 4, 1000: 20} {
		n := newNetwork(t, 12, slowUploads)
		before := n.balance(n.owner.String())
		id := n.create(zeros(20), term)
		n.liveUntil(func() bool { return n.deal(id).Status == types.DealAbandoned })
		require.EqualValues(t, min(max(int64(term), 2), 2+waited)*perEpoch, before-n.balance(n.owner.String()), "a term of %d", term)
	}
}

func TestFreeStorageByActivatingLate(t *testing.T) {
	n := newNetwork(t, 12, slowUploads)
	before := n.balance(n.owner.String())
	id := n.create(zeros(20), 100)
	n.mustSend(n.commitment(id, zeros(20)))
	n.AdvanceBlocks(11 * epochBlocks)
	n.Chain = n.Reimport(app.ExportOptions{ZeroHeight: true})
	n.attest(id, upTo(12)...)
	require.EqualValues(t, 90, n.deal(id).TermEpochs)
	n.live(1)
	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
	n.liveUntil(func() bool { return n.deal(id) == nil })
	require.EqualValues(t, (10+1)*20*12, before-n.balance(n.owner.String()), "the ten epochs of waiting, and one of the term")
}

func TestFreeStorageByUnderstatingTheSize(t *testing.T) {
	n := newNetwork(t, 12, nil)
	f := *zeros(4)
	f.cid.Size = 3 * mdu.UserBytes // The tree is as tall, and has the same root.
	id := n.create(&f, 10)
	n.refuse(n.commitment(id, zeros(4)), types.ErrInvalid, "has 3 MDUs")
}

func TestFreeStorageByRounding(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.Price = math.OneInt() })
	require.True(t, n.deal(n.create(encode(nil), 1)).SlotRate.IsPositive())
}

func TestRacingUploadsPayOnce(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id, late := n.store(zeros(1), 10), n.creation(zeros(1), 10)
	late.Exclusive = true
	n.refuse(late, types.ErrDealExists, "deal "+id.String())
	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
	n.mustSend(late)
}

func TestUnearnedPayByLosingOwnDeal(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.LostAfterEpochs = 2 })
	before := n.balance(n.owner.String())
	id := n.store(zeros(1), 100)
	n.setDown(true, n.providers[:5]...)
	n.liveUntil(func() bool { return n.deal(id).Status == types.DealLost })
	n.live(3)
	require.LessOrEqual(t, n.balance(n.owner.String())-before, int64(5*shardSlash/2), "more than half of the slashed bond came back")
}

func TestUnearnedPayByAttestingAgain(t *testing.T) {
	n := newNetwork(t, 13, nil)
	id := n.store(zeros(1), 100)
	n.down[n.deal(id).Slots[0].Provider] = true
	n.liveUntil(func() bool { return n.deal(id).Slots[0].Successor != "" })
	repairer := n.deal(id).Slots[0].Successor
	for range 5 {
		n.mustSend(&types.MsgAttestSlot{Provider: repairer, DealId: id, Slots: []uint32{0, 0, 0}})
		n.live(1)
	}
	require.EqualValues(t, shardSlash+1, n.provider(repairer).Earnings.Int64(), "one bounty and one epoch")
}

func TestUnearnedPayByAttestingNothing(t *testing.T) {
	n := newNetwork(t, 12, nil)
	cheat := n.deal(n.store(dense(), 100)).Slots[0].Provider
	n.providers = nil
	n.live(1)
	n.nextEpoch()
	// The headers are public, and the opening of zeros is the one that needs no data.
	forged, zero := n.proof(cheat, n.challenge(cheat)), kzg.ZeroCommitment()
	forged.Proof, forged.Value = zero[:], make([]byte, 32)
	n.refuse(forged, types.ErrInvalidProof, "")
	n.liveUntil(n.suspect(cheat))
	require.Zero(t, n.provider(cheat).Earnings.Int64())
}

func TestUnearnedPayForEpochsBeforeHolding(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.create(zeros(1), 100)
	n.mustSend(n.commitment(id, zeros(1)))
	late := n.deal(id).Slots[11].Provider
	n.attest(id, upTo(11)...)
	n.live(1)
	n.attest(id, 11)
	n.nextEpoch()
	honest := n.deal(id).Slots[0].Provider
	borrowed := n.proof(honest, n.challenge(honest))
	borrowed.Provider = late
	n.refuse(borrowed, types.ErrNoChallenge, "held nothing")
}

func TestSlashingAnHonestProviderWithDealsThatNeverArrive(t *testing.T) {
	n := newNetwork(t, 12, nil)
	for mdus := range uint64(5) {
		id := n.create(zeros(mdus+1), 50)
		n.mustSend(n.commitment(id, zeros(mdus+1)))
		n.attest(id, upTo(uint32(5+mdus))...)
	}
	n.live(14)
	for _, address := range n.providers {
		require.Zero(t, n.provider(address).ProofsMissed)
		require.EqualValues(t, bond, n.provider(address).Bond.Int64())
	}
}

// The owner ends the deal at the last moment, hoping that its roots are pruned before the proofs.
func TestSlashingAnHonestProviderByWithdrawingTheEvidence(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	for blocks := range 2 * epochBlocks {
		n := newNetwork(t, 12, nil)
		id := n.store(zeros(2), 50)
		n.live(1)
		for block := range 6 * epochBlocks {
			if block == blocks {
				n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
			}
			n.AdvanceBlocks(1)
			for _, address := range n.providers {
				if c := n.challenge(address); c != nil && c.DeadlineHeight == n.Height() {
					n.mustSend(n.proof(address, c))
				}
			}
		}
		require.Nil(t, n.deal(id))
		for _, address := range n.providers {
			require.Zero(t, n.provider(address).ProofsMissed)
		}
	}
}

func TestSlashingAnHonestProviderByProvingInItsName(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 50)
	n.live(1)
	n.nextEpoch()
	victim := n.providers[0]
	// The data is public, so anyone could prove, and leave a commitment that the victim cannot open.
	proof := n.proof(victim, n.challenge(victim))
	proof.NextSecretCommitment = make([]byte, 32)
	_, err := n.Deliver(n.user, proof)
	require.ErrorContains(t, err, "pubKey does not match signer")
	require.Empty(t, n.provider(victim).SecretCommitment)
}

func TestGrindingASampleByChangingTheRecord(t *testing.T) {
	n := newNetwork(t, 13, nil)
	cheat := n.deal(n.store(zeros(50), 50)).Slots[0].Provider
	n.live(2)
	n.nextEpoch()
	drawn := n.challenge(cheat)
	for _, msg := range []sdk.Msg{
		&types.MsgUpdateProvider{Provider: cheat, Moniker: "another", Capacity: capacity / 2, Bond: new(unil(2 * bond))},
		&types.MsgPauseProvider{Provider: cheat}, &types.MsgWithdraw{Provider: cheat}, &types.MsgLeave{Provider: cheat},
	} {
		n.mustSend(msg)
		require.Equal(t, drawn, n.challenge(cheat))
	}
}

func TestGrindingTheSeedWithSecretsThatCancel(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 50)
	n.providers = n.providers[:2]
	for _, address := range n.providers {
		n.mustSend(&types.MsgUpdateProvider{Provider: address, Bond: new(unil(1000 * bond))})
	}
	n.live(1)
	same := types.Secret{1}
	for range 2 {
		n.nextEpoch()
		for _, address := range n.providers {
			proof := n.proof(address, n.challenge(address))
			if len(proof.Secret) == 0 {
				proof.NextSecretCommitment = same.Commitment(address)
				n.secrets[string(proof.NextSecretCommitment)] = same
			}
			n.mustSend(proof)
		}
	}
	require.Equal(t, []uint64{0, 1}, n.epoch().Committee)
	require.Len(t, n.epoch().Reveals, 32)
	require.NotEqual(t, make([]byte, 32), n.epoch().Reveals)
}

func TestGrindingTheSeedByCopyingACommitment(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 50)
	n.live(1)
	n.nextEpoch()
	honest, copier := n.providers[0], n.providers[1]
	original, copied := n.proof(honest, n.challenge(honest)), n.proof(copier, n.challenge(copier))
	copied.NextSecretCommitment = original.NextSecretCommitment
	n.mustSend(original)
	n.mustSend(copied)
	n.nextEpoch()
	n.refuse(n.proof(copier, n.challenge(copier)), types.ErrInvalidProof, "does not open")
}

func TestHaltingWithTheMostExtremeParameters(t *testing.T) {
	n := newNetwork(t, 13, nil)
	id := n.store(zeros(3), 4)
	n.archive(zeroPieces())
	n.repair()
	p, most := testParams(), math.NewInt(1<<63-1)
	p.Price, p.DealDeposit, p.BondPerGib, p.MinBond = most, most, most, most
	p.SlashFraction, p.HistoryFeeShare = math.LegacyOneDec(), math.LegacyOneDec()
	p.AbandonFeeEpochs, p.FillBlocks, p.BlocksPerMdu, p.MaxMisses, p.JailEpochs, p.HistoryMinProviders = 1<<32, 1, 1<<16, 1, 0, 256
	p.LostAfterEpochs = 1
	n.mustSend(&types.MsgUpdateParams{Authority: authority, Params: p})
	n.down[n.deal(id).Slots[0].Provider] = true
	n.liveUntil(func() bool { return n.deal(id) == nil })
}

func TestHaltingWithARefundThatCannotBePaid(t *testing.T) {
	n := newNetwork(t, 12, nil)
	stuck := n.creation(zeros(1), 1)
	stuck.Owner = n.user.String()
	n.mustSend(stuck)
	n.create(zeros(2), 1)
	// No message can do this. A fault in a later release might.
	g := n.export()
	g.Pins, g.PinnedDeals = nil, nil
	g.Deals[0].Owner = authtypes.NewModuleAddress(authtypes.FeeCollectorName).String()
	n.reload(g)
	faults := n.ExpectFaults()
	n.liveUntil(func() bool { return n.deal(2) == nil })
	require.Equal(t, types.DealPending, n.deal(1).Status, "it is tried again, and holds up nothing")
	require.NotEmpty(t, *faults)
}

// An attestation's gas is flat, and a failing transaction can repeat it all block long.
func TestHaltingWithTheAttestationThatSecuresASegment(t *testing.T) {
	n := newNetwork(t, 13, func(p *types.Params) { fullSize(p); p.FillBlocks = 1000 })
	id := n.archive(zeroPieces())
	n.attest(id, upTo(213)...)
	before := n.dump()
	n.attest(id, 213)
	require.Equal(t, types.DealActive, n.deal(id).Status)
	written := 0
	for key, value := range n.dump() {
		if before[key] != value {
			written++
		}
	}
	require.Less(t, written, 16)
}
