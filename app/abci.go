package app

import (
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/app/internal/blockspace"
)

// The application orders its own calls, so CometBFT's connections for consensus, the mempool and
// queries need not share a lock. Every method that changes what queries read is a step of the gate.

// InitChain loads a genesis.
func (app *App) InitChain(req *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	defer app.gate.Step()()
	return app.BaseApp.InitChain(req)
}

// Info reports the last block.
func (app *App) Info(req *abci.RequestInfo) (*abci.ResponseInfo, error) {
	defer app.gate.Read()()
	return app.BaseApp.Info(req)
}

// OfferSnapshot begins a state sync.
func (app *App) OfferSnapshot(req *abci.RequestOfferSnapshot) (*abci.ResponseOfferSnapshot, error) {
	defer app.gate.Step()()
	return app.BaseApp.OfferSnapshot(req)
}

// ApplySnapshotChunk goes on with a state sync.
func (app *App) ApplySnapshotChunk(req *abci.RequestApplySnapshotChunk) (*abci.ResponseApplySnapshotChunk, error) {
	defer app.gate.Step()()
	return app.BaseApp.ApplySnapshotChunk(req)
}

// PrepareProposal makes a block from the pool: duties first, then the rest by fee.
func (app *App) PrepareProposal(req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	defer app.gate.Step()()
	return app.BaseApp.PrepareProposal(req)
}

// ProcessProposal rejects a block that is too large or has a transaction that cannot pay.
func (app *App) ProcessProposal(req *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	defer app.gate.Step()()
	return app.BaseApp.ProcessProposal(req)
}

// FinalizeBlock runs a block, and notes its time and results for Commit.
func (app *App) FinalizeBlock(req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	defer app.gate.Step()()
	if app.retention != nil {
		app.retention.now = req.Time
	}
	res, err := app.BaseApp.FinalizeBlock(req)
	if err == nil {
		app.outcomes.add(req.Height, res.TxResults)
	}
	return res, err
}

// Commit stores the block's state, and tells CometBFT which blocks to keep.
func (app *App) Commit() (*abci.ResponseCommit, error) {
	defer app.gate.Step()()
	res, err := app.BaseApp.Commit()
	if err != nil {
		return nil, err
	}
	app.space.Committed()
	if err := app.sweepCommitRecords(); err != nil {
		app.Logger().Error("the records of pruned states are not being deleted", "err", err)
	}
	res.RetainHeight = 0
	if app.retention != nil {
		if res.RetainHeight, err = app.retainHeight(); err != nil {
			app.Logger().Error("blocks are not being pruned", "err", err)
		}
	}
	return res, nil
}

// CheckTx adds a transaction to the pool, or keeps it there after a block.
func (app *App) CheckTx(req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	switch req.Type {
	case abci.CheckTxType_New:
		return checkResponse(app.space.Check(app.poolState, req.Tx)), nil
	case abci.CheckTxType_Recheck:
		return checkResponse(app.space.Recheck(app.poolState, req.Tx)), nil
	default:
		return nil, fmt.Errorf("unknown RequestCheckTx type: %s", req.Type)
	}
}

// PreviewTx checks a transaction without adding it to the pool.
func (app *App) PreviewTx(tx []byte) *abci.ResponseCheckTx {
	return checkResponse(app.space.Preview(app.poolState, tx))
}

// The most that the application's pool holds. CometBFT's mempool must take more, or it would turn
// duties away before the application has seen them.
const (
	PoolTxs   = blockspace.MaxTxs
	PoolBytes = blockspace.MaxBytes
)

// OnEviction sets a function that CheckTx calls for each transaction that loses its place in the pool
// to a new one, so that CometBFT's mempool can drop it too.
func (app *App) OnEviction(evicted func(cmttypes.TxKey)) { app.space.OnEviction(evicted) }

func (app *App) poolState() (sdk.Context, func()) {
	done := app.gate.Read()
	return app.GetContextForCheckTx(nil), done
}

func checkResponse(gas sdk.GasInfo, err error) *abci.ResponseCheckTx {
	if err != nil {
		return sdkerrors.ResponseCheckTxWithEvents(err, gas.GasWanted, gas.GasUsed, nil, false)
	}
	return &abci.ResponseCheckTx{GasWanted: int64(gas.GasWanted), GasUsed: int64(gas.GasUsed)}
}
