// Package node is the simulator's chain: the real application, with this package in CometBFT's part. Chain keeps
// the mempool and makes blocks through the application's proposals. A Server answers the workers' RPC calls from
// it, up to date or not. Consensus itself is not simulated: all validators share one state, and all vote.
package node

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"cosmossdk.io/core/header"
	errorsmod "cosmossdk.io/errors"
	storetypes "cosmossdk.io/store/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ChainID names every simulated chain.
const ChainID = "nilchain-sim"

var errSeen = errors.New("tx already exists in cache")

// Block is a committed block.
type Block struct {
	Request *abci.RequestFinalizeBlock
	Result  *abci.ResponseFinalizeBlock
	// Changes are the writes to x/nilstore's store.
	Changes []*storetypes.StoreKVPair
	// HookGas is the work of the block hooks, and RecheckGas that of checking the mempool again afterwards.
	HookGas, RecheckGas uint64
	// RecheckAllocs is the most objects that the check of one transaction allocated, for each of its messages. It
	// stands for work that no gas meter sees.
	RecheckAllocs uint64
}

// Chain is the network's one state, and its mempool.
type Chain struct {
	*Replica
	// Nilstore answers queries straight from the keeper. They take the Context.
	Nilstore types.QueryServer

	blocks  []*Block
	waiting []pooled
	seen    map[cmttypes.TxKey]bool
	answers answerCache
	// committed is closed and replaced at each block.
	committed chan struct{}
}

type pooled struct {
	tx  []byte
	key cmttypes.TxKey
	// messages counts those inside others too, by their type URLs.
	messages uint64
	// waited counts the blocks that have left it out.
	waited int
}

// New starts a chain. It has no state to read until the first Mine.
func New(genesis *genutiltypes.AppGenesis, config Config) (*Chain, error) {
	params := genesis.Consensus.Params.ToProto()
	replica, err := newReplica(config, &abci.RequestInitChain{
		AppStateBytes: genesis.AppState, ConsensusParams: &params, InitialHeight: 1, Time: time.Now(),
	})
	if err != nil {
		return nil, err
	}
	c := &Chain{Replica: replica, committed: make(chan struct{})}
	c.connect()
	return c, nil
}

// connect begins with an application that has just been opened.
func (c *Chain) connect() {
	c.Nilstore = keeper.NewQueryServer(c.app.NilstoreKeeper)
	c.waiting, c.seen = nil, map[cmttypes.TxKey]bool{}
	c.app.OnEviction(func(key cmttypes.TxKey) {
		c.waiting = slices.DeleteFunc(c.waiting, func(p pooled) bool { return p.key == key })
	})
}

// Restart opens the application again from its database. All that it had in memory is lost, as is the mempool.
func (c *Chain) Restart() error {
	if err := c.open(); err != nil {
		return err
	}
	c.connect()
	return nil
}

// ChainID returns the chain's name.
func (c *Chain) ChainID() string { return ChainID }

// Height returns that of the last block.
func (c *Chain) Height() int64 { return int64(len(c.blocks)) }

// Waiting counts the transactions in the mempool.
func (c *Chain) Waiting() int { return len(c.waiting) }

// Context returns a branch of the latest state. What is written to it goes nowhere.
func (c *Chain) Context() sdk.Context { return c.contextAt(c.blocks[len(c.blocks)-1].Request) }

func (r *Replica) contextAt(last *abci.RequestFinalizeBlock) sdk.Context {
	at := cmtproto.Header{ChainID: ChainID, Height: last.Height, Time: last.Time}
	return sdk.NewContext(r.app.CommitMultiStore().CacheMultiStore(), at, false, r.app.Logger()).
		WithHeaderInfo(header.Info{ChainID: ChainID, Height: at.Height, Time: at.Time})
}

// Offer puts a transaction in the mempool, or says why not.
func (c *Chain) Offer(tx []byte) error {
	verdict, err := c.check(tx)
	if err == nil && verdict.IsErr() {
		return errorsmod.ABCIError(verdict.Codespace, verdict.Code, verdict.Log)
	}
	return err
}

