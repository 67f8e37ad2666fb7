package node

import (
	"bytes"
	"context"
	"sync/atomic"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/cosmos/cosmos-sdk/server"

	"github.com/nilchain/nilchain/app"
)

// link makes CometBFT's connections to the application.
type link struct {
	app  *app.App
	node *Node
	log  cmtlog.Logger
	// halted says that the application has refused a block, as it does for an upgrade or halt-height.
	halted  atomic.Bool
	horizon horizon
}

// NewABCIClient gives each connection a lock of its own.
func (l *link) NewABCIClient() (abcicli.Client, error) {
	return connection{abcicli.NewLocalClient(nil, server.NewCometABCIWrapper(l.app)), l}, nil
}

type connection struct {
	abcicli.Client
	link *link
}

// CheckTx serves only the route check_tx, which promises not to send the transaction. The mempool
// calls CheckTxAsync.
func (c connection) CheckTx(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return c.link.app.PreviewTx(req.Tx), nil
}

func (c connection) FinalizeBlock(
	ctx context.Context, req *abci.RequestFinalizeBlock,
) (*abci.ResponseFinalizeBlock, error) {
	res, err := c.Client.FinalizeBlock(ctx, req)
	c.link.halted.Store(err != nil)
	return res, err
}

// Commit puts pruning off until the searches that have found those blocks are over.
func (c connection) Commit(ctx context.Context, req *abci.RequestCommit) (*abci.ResponseCommit, error) {
	res, err := c.Client.Commit(ctx, req)
	if err == nil {
		res.RetainHeight = c.link.horizon.release(res.RetainHeight)
	}
	return res, err
}

// ProcessProposal also rejects a block that was not sent in its canonical encoding. Validators sign
// the hash of the bytes as sent, and a node that catches up later has only the canonical ones, so it
// could never get past that block.
func (c connection) ProcessProposal(
	ctx context.Context, req *abci.RequestProcessProposal,
) (*abci.ResponseProcessProposal, error) {
	// Consensus is the caller, and holds the lock on its round.
	round := &c.link.node.Consensus.RoundState
	if block := round.ProposalBlock; block != nil && bytes.Equal(block.Hash(), req.Hash) {
		canonical, err := block.MakePartSet(cmttypes.BlockPartSizeBytes)
		if err != nil || !round.ProposalBlockParts.HasHeader(canonical.Header()) {
			c.link.log.Error("rejected a proposal that is not in its canonical encoding",
				"height", req.Height, "proposer", block.ProposerAddress)
			return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_REJECT}, nil
		}
	}
	return c.Client.ProcessProposal(ctx, req)
}
