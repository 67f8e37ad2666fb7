// Package genesis lays out a new chain whose keys are all at hand, as on a
// devnet or in a test.
package genesis

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/cosmos/gogoproto/proto"

	"cosmossdk.io/math"

	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authsigning "github.com/cosmos/cosmos-sdk/x/auth/signing"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Builder collects a genesis. It keeps its first error for Build.
type Builder struct {
	// State is the genesis of each module so far.
	State app.GenesisState

	chainID string
	enc     app.Encoding
	err     error
}

// New starts from the default genesis.
func New(chainID string) *Builder {
	enc := app.NewEncoding()
	return &Builder{State: app.DefaultGenesis(enc), chainID: chainID, enc: enc}
}

// Edit changes one module's genesis:
//
//	Edit(b, "gov", func(g *v1.GenesisState) { g.Params.Quorum = "0.1" })
func Edit[T any, G interface {
	*T
	proto.Message
}](b *Builder, module string, edit func(G)) {
	state := G(new(T))
	err := b.enc.Codec.UnmarshalJSON(b.State[module], state)
	if err == nil {
		edit(state)
		b.State[module], err = b.enc.Codec.MarshalJSON(state)
	}
	b.note(module, err)
}

func (b *Builder) note(module string, err error) {
	if b.err == nil && err != nil {
		b.err = fmt.Errorf("genesis of %s: %w", module, err)
	}
}

// Params returns x/nilstore's parameters as they stand.
func (b *Builder) Params() (params types.Params) {
	Edit(b, types.ModuleName, func(g *types.GenesisState) { params = g.Params })
	return params
}

// AddAccount makes an account with that many unil.
func (b *Builder) AddAccount(address sdk.AccAddress, balance int64) {
	Edit(b, authtypes.ModuleName, func(g *authtypes.GenesisState) {
		account, err := codectypes.NewAnyWithValue(authtypes.NewBaseAccount(address, nil, uint64(len(g.Accounts)), 0))
		b.note(authtypes.ModuleName, err)
		g.Accounts = append(g.Accounts, account)
	})
	b.addBalance(address, math.NewInt(balance))
}

func (b *Builder) addBalance(address sdk.AccAddress, amount math.Int) {
	if amount.IsZero() {
		return
	}
	Edit(b, banktypes.ModuleName, func(g *banktypes.GenesisState) {
		g.Balances = append(g.Balances,
			banktypes.Balance{Address: address.String(), Coins: sdk.NewCoins(types.Coin(amount))})
	})
}

// Grant lets grantee send messages of those type URLs for granter, for ever.
func (b *Builder) Grant(granter, grantee sdk.AccAddress, typeURLs []string) {
	Edit(b, authz.ModuleName, func(g *authz.GenesisState) {
		for _, url := range typeURLs {
			grant, err := codectypes.NewAnyWithValue(authz.NewGenericAuthorization(url))
			b.note(authz.ModuleName, err)
			g.Authorization = append(g.Authorization, authz.GrantAuthorization{
				Granter: granter.String(), Grantee: grantee.String(), Authorization: grant,
			})
		}
	})
}

// AddProvider registers a provider with the least bond that the parameters, as
// they stand, ask of it. The bond is new money.
func (b *Builder) AddProvider(address sdk.AccAddress, moniker, endpoint string, capacity uint64) {
	Edit(b, types.ModuleName, func(g *types.GenesisState) {
		number, bond := uint64(len(g.Providers)), g.Params.RequiredBond(capacity)
		g.Providers = append(g.Providers,
			types.NewProvider(number, address.String(), moniker, endpoint, capacity, bond))
	})
}

// AddReader gives an account a reading balance, and a key with a deposit.
func (b *Builder) AddReader(owner string, publicKey []byte, balance, deposit uint64) {
	Edit(b, types.ModuleName, func(g *types.GenesisState) {
		g.LastReadingKeyId++
		g.ReadingBalances = append(g.ReadingBalances, types.ReadingBalance{Owner: owner, Balance: balance})
		g.ReadingKeys = append(g.ReadingKeys,
			types.ReadingKey{Id: g.LastReadingKeyId, Owner: owner, PublicKey: publicKey, Deposit: deposit})
	})
}

// AddValidator has an account stake some of its balance in a genesis transaction.
func (b *Builder) AddValidator(
	operator cryptotypes.PrivKey, moniker string, consensusKey cryptotypes.PubKey, stake int64,
) {
	tenth := math.LegacyNewDecWithPrec(1, 1)
	msg, err := stakingtypes.NewMsgCreateValidator(sdk.ValAddress(operator.PubKey().Address()).String(), consensusKey,
		sdk.NewInt64Coin(app.Denom, stake), stakingtypes.Description{Moniker: moniker},
		stakingtypes.NewCommissionRates(tenth, tenth, tenth), math.OneInt())
	var tx json.RawMessage
	if err == nil {
		tx, err = b.sign(operator, msg)
	}
	b.note(genutiltypes.ModuleName, err)
	if err == nil {
		Edit(b, genutiltypes.ModuleName, func(g *genutiltypes.GenesisState) { g.GenTxs = append(g.GenTxs, tx) })
	}
}

func (b *Builder) sign(key cryptotypes.PrivKey, msg sdk.Msg) (json.RawMessage, error) {
	const (
		mode = signing.SignMode_SIGN_MODE_DIRECT
		gas  = 1_000_000
	)
	tx := b.enc.TxConfig.NewTxBuilder()
	tx.SetGasLimit(gas)
	if err := tx.SetMsgs(msg); err != nil {
		return nil, err
	}
	// The signature covers the signer's key and mode, so these go in first.
	unsigned := signing.SignatureV2{PubKey: key.PubKey(), Data: &signing.SingleSignatureData{SignMode: mode}}
	if err := tx.SetSignatures(unsigned); err != nil {
		return nil, err
	}
	signer := authsigning.SignerData{
		Address: sdk.AccAddress(key.PubKey().Address()).String(), ChainID: b.chainID, PubKey: key.PubKey(),
	}
	signature, err := clienttx.SignWithPrivKey(context.Background(), mode, signer, tx, key, b.enc.TxConfig, 0)
	if err != nil {
		return nil, err
	}
	if err := tx.SetSignatures(signature); err != nil {
		return nil, err
	}
	return b.enc.TxConfig.TxJSONEncoder()(tx.GetTx())
}

// Build funds x/nilstore's account with what its records lock, checks every
// module's state and returns the document. It ends the builder's use.
func (b *Builder) Build() (*genutiltypes.AppGenesis, error) {
	Edit(b, types.ModuleName, func(g *types.GenesisState) {
		b.addBalance(authtypes.NewModuleAddress(types.ModuleName), g.Locked())
	})
	if b.err != nil {
		return nil, b.err
	}
	if err := app.Modules(b.enc).ValidateGenesis(b.enc.Codec, b.enc.TxConfig, b.State); err != nil {
		return nil, fmt.Errorf("invalid genesis: %w", err)
	}
	return app.NewGenesis(b.chainID, b.State)
}
