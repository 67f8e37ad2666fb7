package app_test

import (
	"bytes"
	"encoding/json"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"
	transfertypes "github.com/cosmos/ibc-go/v10/modules/apps/transfer/types"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	channeltypes "github.com/cosmos/ibc-go/v10/modules/core/04-channel/types"
	commitmenttypes "github.com/cosmos/ibc-go/v10/modules/core/23-commitment/types"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibckeeper "github.com/cosmos/ibc-go/v10/modules/core/keeper"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"
	ibctesting "github.com/cosmos/ibc-go/v10/testing"
	"github.com/stretchr/testify/require"

	upgradetypes "cosmossdk.io/x/upgrade/types"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	distrtypes "github.com/cosmos/cosmos-sdk/x/distribution/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
)

// relayedApp is the application as ibc-go's testing package wants it.
type relayedApp struct{ *app.App }

func (a relayedApp) GetBaseApp() *baseapp.BaseApp    { return a.BaseApp }
func (a relayedApp) GetIBCKeeper() *ibckeeper.Keeper { return a.IBCKeeper }
func (a relayedApp) GetTxConfig() client.TxConfig    { return a.Encoding().TxConfig }
func (a relayedApp) AppCodec() codec.Codec           { return a.Encoding().Codec }

func appOf(end *ibctesting.Endpoint) *app.App { return end.Chain.App.(relayedApp).App }

func relayedApps(t *testing.T) ibctesting.AppCreator {
	return func() (ibctesting.TestingApp, map[string]json.RawMessage) {
		a := apptest.NewApp(t)
		return relayedApp{a}, app.DefaultGenesis(a.Encoding())
	}
}

// twoChains returns a transfer channel between two applications.
func twoChains(t *testing.T) *ibctesting.Path {
	t.Helper()
	chains := ibctesting.NewCustomAppCoordinator(t, 2, relayedApps(t))
	path := ibctesting.NewTransferPath(chains.GetChain(ibctesting.GetChainID(1)), chains.GetChain(ibctesting.GetChainID(2)))
	path.Setup()
	return path
}

func userOf(end *ibctesting.Endpoint) sdk.AccAddress { return end.Chain.SenderAccount.GetAddress() }

func holding(end *ibctesting.Endpoint, address sdk.AccAddress, denom string) string {
	return appOf(end).BankKeeper.GetBalance(end.Chain.GetContext(), address, denom).Amount.String()
}

// voucherAt is the name of the other chain's coin at one end.
func voucherAt(end *ibctesting.Endpoint) string {
	return transfertypes.NewDenom(app.Denom, transfertypes.NewHop(transfertypes.PortID, end.ChannelID)).IBCDenom()
}

// transfer sends coins from one end's user, with an hour to arrive.
func transfer(t *testing.T, from *ibctesting.Endpoint, amount sdk.Coin, to sdk.AccAddress) channeltypes.Packet {
	t.Helper()
	deadline := uint64(from.Chain.Coordinator.CurrentTime.Add(time.Hour).UnixNano())
	res, err := from.Chain.SendMsgs(transfertypes.NewMsgTransfer(
		transfertypes.PortID, from.ChannelID, amount, userOf(from).String(), to.String(), clienttypes.ZeroHeight(), deadline, ""))
	require.NoError(t, err)
	packet, err := ibctesting.ParseV1PacketFromEvents(res.Events)
	require.NoError(t, err)
	return packet
}