// check follows CometBFT, whose cache keeps out a transaction that has run or been evicted.
func (c *Chain) check(tx []byte) (*abci.ResponseCheckTx, error) {
	const maxTxBytes = 1 << 20
	if len(tx) > maxTxBytes {
		return nil, fmt.Errorf("tx too large: it has %d bytes", len(tx))
	}
	key := cmttypes.Tx(tx).Key()
	if c.seen[key] {
		return nil, errSeen
	}
	verdict, err := c.app.CheckTx(&abci.RequestCheckTx{Tx: tx})
	if err == nil && verdict.IsOK() {
		c.seen[key] = true
		messages := max(bytes.Count(tx, []byte(".Msg")), 1)
		c.waiting = append(c.waiting, pooled{tx: tx, key: key, messages: uint64(messages)})
	}
	return verdict, err
}

// Mine commits the block that the application proposes, or an empty one if the proposer censors. After an error a
// real network would have halted.
func (c *Chain) Mine(censor bool) (*Block, error) {
	if censor || len(c.waiting) == 0 {
		return c.commit(nil)
	}
	const headerAndCommit = 10_000
	height, now := c.Height()+1, time.Now()
	// The application takes transactions from its own pool. CometBFT's list only says that there are some.
	proposal, err := c.app.PrepareProposal(&abci.RequestPrepareProposal{
		Height: height, Time: now, MaxTxBytes: app.BlockByteLimit - headerAndCommit, Txs: [][]byte{c.waiting[0].tx},
	})
	if err != nil {
		return nil, err
	}
	verdict, err := c.app.ProcessProposal(&abci.RequestProcessProposal{Height: height, Time: now, Txs: proposal.Txs})
	if err != nil {
		return nil, err
	} else if !verdict.IsAccepted() {
		return nil, fmt.Errorf("the validators reject an honest proposal for height %d", height)
	}
	return c.commit(proposal.Txs)
}

func (c *Chain) commit(txs [][]byte) (*Block, error) {
	height := c.Height() + 1
	hash := sha256.Sum256(fmt.Append(nil, height, c.app.LastCommitID().Hash))
	request := &abci.RequestFinalizeBlock{Height: height, Time: time.Now(), Hash: hash[:], Txs: txs}
	request.ProposerAddress = c.validators[int(height)%len(c.validators)].Validator.Address
	if height > 1 {
		request.DecidedLastCommit.Votes = slices.Clone(c.validators)
	}
	block, err := c.Run(request)
	if err != nil {
		return nil, err
	}
	c.blocks, c.answers = append(c.blocks, block), answerCache{}
	if err := c.recheck(block); err != nil {
		return nil, err
	}
	close(c.committed)
	c.committed = make(chan struct{})
	return block, nil
}

func (c *Chain) recheck(b *Block) error {
	if len(c.waiting) == 0 {
		return nil
	}
	ran := map[cmttypes.TxKey]bool{}
	for _, tx := range b.Request.Txs {
		ran[cmttypes.Tx(tx).Key()] = true
	}
	var kept []pooled
	for _, p := range slices.Clone(c.waiting) {
		if ran[p.key] {
			continue
		}
		before := allocations()
		verdict, err := c.app.CheckTx(&abci.RequestCheckTx{Tx: p.tx, Type: abci.CheckTxType_Recheck})
		if err != nil {
			return err
		}
		b.RecheckGas += uint64(verdict.GasUsed)
		// After its first block a transaction may be tried out as a duty, which has a limit of its own.
		if p.waited++; p.waited > 1 {
			b.RecheckAllocs = max(b.RecheckAllocs, (allocations()-before)/p.messages)
		}
		if verdict.IsOK() {
			kept = append(kept, p)
		} else {
			delete(c.seen, p.key)
		}
	}
	c.waiting = kept
	return nil
}

func allocations() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.Mallocs
}

// AwaitBlock waits for the next block, and reports false if ctx ends first.
func (c *Chain) AwaitBlock(ctx context.Context) bool {
	select {
	case <-c.committed:
		return true
	case <-ctx.Done():
		return false
	}
}
