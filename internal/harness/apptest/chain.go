// Package apptest runs the real application on a memory database for tests.
// It plays CometBFT's part: it makes blocks, votes for them and follows the
// validator set. Keys, times and hashes are the same in every run.
package apptest

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cryptoenc "github.com/cometbft/cometbft/crypto/encoding"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	gogogrpc "github.com/cosmos/gogoproto/grpc"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/core/header"
	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/nohalt"
)

const (
	// ChainID names every test chain.
	ChainID = "nilchain-test"
	// BlockInterval is the time between blocks.
	BlockInterval = time.Second
)

// Chain is an application that has committed its first block. Its methods
// fail the test on any error that they do not return.
type Chain struct {
	App *app.App
	// Accounts each start with Balance.
	Accounts []Account
	// Validators each start with Stake bonded and Balance to spend.
	Validators []Validator

	tb     testing.TB
	height int64
	time   time.Time
	power  map[string]int64 // of the validator set, by consensus address
	// faults collects the block hooks' faults once a test has said that it expects some.
	faults *[]string
	// waiting is CometBFT's mempool.
	waiting [][]byte
}

// Block is what a test may choose about a block.
type Block struct {
	Txs         [][]byte
	Misbehavior []abci.Misbehavior
	// Delay is added to the usual time since the last block.
	Delay time.Duration
}

// New starts a chain, by default with one validator and four accounts.
func New(tb testing.TB, options ...Option) *Chain {
	tb.Helper()
	cfg := config{validators: 1, accounts: 4, db: dbm.NewMemDB()}
	for _, option := range options {
		option(&cfg)
	}
	c := &Chain{tb: tb, time: time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)}
	for i := range cfg.accounts {
		c.Accounts = append(c.Accounts, NewAccount(fmt.Sprint("account-", i)))
	}
	for i := range cfg.validators {
		c.Validators = append(c.Validators, NewValidator(fmt.Sprint("validator-", i)))
	}
	c.App = open(tb, cfg.db, c.noteFault, cfg.baseApp)
	params := app.DefaultConsensusParams().ToProto()
	c.start(&abci.RequestInitChain{AppStateBytes: c.genesis(cfg), ConsensusParams: &params, InitialHeight: 1})
	return c
}

// NewApp returns an application that has not seen a genesis.
func NewApp(tb testing.TB, options ...func(*baseapp.BaseApp)) *app.App {
	tb.Helper()
	return open(tb, dbm.NewMemDB(), func(fault string) { tb.Error(fault) }, options)
}

func open(tb testing.TB, db dbm.DB, onFault func(string), options []func(*baseapp.BaseApp)) *app.App {
	tb.Helper()
	// Pruning in the background would leave a goroutine for each store, which polls for ever.
	options = append(slices.Clone(options), baseapp.SetChainID(ChainID), baseapp.SetIAVLSyncPruning(true))
	a, err := app.New(nohalt.Watch(onFault), db, app.Options{Home: tb.TempDir()}, options...)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, a.Close()) })
	return a
}

// ExpectFaults returns the list to which the errors and panics that block hooks swallow are added
// from now on. Without it, each fails the test.
func (c *Chain) ExpectFaults() *[]string {
	c.faults = new([]string)
	return c.faults
}

func (c *Chain) noteFault(fault string) {
	if c.faults == nil {
		c.tb.Errorf("at height %d: %s", c.height, fault)
	} else {
		*c.faults = append(*c.faults, fault)
	}
}

// Reimport exports the chain, checks the genesis, and starts a new chain from
// it with the same keys.
func (c *Chain) Reimport(opts app.ExportOptions) *Chain {
	c.tb.Helper()
	exported, err := c.App.Export(opts)
	require.NoError(c.tb, err)
	req := &abci.RequestInitChain{
		AppStateBytes:   exported.AppState,
		ConsensusParams: &exported.ConsensusParams,
		InitialHeight:   max(exported.Height, 1),
	}
	for _, v := range exported.Validators {
		req.Validators = append(req.Validators, abci.Ed25519ValidatorUpdate(v.PubKey.Bytes(), v.Power))
	}
	next := &Chain{App: NewApp(c.tb), Accounts: c.Accounts, Validators: c.Validators, tb: c.tb, time: c.time}
	next.start(req)
	return next
}