func TestTransferThereAndBack(t *testing.T) {
	path := twoChains(t)
	a, b := path.EndpointA, path.EndpointB
	before, escrow := holding(a, userOf(a), app.Denom), transfertypes.GetEscrowAddress(transfertypes.PortID, a.ChannelID)

	packet := transfer(t, a, coin(700), userOf(b))
	require.NoError(t, b.UpdateClient())
	forged := packet
	forged.Data = bytes.ReplaceAll(packet.Data, []byte(`"700"`), []byte(`"900"`))
	require.ErrorContains(t, b.RecvPacket(forged), "invalid proof")
	require.NoError(t, path.RelayPacket(packet))
	require.Equal(t, "700", holding(a, escrow, app.Denom))
	require.Equal(t, "700", holding(b, userOf(b), voucherAt(b)))

	require.NoError(t, path.RelayPacket(transfer(t, b, sdk.NewInt64Coin(voucherAt(b), 700), userOf(a))))
	require.Equal(t, before, holding(a, userOf(a), app.Denom))
	require.Equal(t, "0", holding(a, escrow, app.Denom))
	require.True(t, appOf(b).BankKeeper.GetSupply(b.Chain.GetContext(), voucherAt(b)).IsZero())
}

func TestTransferThatTimesOutOrIsRefusedIsRefunded(t *testing.T) {
	path := twoChains(t)
	a, b := path.EndpointA, path.EndpointB
	before := holding(a, userOf(a), app.Denom)

	late := transfer(t, a, coin(700), userOf(b))
	require.NotEqual(t, before, holding(a, userOf(a), app.Denom))
	require.NoError(t, a.UpdateClient())
	require.ErrorContains(t, a.TimeoutPacket(late), "timeout not reached")
	a.Chain.Coordinator.IncrementTimeBy(time.Hour)
	require.NoError(t, b.UpdateClient())
	require.ErrorContains(t, b.RecvPacket(late), "timeout elapsed")
	require.NoError(t, a.UpdateClient())
	require.NoError(t, a.TimeoutPacket(late))
	require.Equal(t, before, holding(a, userOf(a), app.Denom))

	// The module that holds deals' money takes no gifts from other chains either.
	require.NoError(t, path.RelayPacket(transfer(t, a, coin(700), authtypes.NewModuleAddress("nilstore"))))
	require.Equal(t, before, holding(a, userOf(a), app.Denom))
	require.True(t, appOf(b).BankKeeper.GetSupply(b.Chain.GetContext(), voucherAt(b)).IsZero())
}

// updateClient sends the other chain's latest header, after a test has edited it.
func updateClient(t *testing.T, end *ibctesting.Endpoint, edit func(*ibctm.Header)) (*abci.ExecTxResult, *clienttypes.MsgUpdateClient, error) {
	t.Helper()
	other := end.Counterparty.Chain
	other.Coordinator.CommitBlock(other)
	header, err := other.IBCClientHeader(other.LatestCommittedHeader, end.GetClientLatestHeight().(clienttypes.Height))
	require.NoError(t, err)
	edit(header)
	msg, err := clienttypes.NewMsgUpdateClient(end.ClientID, header, userOf(end).String())
	require.NoError(t, err)
	res, err := end.Chain.SendMsgs(msg)
	return res, msg, err
}

func TestClientFollowsOnlySignedHeaders(t *testing.T) {
	a := twoChains(t).EndpointA
	trusted := a.GetClientLatestHeight()
	_, _, err := updateClient(t, a, func(h *ibctm.Header) { h.Commit.Signatures[0].Signature[0] ^= 1 })
	require.ErrorContains(t, err, "wrong signature")
	require.Equal(t, trusted, a.GetClientLatestHeight())

	_, _, err = updateClient(t, a, func(*ibctm.Header) {})
	require.NoError(t, err)
	require.Equal(t, a.Counterparty.Chain.LatestCommittedHeader.GetHeight(), a.GetClientLatestHeight())
}

