package app

import (
	"context"
	"encoding/json"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/gov"
	govtypes "github.com/cosmos/cosmos-sdk/x/gov/types"
	govv1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1"
)

// govModule is x/gov with a genesis in which its account may hold more than the deposits. Anyone can
// send to that account, and the SDK's module would then refuse every export of the chain.
type govModule struct {
	gov.AppModule
	keepers Keepers
}

func (m govModule) InitGenesis(ctx sdk.Context, cdc codec.JSONCodec, data json.RawMessage) []abci.ValidatorUpdate {
	var state govv1.GenesisState
	cdc.MustUnmarshalJSON(data, &state)
	bank := upToDeposits{BankKeeper: m.keepers.BankKeeper}
	for _, deposit := range state.Deposits {
		bank.deposits = bank.deposits.Add(deposit.Amount...)
	}
	gov.InitGenesis(ctx, m.keepers.AccountKeeper, bank, m.keepers.GovKeeper, &state)
	return nil
}

// upToDeposits hides a surplus, but not a shortfall.
type upToDeposits struct {
	govtypes.BankKeeper
	deposits sdk.Coins
}

func (b upToDeposits) GetAllBalances(ctx context.Context, address sdk.AccAddress) sdk.Coins {
	return b.BankKeeper.GetAllBalances(ctx, address).Min(b.deposits)
}
