package keeper_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	availability "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const attestationGas = 400_000

// firstAttestation commits a new deal, and returns what a provider owes for it.
func (n *crowded) firstAttestation(data *file, provider string) *types.MsgAttestSlot {
	id := n.create(data, 100)
	n.mustSend(n.commitment(id, data))
	n.NextBlock()
	for i, slot := range n.deal(id).Slots {
		if slot.Provider == provider {
			return &types.MsgAttestSlot{Provider: provider, DealId: id, Slots: []uint32{uint32(i)}}
		}
	}
	require.FailNow(n.t, "the provider has no slot")
	return nil
}

// inOrder offers a transaction with a sequence number and no fee.
func (n *crowded) inOrder(signer apptest.Account, ahead, gas uint64, msgs ...sdk.Msg) []byte {
	n.t.Helper()
	tx := n.Sign(signer, apptest.Tx{Msgs: msgs, Gas: gas, Ahead: ahead})
	require.NoError(n.t, n.Offer(tx))
	return tx
}

func sendToSelf(a apptest.Account) sdk.Msg {
	return banktypes.NewMsgSend(a.Address, a.Address, apptest.Coins(1))
}

// Sixteen providers each leave an attestation that is padded to 1 MiB behind a transaction that no
// block has room for. That is as much as the duties' part of the pool holds.
func TestStuckDutiesShutOutNoProof(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := &crowded{network: newNetwork(t, 12, func(p *types.Params) { p.EpochBlocks = 8 }, apptest.WithAccounts(40))}
	n.outbid = n.Outbid()
	honest := n.providers[:12:12]
	n.store(zeros(1), 100)
	for range 16 {
		n.join()
	}
	order := n.creation(zeros(2), 100)
	order.Slots, order.Avoid = 16, &types.ProviderList{Providers: honest}
	pending := must(n.tryCreate(zeros(2), order))
	n.mustSend(n.commitment(pending, zeros(2)))
	n.nextEpoch()
	n.nextEpoch()

	padding := make([]byte, 1<<20-480)
	for i, slot := range n.deal(pending).Slots {
		p := n.account(slot.Provider)
		n.inOrder(p, 0, app.BlockGasLimit, sendToSelf(p))
		// The pool may refuse the last, as these take room only from each other.
		_ = n.Offer(n.Sign(p, apptest.Tx{Ahead: 1, Gas: 14_000_000, Msgs: []sdk.Msg{
			&availability.MsgAnswer{Sender: p.String(), Proof: padding},
			&types.MsgAttestSlot{Provider: p.String(), DealId: pending, Slots: []uint32{uint32(i)}},
		}}))
	}
	require.Greater(t, len(n.Waiting()), 30)

	var proofs [][]byte
	for _, address := range honest {
		proofs = append(proofs, n.offer(n.account(address), 2_500_000, n.proof(address, n.challenge(address))))
	}
	n.requireFirst(proofs...)
}

func TestDutyBehindAnotherTransactionIsNoneUntilThatHasRun(t *testing.T) {
	n := newCrowded(t)
	p := n.account(n.providers[0])
	first, second := n.firstAttestation(zeros(1), p.String()), n.firstAttestation(zeros(2), p.String())

	blocker := n.inOrder(p, 0, app.BlockGasLimit, sendToSelf(p))
	blocked := n.inOrder(p, 1, attestationGas, second)
	n.inOrder(p, 2, attestationGas, first)
	n.requireFirst(n.offer(p, attestationGas, first))

	n.NextBlock()
	n.NextBlock(blocker)
	n.requireFirst(blocked)
}

func TestPaddingIsNoDuty(t *testing.T) {
	n := newCrowded(t)
	p := n.account(n.providers[0])
	attestation, padding := n.firstAttestation(zeros(1), p.String()), make([]byte, 5000)
	lapsed := func(proof []byte) sdk.Msg { return &availability.MsgAnswer{Sender: p.String(), Proof: proof} }
	n.offer(p, 700_000, lapsed(padding), attestation)
	n.requireFirst()
	n.requireFirst(n.offer(p, 700_000, lapsed(nil), attestation))
}

func TestPaddedRollCallIsNoDuty(t *testing.T) {
	n := newCrowded(t)
	p := n.account(n.providers[0])
	n.firstAttestation(zeros(1), p.String())
	for n.challenge(p.String()) == nil {
		require.Less(t, n.Height(), int64(1000), "the provider has not been called")
		n.nextEpoch()
	}
	answer := types.MsgSubmitProof{Provider: p.String(), Epoch: n.challenge(p.String()).Epoch}
	padded := answer
	padded.Value = make([]byte, 5000)
	n.offer(p, 250_000, &padded)
	n.requireFirst(n.offer(p, 150_000, &answer))
}

func TestPartyThatWasJustServedGoesToTheBack(t *testing.T) {
	n := newCrowded(t)
	hog, other := n.account(n.providers[0]), n.account(n.providers[1])
	msgs := []*types.MsgAttestSlot{
		n.firstAttestation(zeros(1), hog.String()), n.firstAttestation(zeros(2), hog.String()),
		n.firstAttestation(zeros(3), other.String()),
	}
	var txs [][]byte
	for i, msg := range msgs {
		expiry := n.Time().Add(time.Minute + time.Duration(i))
		txs = append(txs, n.Sign(n.account(msg.Provider), apptest.Tx{Msgs: []sdk.Msg{msg}, Gas: attestationGas, Timeout: expiry}))
		require.NoError(t, n.Offer(txs[i]))
	}
	n.NextBlock(txs[0])
	n.requireFirst(txs[2], txs[1])
}