func (c *Chain) start(req *abci.RequestInitChain) {
	c.tb.Helper()
	c.checkGenesis(req.AppStateBytes)
	req.ChainId, req.Time = ChainID, c.time
	res, err := c.App.InitChain(req)
	require.NoError(c.tb, err)

	// The first block carries no votes.
	c.height, c.power = req.InitialHeight-1, make(map[string]int64)
	c.NextBlock()
	c.updateValidators(res.Validators)
}

// Height returns the height of the last committed block.
func (c *Chain) Height() int64 { return c.height }

// Context returns a context on the latest state, at the last block's height
// and time, with unlimited gas. What is written through it is seen at once
// and committed with the next block.
func (c *Chain) Context() sdk.Context {
	return c.App.NewUncachedContext(false, cmtproto.Header{ChainID: ChainID, Height: c.height, Time: c.time}).
		WithHeaderInfo(header.Info{ChainID: ChainID, Height: c.height, Time: c.time})
}

// QueryConn returns a connection for generated query clients. Take a new one
// after each block: it keeps the height and time at which it was made.
func (c *Chain) QueryConn() gogogrpc.ClientConn {
	return &baseapp.QueryServiceTestHelper{GRPCQueryRouter: c.App.GRPCQueryRouter(), Ctx: c.Context()}
}

// Balance returns how much of the chain's coin an address holds.
func (c *Chain) Balance(address sdk.AccAddress) math.Int {
	return c.App.BankKeeper.GetBalance(c.Context(), address, app.Denom).Amount
}

// NextBlock commits a block of the given transactions.
func (c *Chain) NextBlock(txs ...[]byte) *abci.ResponseFinalizeBlock {
	c.tb.Helper()
	return c.Commit(Block{Txs: txs})
}

// AdvanceBlocks commits n empty blocks.
func (c *Chain) AdvanceBlocks(n int) {
	c.tb.Helper()
	for range n {
		c.NextBlock()
	}
}

// Commit executes and commits a block that every validator has voted for.
func (c *Chain) Commit(block Block) *abci.ResponseFinalizeBlock {
	c.tb.Helper()
	c.height++
	c.time = c.time.Add(BlockInterval + block.Delay)
	hash := sha256.Sum256(fmt.Append(nil, c.height, c.App.LastCommitID().Hash, len(block.Txs)))
	req := &abci.RequestFinalizeBlock{
		Height: c.height, Time: c.time, Hash: hash[:], Txs: block.Txs, Misbehavior: block.Misbehavior,
		ProposerAddress: c.Validators[0].ConsAddress(),
	}
	for _, address := range slices.Sorted(maps.Keys(c.power)) {
		req.DecidedLastCommit.Votes = append(req.DecidedLastCommit.Votes, abci.VoteInfo{
			Validator:   abci.Validator{Address: []byte(address), Power: c.power[address]},
			BlockIdFlag: cmtproto.BlockIDFlagCommit,
		})
	}
	res, err := c.App.FinalizeBlock(req)
	require.NoError(c.tb, err, "the chain halted at height %d", c.height)
	_, err = c.App.Commit()
	require.NoError(c.tb, err)
	c.updateValidators(res.ValidatorUpdates)
	c.recheck(block.Txs)
	return res
}

// Power returns a validator's voting power as CometBFT would see it: zero if
// it is not in the set.
func (c *Chain) Power(v Validator) int64 { return c.power[string(v.ConsAddress())] }

func (c *Chain) updateValidators(updates []abci.ValidatorUpdate) {
	c.tb.Helper()
	for _, update := range updates {
		key, err := cryptoenc.PubKeyFromProto(update.PubKey)
		require.NoError(c.tb, err)
		c.power[string(key.Address())] = update.Power
	}
	maps.DeleteFunc(c.power, func(_ string, power int64) bool { return power == 0 })
	if len(updates) > 0 {
		require.NotEmpty(c.tb, c.power, "the chain halted at height %d: no validator is left", c.height)
	}
}
