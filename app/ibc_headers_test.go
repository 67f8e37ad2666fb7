package app_test

import (
	"slices"
	"testing"
	"time"

	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	channeltypes "github.com/cosmos/ibc-go/v10/modules/core/04-channel/types"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"
	ibctesting "github.com/cosmos/ibc-go/v10/testing"
	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/x/authz"
	govtypes "github.com/cosmos/cosmos-sdk/x/gov/types"
	govv1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1"

	"github.com/nilchain/nilchain/internal/harness/apptest"
)

// fork is a report that the other end's validators have signed two blocks at one height.
func fork(end *ibctesting.Endpoint) *ibctm.Misbehaviour {
	other, trusted := end.Counterparty.Chain, end.GetClientLatestHeight().(clienttypes.Height)
	header := func(delay time.Duration) *ibctm.Header {
		return other.CreateTMClientHeader(other.ChainID, other.ProposedHeader.Height+1, trusted,
			other.ProposedHeader.Time.Add(delay), other.Vals, other.NextVals, other.Vals, other.Signers)
	}
	return ibctm.NewMisbehaviour(end.ClientID, header(time.Second), header(0))
}

func TestMisbehaviourFreezesTheClient(t *testing.T) {
	a := twoChains(t).EndpointA
	msg, err := clienttypes.NewMsgUpdateClient(a.ClientID, fork(a), userOf(a).String())
	require.NoError(t, err)
	_, err = a.Chain.SendMsgs(msg)
	require.NoError(t, err)
	require.Equal(t, ibcexported.Frozen, appOf(a).IBCKeeper.ClientKeeper.GetClientStatus(a.Chain.GetContext(), a.ClientID))
}

// The report has a wrong signature, so its error shows where it has been verified.
func TestMisbehaviourIsVerifiedOnlyOnceItHasPaid(t *testing.T) {
	const verified = "did not commit to header"
	forged := fork(twoChains(t).EndpointA)
	forged.Header2.Commit.Signatures[0].Signature[0] ^= 1
	// The validators that a header claims to trust are charged for too.
	trusted := &forged.Header1.TrustedValidators.Validators
	*trusted = slices.Repeat(*trusted, 100)

	c := apptest.New(t)
	user := c.Accounts[0]
	update, err := clienttypes.NewMsgUpdateClient(forged.ClientId, forged, user.String())
	require.NoError(t, err)
	submit, err := clienttypes.NewMsgSubmitMisbehaviour(forged.ClientId, forged, user.String())
	require.NoError(t, err)
	exec := func(msg sdk.Msg) sdk.Msg { return new(authz.NewMsgExec(user.Address, []sdk.Msg{msg})) }
	propose := func(msg sdk.Msg) sdk.Msg {
		proposal, err := govv1.NewMsgSubmitProposal([]sdk.Msg{msg}, apptest.Coins(1e7), user.String(), "", "title", "summary", false)
		require.NoError(t, err)
		return proposal
	}
	run := func(msg sdk.Msg, gas uint64) error {
		before := c.Balance(user.Address)
		require.NoError(t, c.Offer(c.Sign(user, apptest.Tx{Msgs: []sdk.Msg{msg}, Gas: gas, Fee: 7})))
		c.NextBlock()
		_, results := c.Mine()
		require.Len(t, results, 1)
		require.EqualValues(t, 7, before.Sub(c.Balance(user.Address)).Int64())
		return apptest.TxError(results[0])
	}
	for _, msg := range []sdk.Msg{update, submit, exec(update), exec(exec(submit))} {
		require.ErrorIs(t, run(msg, 1_000_000), sdkerrors.ErrOutOfGas)
		require.ErrorContains(t, run(msg, 2_000_000), verified)
	}
	require.ErrorIs(t, run(propose(update), 2_000_000), govtypes.ErrInvalidSigner)
	require.ErrorIs(t, run(exec(propose(submit)), 2_000_000), govtypes.ErrInvalidSigner)

	simulate := func() error {
		update, err := clienttypes.NewMsgUpdateClient(forged.ClientId, forged, user.String())
		require.NoError(t, err)
		_, _, err = c.App.Simulate(c.Sign(user, apptest.Tx{Msgs: []sdk.Msg{exec(update)}}))
		return err
	}
	require.ErrorContains(t, simulate(), verified)
	*trusted = slices.Repeat(*trusted, 20)
	require.ErrorIs(t, simulate(), sdkerrors.ErrTxTooLarge)
}

// ValidateBasic parses the signer of each message, and so allocates for each.
func TestRecheckDoesNotGrowWithTheMessages(t *testing.T) {
	allocations := func(messages int) float64 {
		c := apptest.New(t)
		user := c.Accounts[0]
		msg := channeltypes.NewMsgChannelCloseConfirm("transfer", "channel-0", []byte{1}, clienttypes.NewHeight(1, 1), user.String())
		tx := c.Sign(user, apptest.Tx{Msgs: slices.Repeat([]sdk.Msg{msg}, messages)})
		require.NoError(t, c.Offer(tx))
		defer func() { require.Len(t, c.Waiting(), 1) }()
		return testing.AllocsPerRun(3, func() { c.NextBlock() })
	}
	const many = 3000
	require.Less(t, allocations(many)-allocations(1), float64(many))
}
