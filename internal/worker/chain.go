package worker

import (
	"fmt"

	sdk "github.com/cosmos/cosmos-sdk/types"
)

// ChainConfig is the settings by which a worker reaches its chain, to embed in its Config.
type ChainConfig struct {
	Node      string `toml:"node" doc:"The RPC address of a node that you trust. If empty, that of config/client.toml."`
	ChainID   string `toml:"chain-id" doc:"The chain that the node must be on. If empty, that of config/client.toml."`
	GasPrices string `toml:"gas-prices" doc:"What to pay for a unit of gas, such as 0.001unil. If empty, that of config/client.toml."`
	Operator  string `toml:"operator" doc:"The account that the worker's key acts for, through grants. If empty, the key acts for itself."`
}

// Validate names a setting that is out of range.
func (c ChainConfig) Validate() error {
	if _, err := sdk.ParseDecCoins(c.GasPrices); err != nil {
		return fmt.Errorf("gas-prices is %.64q; it must look like 0.001unil", c.GasPrices)
	}
	if _, err := sdk.AccAddressFromBech32(c.Operator); c.Operator != "" && err != nil {
		return fmt.Errorf("operator %.100q is not an account's address: %w", c.Operator, err)
	}
	return nil
}

// Principal returns the account that the key acts for. The settings must be valid.
func (c ChainConfig) Principal(key Key) sdk.AccAddress {
	if operator, err := sdk.AccAddressFromBech32(c.Operator); err == nil {
		return operator
	}
	return key.Address()
}
