package app

import (
	"encoding/json"
	"fmt"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/cosmos/cosmos-sdk/version"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	minttypes "github.com/cosmos/cosmos-sdk/x/mint/types"
	slashingtypes "github.com/cosmos/cosmos-sdk/x/slashing/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
)

// BlockGasLimit is the gas that a block may use on a new chain.
const BlockGasLimit = 100_000_000

// BlockByteLimit is the size of the largest block of a new chain. A byte costs 10 gas, so a block's gas
// pays for all its bytes with over half left for their work. At CometBFT's default rate it reaches a
// peer in under a second.
const BlockByteLimit = 4 << 20

// The SDK's defaults assume a block every 5 s; this chain makes one a second.
const (
	blocksPerYear = 365 * 24 * 60 * 60
	// A validator is jailed for missing half of this window, or nearly 3 hours
	// of blocks, which leaves time for a restart or an upgrade.
	signedBlocksWindow = 20_000
	// Each entry holds the whole validator set, and IBC reads none.
	historicalEntries = 100
)

// GenesisState is the genesis of each module, by the module's name.
type GenesisState = map[string]json.RawMessage

// DefaultGenesis returns the state of a chain with no accounts or validators.
func DefaultGenesis(enc Encoding) GenesisState {
	state := Modules(enc).DefaultGenesis(enc.Codec)

	bank := banktypes.DefaultGenesisState()
	bank.DenomMetadata = []banktypes.Metadata{{
		Name:        "NilStore",
		Description: "The coin that pays for storage and secures the NilStore chain.",
		Symbol:      "NIL",
		Base:        Denom,
		Display:     "nil",
		DenomUnits:  []*banktypes.DenomUnit{{Denom: Denom}, {Denom: "nil", Exponent: 6}},
	}}
	state[banktypes.ModuleName] = enc.Codec.MustMarshalJSON(bank)

	mint := minttypes.DefaultGenesisState()
	mint.Params.BlocksPerYear = blocksPerYear
	state[minttypes.ModuleName] = enc.Codec.MustMarshalJSON(mint)

	staking := stakingtypes.DefaultGenesisState()
	staking.Params.HistoricalEntries = historicalEntries
	state[stakingtypes.ModuleName] = enc.Codec.MustMarshalJSON(staking)

	slashing := slashingtypes.DefaultGenesisState()
	slashing.Params.SignedBlocksWindow = signedBlocksWindow
	state[slashingtypes.ModuleName] = enc.Codec.MustMarshalJSON(slashing)
	return state
}

// DefaultConsensusParams returns CometBFT's defaults with this chain's limits on a block, and with
// evidence that lasts as long as unbonding.
func DefaultConsensusParams() *cmttypes.ConsensusParams {
	params := cmttypes.DefaultConsensusParams()
	params.Block.MaxGas, params.Block.MaxBytes = BlockGasLimit, BlockByteLimit
	params.Evidence.MaxAgeDuration = stakingtypes.DefaultUnbondingTime
	return params
}

// NewGenesis returns the genesis document of a chain that starts now from
// state, with the default consensus parameters.
func NewGenesis(chainID string, state GenesisState) (*genutiltypes.AppGenesis, error) {
	appState, err := json.MarshalIndent(state, "", "  ")
	if err != nil {
		return nil, fmt.Errorf("encode the genesis state: %w", err)
	}
	genesis := &genutiltypes.AppGenesis{
		AppName:       version.AppName,
		AppVersion:    version.Version,
		GenesisTime:   time.Now().UTC(),
		ChainID:       chainID,
		InitialHeight: 1,
		AppState:      appState,
		Consensus:     &genutiltypes.ConsensusGenesis{Params: DefaultConsensusParams()},
	}
	if err := genesis.ValidateAndComplete(); err != nil {
		return nil, fmt.Errorf("invalid genesis: %w", err)
	}
	return genesis, nil
}
