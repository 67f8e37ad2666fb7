package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
)

const redialInterval = 250 * time.Millisecond

// ChainConfig is the settings by which a worker reaches its chain, to embed in its Config.
type ChainConfig struct {
	Node        string `toml:"node" doc:"The RPC address of a node that you trust, or several with commas between to fail over. If empty, that of config/client.toml."`
	ChainID     string `toml:"chain-id" doc:"The chain that the node must be on. If empty, that of config/client.toml."`
	GasPrices   string `toml:"gas-prices" doc:"What to pay for a unit of gas, such as 0.001unil. If empty, that of config/client.toml, or else the node's minimum."`
	MaxGasPrice string `toml:"max-gas-price" doc:"The most to offer for a unit of gas when blocks are full. If empty, that of config/client.toml, or else ten times gas-prices, or else 0.1unil."`
	Operator    string `toml:"operator" doc:"The account that the worker's key acts for, through grants. If empty, the key acts for itself."`

	AllowPrivate bool `toml:"allow-private-endpoints" doc:"Whether to dial loopback and private addresses that are read from the chain. Anyone can register such an endpoint, so this is for closed networks only."`
}

// Chain returns these settings from the Config that embeds them.
func (c *ChainConfig) Chain() *ChainConfig { return c }

// Validate names a setting that is out of range.
func (c ChainConfig) Validate() error {
	if _, err := sdk.ParseDecCoin(c.GasPrices); c.GasPrices != "" && err != nil {
		return fmt.Errorf("gas-prices is %.64q; it must look like 0.001unil", c.GasPrices)
	}
	if _, err := sdk.ParseDecCoin(c.MaxGasPrice); c.MaxGasPrice != "" && err != nil {
		return fmt.Errorf("max-gas-price is %.64q; it must look like 0.01unil", c.MaxGasPrice)
	}
	if _, err := sdk.AccAddressFromBech32(c.Operator); c.Operator != "" && err != nil {
		return fmt.Errorf("operator %.100q is not an account's address: %w", c.Operator, err)
	}
	return nil
}

// Await dials the node, and waits for one that is not up, as at boot. The caller closes the client.
func (c ChainConfig) Await(ctx context.Context, log *slog.Logger) (*chain.Client, error) {
	client, err := c.Dial(ctx)
	if errors.Is(err, chain.ErrUnreachable) {
		log.Warn("waiting for the node", "err", err)
	}
	for errors.Is(err, chain.ErrUnreachable) && retry.Pause(ctx, redialInterval) {
		client, err = c.Dial(ctx)
	}
	if err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	return client, nil
}

// Connect is Await, and also returns a signer for the key.
func (c ChainConfig) Connect(ctx context.Context, key Key, log *slog.Logger) (*chain.Client, *chain.Signer, error) {
	client, err := c.Await(ctx, log)
	if err != nil {
		return nil, nil, err
	}
	signer, err := c.Signer(client, key)
	if err != nil {
		return nil, nil, errors.Join(err, client.Close())
	}
	return client, signer, nil
}

// SignerConfig says how the key signs, and what it pays.
func (c ChainConfig) SignerConfig(key Key) (chain.SignerConfig, error) {
	ring, err := key.keyring()
	return chain.SignerConfig{
			Keyring: ring, KeyName: keyName, Granter: c.Operator, GasPrices: c.GasPrices, MaxGasPrice: c.MaxGasPrice,
		},
		err
}

// Signer returns a signer for the key.
func (c ChainConfig) Signer(client *chain.Client, key Key) (*chain.Signer, error) {
	config, err := c.SignerConfig(key)
	if err != nil {
		return nil, err
	}
	return client.NewSigner(config)
}

// Dial tries the node once, and checks its chain. The caller closes the client.
func (c ChainConfig) Dial(ctx context.Context) (*chain.Client, error) {
	client, err := chain.Dial(ctx, c.Node)
	if err == nil && c.ChainID != "" && c.ChainID != client.ChainID() {
		_ = client.Close()
		return nil, fmt.Errorf("node %s is on chain %q, but chain-id is set to %q",
			client.Node(), client.ChainID(), c.ChainID)
	}
	return client, err
}