func TestHeaderOfALargeChainIsPaidForAndFitsBesideTheDuties(t *testing.T) {
	const validators = 200
	defer func(was ibctesting.AppCreator) { ibctesting.DefaultTestingAppInit = was }(ibctesting.DefaultTestingAppInit)
	ibctesting.DefaultTestingAppInit = relayedApps(t)
	set, keys := cmttypes.RandValidatorSet(validators, 1)
	signers := map[string]cmttypes.PrivValidator{}
	for i, v := range set.Validators {
		signers[v.Address.String()] = keys[i]
	}
	chains := ibctesting.NewCoordinator(t, 1)
	large := ibctesting.NewTestChainWithValSet(t, chains, ibctesting.GetChainID(2), set, signers)
	chains.Chains[large.ChainID] = large
	path := ibctesting.NewTransferPath(chains.GetChain(ibctesting.GetChainID(1)), large)
	path.SetupClients()

	res, msg, err := updateClient(t, path.EndpointA, func(*ibctm.Header) {})
	require.NoError(t, err)
	t.Logf("%d bytes and %d gas", msg.Size(), res.GasUsed)
	// Its bytes cost 10 gas each, and it lists each validator twice.
	require.Greater(t, res.GasUsed, int64(10*msg.Size()+2*validators*2_500))
	require.Less(t, res.GasUsed, int64(app.BlockGasLimit/2/10))
}

// restart exports one end's chain, validates the genesis, and starts a new chain from it.
func restart(t *testing.T, end *ibctesting.Endpoint) *app.App {
	t.Helper()
	enc := appOf(end).Encoding()
	state := exportState(t, appOf(end), app.ExportOptions{})
	require.NoError(t, app.Modules(enc).ValidateGenesis(enc.Codec, enc.TxConfig, state))

	exported, err := appOf(end).Export(app.ExportOptions{})
	require.NoError(t, err)
	next, now := apptest.NewApp(t), end.Chain.Coordinator.CurrentTime
	_, err = next.InitChain(&abci.RequestInitChain{
		ChainId: apptest.ChainID, Time: now, InitialHeight: exported.Height,
		AppStateBytes: exported.AppState, ConsensusParams: &exported.ConsensusParams,
	})
	require.NoError(t, err)
	_, err = next.FinalizeBlock(&abci.RequestFinalizeBlock{Height: exported.Height, Time: now})
	require.NoError(t, err)
	_, err = next.Commit()
	require.NoError(t, err)
	return next
}

func TestExportKeepsALinkWhoseEndsHaveOneClientID(t *testing.T) {
	chains := ibctesting.NewCustomAppCoordinator(t, 2, relayedApps(t))
	path := ibctesting.NewPath(chains.GetChain(ibctesting.GetChainID(1)), chains.GetChain(ibctesting.GetChainID(2)))
	path.SetupV2()
	a := path.EndpointA
	require.Equal(t, a.ClientID, path.EndpointB.ClientID)

	next := restart(t, a)
	want, _ := appOf(a).IBCKeeper.ClientV2Keeper.GetClientCounterparty(a.Chain.GetContext(), a.ClientID)
	got, _ := next.IBCKeeper.ClientV2Keeper.GetClientCounterparty(next.NewContext(true), a.ClientID)
	require.Equal(t, a.ClientID, got.ClientId)
	require.Equal(t, want, got)
}

func TestExportKeepsChannelsAndPacketsOnTheirWay(t *testing.T) {
	path := twoChains(t)
	a, b := path.EndpointA, path.EndpointB
	require.NoError(t, path.RelayPacket(transfer(t, b, coin(5), userOf(a))))
	packet := transfer(t, a, coin(700), userOf(b))

	next := restart(t, a)
	modules := app.ExportOptions{Modules: []string{ibcexported.ModuleName, transfertypes.ModuleName}}
	want, got := exportState(t, appOf(a), modules), exportState(t, next, modules)
	for _, name := range modules.Modules {
		require.Contains(t, string(want[name]), a.ChannelID)
		require.JSONEq(t, string(want[name]), string(got[name]), name)
	}
	require.True(t, next.BankKeeper.HasDenomMetaData(next.NewContext(true), voucherAt(a)))
	require.Equal(t, channeltypes.CommitPacket(packet),
		next.IBCKeeper.ChannelKeeper.GetPacketCommitment(next.NewContext(true), transfertypes.PortID, a.ChannelID, packet.Sequence))
}

