package apptest

import (
	"encoding/json"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"

	"github.com/nilchain/nilchain/app"
)

// Amounts at genesis, in the chain's smallest unit.
const (
	Balance = 1_000_000_000_000_000
	Stake   = 1_000_000_000
)

// Option changes how New sets a chain up.
type Option func(*config)

type config struct {
	validators, accounts int
	edits                []func(codec.Codec, app.GenesisState) error
	baseApp              []func(*baseapp.BaseApp)
	db                   dbm.DB
}

// WithValidators sets the number of validators.
func WithValidators(n int) Option { return func(c *config) { c.validators = n } }

// WithAccounts sets the number of funded accounts.
func WithAccounts(n int) Option { return func(c *config) { c.accounts = n } }

// WithDB replaces the memory database. The chain closes it.
func WithDB(db dbm.DB) Option { return func(c *config) { c.db = db } }

// WithBaseApp adds node settings, such as a snapshot store.
func WithBaseApp(options ...func(*baseapp.BaseApp)) Option {
	return func(c *config) { c.baseApp = append(c.baseApp, options...) }
}

// WithGenesis edits one module's genesis:
//
//	WithGenesis("gov", func(g *v1.GenesisState) { g.Params.Quorum = "0.1" })
func WithGenesis[T any, G interface {
	*T
	proto.Message
}](module string, edit func(G)) Option {
	return func(c *config) {
		c.edits = append(c.edits, func(cdc codec.Codec, state app.GenesisState) error {
			genesis := G(new(T))
			err := cdc.UnmarshalJSON(state[module], genesis)
			if err != nil {
				return err
			}
			edit(genesis)
			state[module], err = cdc.MarshalJSON(genesis)
			return err
		})
	}
}

// Coins returns an amount of the chain's coin.
func Coins(amount int64) sdk.Coins { return sdk.NewCoins(sdk.NewInt64Coin(app.Denom, amount)) }

// genesis funds the accounts and has each validator join by a signed genesis
// transaction, as on a real network.
func (c *Chain) genesis(cfg config) []byte {
	c.tb.Helper()
	enc := c.App.Encoding()
	state := app.DefaultGenesis(enc)

	var accounts authtypes.GenesisAccounts
	bank := banktypes.GetGenesisStateFromAppState(enc.Codec, state)
	fund := func(a Account, amount int64) {
		accounts = append(accounts, authtypes.NewBaseAccount(a.Address, nil, uint64(len(accounts)), 0))
		bank.Balances = append(bank.Balances, banktypes.Balance{Address: a.String(), Coins: Coins(amount)})
	}
	for _, a := range c.Accounts {
		fund(a, Balance)
	}
	var genTxs []json.RawMessage
	for _, v := range c.Validators {
		fund(v.Account, Balance+Stake)
		genTx, err := enc.TxConfig.TxJSONEncoder()(
			sign(c.tb, ChainID, v.Account, 0, Tx{Msgs: []sdk.Msg{c.CreateValidatorMsg(v, Stake)}}))
		require.NoError(c.tb, err)
		genTxs = append(genTxs, genTx)
	}
	state[authtypes.ModuleName] = enc.Codec.MustMarshalJSON(
		authtypes.NewGenesisState(authtypes.DefaultParams(), accounts))
	state[banktypes.ModuleName] = enc.Codec.MustMarshalJSON(bank)
	state[genutiltypes.ModuleName] = enc.Codec.MustMarshalJSON(genutiltypes.NewGenesisState(genTxs))

	for _, edit := range cfg.edits {
		require.NoError(c.tb, edit(enc.Codec, state))
	}
	encoded, err := json.Marshal(state)
	require.NoError(c.tb, err)
	return encoded
}

func (c *Chain) checkGenesis(encoded []byte) {
	c.tb.Helper()
	var state app.GenesisState
	require.NoError(c.tb, json.Unmarshal(encoded, &state))
	enc := c.App.Encoding()
	require.NoError(c.tb, app.Modules(enc).ValidateGenesis(enc.Codec, enc.TxConfig, state))
}
