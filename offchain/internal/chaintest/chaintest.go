// Package chaintest runs the real application under a real CometBFT node inside
// a test, with fast blocks, funded keys and RPC on a free loopback port.
package chaintest

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"net/http"
	"testing"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/cosmos/cosmos-sdk/crypto/hd"
	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
	runner "github.com/nilchain/nilchain/app/node"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// ChainID names every test chain.
	ChainID = "nilchain-test"
	// Balance is what each account starts with, in unil.
	Balance = 1_000_000_000_000_000
)

// Config describes a chain. Its zero value is usable.
type Config struct {
	// Accounts is the number of users; 2 if zero.
	Accounts int
	// Providers has the endpoint of each provider that is bonded at genesis.
	Providers []string
	// Capacity is each provider's; 64 GiB if zero.
	Capacity uint64
	// Params edits x/nilstore's default parameters, whose block_time is BlockTime.
	Params func(*types.Params)
	// Genesis makes any other change, last.
	Genesis func(*genesis.Builder)
	// BlockTime is the pause between blocks; 50 ms if zero.
	BlockTime time.Duration
	// MinGasPrices is the node's setting; gas is free if empty.
	MinGasPrices string
	// Comet edits the node's config.toml.
	Comet func(*cmtconfig.Config)
	// Intercept wraps the node's RPC server, as a faulty proxy would.
	Intercept func(http.Handler) http.Handler
}

// Account is a funded key, which the chain's Keyring holds under Name.
type Account struct {
	Name    string
	Address string
	Key     *secp256k1.PrivKey
}

// AccAddress returns the address as bytes.
func (a Account) AccAddress() sdk.AccAddress { return sdk.AccAddress(a.Key.PubKey().Address()) }

// Provider is a provider's operator, and the key that has its worker's grants.
type Provider struct {
	Account
	Worker   Account
	Endpoint string
}

// Chain is a running chain of one validator.
type Chain struct {
	// RPC is the node's address, which stays the same over restarts.
	RPC       string
	Client    *chain.Client
	Keyring   keyring.Keyring
	Validator Account
	Accounts  []Account
	Providers []Provider

	tb   testing.TB
	node *node
}

// Start runs a chain until the test ends. It returns after the first block.
// Under -short it skips the test.
func Start(tb testing.TB, cfg Config) *Chain {
	tb.Helper()
	if testing.Short() {
		tb.Skip("it runs a node")
	}
	cfg.BlockTime = cmp.Or(cfg.BlockTime, 50*time.Millisecond)
	c := &Chain{tb: tb, Keyring: keyring.NewInMemory(app.NewEncoding().Codec), node: newNode(tb, cfg)}

	b := genesis.New(ChainID)
	genesis.Edit(b, types.ModuleName, func(g *types.GenesisState) {
		g.Params.BlockTime = cfg.BlockTime
		if cfg.Params != nil {
			cfg.Params(&g.Params)
		}
	})
	c.Validator = c.addAccount(b, "validator")
	b.AddValidator(c.Validator.Key, c.Validator.Name, c.node.consensusKey(), Balance/1000)
	for i := range cmp.Or(cfg.Accounts, 2) {
		c.Accounts = append(c.Accounts, c.addAccount(b, fmt.Sprint("user-", i)))
	}
	for i, endpoint := range cfg.Providers {
		p := Provider{
			Account: c.addAccount(b, fmt.Sprint("provider-", i)),
			Worker:  c.addAccount(b, fmt.Sprint("worker-", i)), Endpoint: endpoint,
		}
		b.AddProvider(p.AccAddress(), p.Name, endpoint, cmp.Or(cfg.Capacity, 64<<30))
		b.Grant(p.AccAddress(), p.Worker.AccAddress(), types.ProviderWorkerMessages())
		c.Providers = append(c.Providers, p)
	}
	if cfg.Genesis != nil {
		cfg.Genesis(b)
	}
	doc, err := b.Build()
	require.NoError(tb, err)
	c.node.genesis, err = doc.ToGenesisDoc()
	require.NoError(tb, err)

	tb.Cleanup(c.Stop)
	c.node.start()
	c.RPC = "http://" + c.node.address
	c.Client = c.Dial()
	c.WaitBlocks(1)
	return c
}

// addAccount derives the key from the name, so that runs are alike.
func (c *Chain) addAccount(b *genesis.Builder, name string) Account {
	a := Account{Name: name, Key: secp256k1.GenPrivKeyFromSecret([]byte(name))}
	a.Address = a.AccAddress().String()
	require.NoError(c.tb, c.Keyring.ImportPrivKeyHex(name, hex.EncodeToString(a.Key.Key), string(hd.Secp256k1Type)))
	b.AddAccount(a.AccAddress(), Balance)
	return a
}

// Dial returns another client, which is closed when the test ends.
func (c *Chain) Dial() *chain.Client {
	c.tb.Helper()
	client, err := chain.Dial(c.tb.Context(), c.RPC)
	require.NoError(c.tb, err)
	c.tb.Cleanup(func() { client.Close() })
	return client
}

// Signer returns a signer for an account.
func (c *Chain) Signer(a Account) *chain.Signer { return c.signer(a, "") }

// WorkerSigner returns a signer that acts for a provider through its grants.
func (c *Chain) WorkerSigner(p Provider) *chain.Signer { return c.signer(p.Worker, p.Address) }

func (c *Chain) signer(a Account, granter string) *chain.Signer {
	c.tb.Helper()
	signer, err := c.Client.NewSigner(chain.SignerConfig{Keyring: c.Keyring, KeyName: a.Name, Granter: granter})
	require.NoError(c.tb, err)
	return signer
}

// WaitBlocks waits for n more blocks and returns the height.
func (c *Chain) WaitBlocks(n int64) int64 {
	c.tb.Helper()
	height, err := c.Client.Height(c.tb.Context())
	require.NoError(c.tb, err)
	height, err = c.Client.WaitHeight(c.tb.Context(), height+n)
	require.NoError(c.tb, err)
	return height
}

// Node returns the node, while it runs.
func (c *Chain) Node() *runner.Node { return c.node.running }

// Stop stops the node, if it runs, and cuts its connections. It keeps its
// blocks and state, and loses its mempool.
func (c *Chain) Stop() { c.node.stop() }

// Restart stops the node, if it runs, and starts it again.
func (c *Chain) Restart() {
	c.node.stop()
	c.node.start()
}
