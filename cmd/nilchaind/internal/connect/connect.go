// Package connect gives commands a chain client and a signer, from the flags,
// the environment and client.toml that the root command has settled.
package connect

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/reads"
)

// Each of these names a flag and a key of client.toml.
const (
	FlagAllowPrivate = "allow-private-endpoints"
	FlagMaxGasPrice  = "max-gas-price"
)

// AddQueryFlags adds the flags of a command that only reads the chain.
func AddQueryFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.String(flags.FlagNode, "", "a node's RPC address, or several with commas between (default: node in client.toml)")
	f.StringP(flags.FlagOutput, "o", flags.OutputFormatText, "text or json")
	f.Bool(FlagAllowPrivate, false, "contact providers at loopback and private addresses")
}

// AddFlags adds the flags of a command that also uses a key.
func AddFlags(cmd *cobra.Command) {
	AddQueryFlags(cmd)
	AddKeyFlags(cmd)
	f := cmd.Flags()
	f.String(flags.FlagGasPrices, "", "the price of a unit of gas, such as 0.001unil (default: the node's minimum)")
	f.String(FlagMaxGasPrice, "",
		"the most to offer for a unit of gas when blocks are full (default: ten times --gas-prices, or else 0.1unil)")
}

// AddKeyFlags adds the flags that choose a key.
func AddKeyFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.String(flags.FlagFrom, "", "the name or address of your key (default: keyring-default-keyname in client.toml)")
	f.String(flags.FlagKeyringBackend, "",
		"where keys are kept: os, file, kwallet, pass or test (default: as in client.toml)")
}

// Client connects to the node. It fails if the home is set up for another chain
// than the node's. The caller closes the client.
func Client(cmd *cobra.Command) (*chain.Client, error) {
	settings := client.GetClientContextFromCmd(cmd)
	c, err := chain.Dial(cmd.Context(), cmp.Or(FlagText(cmd, flags.FlagNode), settings.NodeURI))
	if err != nil {
		return nil, err
	}
	if settings.ChainID != "" && settings.ChainID != c.ChainID() {
		c.Close()
		return nil, fmt.Errorf("node %s is on chain %q, but chain-id is set to %q",
			c.Node(), c.ChainID(), settings.ChainID)
	}
	return c, nil
}

// Wallet returns one for the home's reading key, or nil if it has none.
func Wallet(cmd *cobra.Command, node *chain.Client) (*reads.Wallet, error) {
	return reads.InHome(Home(cmd), node)
}

// ErrNoKey says how to choose a key.
var ErrNoKey = errors.New("no key to sign with: pass --from, or set keyring-default-keyname in client.toml")

// SignerConfig names --from, or else the home's default key.
func SignerConfig(cmd *cobra.Command) (chain.SignerConfig, error) {
	settings := client.GetClientContextFromCmd(cmd)
	from := cmp.Or(FlagText(cmd, flags.FlagFrom), settings.KeyringDefaultKeyName)
	if from == "" {
		return chain.SignerConfig{}, ErrNoKey
	}
	return chain.SignerConfig{
		Keyring: settings.Keyring, KeyName: from,
		GasPrices: FlagText(cmd, flags.FlagGasPrices), MaxGasPrice: FlagText(cmd, FlagMaxGasPrice),
	}, nil
}

// Signer returns a signer for that key.
func Signer(cmd *cobra.Command, c *chain.Client) (*chain.Signer, error) {
	config, err := SignerConfig(cmd)
	if err != nil {
		return nil, err
	}
	return c.NewSigner(config)
}

// AllowPrivate reports whether endpoints read from the chain may be loopback or
// private addresses. The root command has put client.toml's answer in the flag.
func AllowPrivate(cmd *cobra.Command) bool { return FlagText(cmd, FlagAllowPrivate) == "true" }

// Address returns the address of that key, or the address that was given in its place.
func Address(cmd *cobra.Command) (string, error) {
	config, err := SignerConfig(cmd)
	if err != nil {
		return "", err
	}
	if address, err := sdk.AccAddressFromBech32(config.KeyName); err == nil {
		return address.String(), nil
	}
	address, _, _, err := client.GetFromFields(client.Context{}, config.Keyring, config.KeyName)
	if err != nil {
		return "", fmt.Errorf("the keyring has no key %q", config.KeyName)
	}
	return address.String(), nil
}