func TestFeesAndPoolsTakeNoForeignCoin(t *testing.T) {
	c := apptest.New(t)
	user, foreign := c.Accounts[0], sdk.NewCoins(sdk.NewInt64Coin("ibc/0123", 1000))
	require.NoError(t, c.App.BankKeeper.MintCoins(c.Context(), transfertypes.ModuleName, foreign))
	require.NoError(t, c.App.BankKeeper.SendCoinsFromModuleToAccount(c.Context(), transfertypes.ModuleName, user.Address, foreign))

	for _, gift := range []func(sdk.Coins) sdk.Msg{
		func(coins sdk.Coins) sdk.Msg { return distrtypes.NewMsgFundCommunityPool(coins, user.String()) },
		func(coins sdk.Coins) sdk.Msg {
			return distrtypes.NewMsgDepositValidatorRewardsPool(user.String(), c.Validators[0].Operator().String(), coins)
		},
	} {
		c.MustDeliver(user, gift(apptest.Coins(1)))
		_, err := c.Deliver(user, gift(foreign.Add(coin(1))))
		require.ErrorIs(t, err, sdkerrors.ErrInvalidCoins)
	}
	res := c.NextBlock(c.Sign(user, apptest.Tx{Msgs: []sdk.Msg{distrtypes.NewMsgFundCommunityPool(apptest.Coins(1), user.String())}, OtherFees: foreign}))
	require.ErrorIs(t, apptest.TxError(res.TxResults[0]), sdkerrors.ErrInvalidCoins)
}

func TestIBCSchedulesNoPlanThatWouldHaltTheChainForGood(t *testing.T) {
	c := apptest.New(t)
	upgraded := ibctm.NewClientState("next-2", ibctm.DefaultTrustLevel, time.Hour, 2*time.Hour, time.Minute,
		clienttypes.NewHeight(2, 1), commitmenttypes.GetSDKSpecs(), ibctesting.UpgradePath)
	schedule := func(name string) error {
		msg, err := clienttypes.NewMsgIBCSoftwareUpgrade(app.Authority(), upgradetypes.Plan{Name: name, Height: 100}, upgraded)
		require.NoError(t, err)
		_, err = c.App.MsgServiceRouter().Handler(msg)(c.Context(), msg)
		return err
	}
	require.ErrorIs(t, schedule("dawn"), sdkerrors.ErrInvalidRequest)
	require.NoError(t, schedule("format-4"))
}

// Format 1 has no IBC, and anyone could make an account at the transfer module's address.
func TestOldGenesisGetsIBC(t *testing.T) {
	c := apptest.New(t)
	address := authtypes.NewModuleAddress(transfertypes.ModuleName)
	c.App.AccountKeeper.SetAccount(c.Context(), c.App.AccountKeeper.NewAccountWithAddress(c.Context(), address))
	c.NextBlock()
	state := exportState(t, c.App, app.ExportOptions{ZeroHeight: true})
	delete(state, ibcexported.ModuleName)
	delete(state, transfertypes.ModuleName)
	enc := c.App.Encoding()
	require.NoError(t, app.Modules(enc).ValidateGenesis(enc.Codec, enc.TxConfig, state))
	encoded, err := json.Marshal(state)
	require.NoError(t, err)

	a, params := apptest.NewApp(t), app.DefaultConsensusParams().ToProto()
	_, err = a.InitChain(&abci.RequestInitChain{ChainId: apptest.ChainID, AppStateBytes: asFormat1(encoded), ConsensusParams: &params, Time: c.Time()})
	require.NoError(t, err)
	ctx := a.NewContext(false)
	require.True(t, a.TransferKeeper.GetParams(ctx).ReceiveEnabled)
	require.NoError(t, a.BankKeeper.MintCoins(ctx, transfertypes.ModuleName, sdk.NewCoins(sdk.NewInt64Coin("ibc/0123", 1))))
}
