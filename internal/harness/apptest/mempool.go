package apptest

import (
	"bytes"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	errorsmod "cosmossdk.io/errors"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
)

// Time returns the time of the last committed block.
func (c *Chain) Time() time.Time { return c.time }

// Offer broadcasts a transaction, which then waits for Propose. It returns the node's refusal.
func (c *Chain) Offer(tx []byte) error {
	c.tb.Helper()
	res, err := c.App.CheckTx(&abci.RequestCheckTx{Tx: tx})
	require.NoError(c.tb, err)
	if res.IsErr() {
		return errorsmod.ABCIError(res.Codespace, res.Code, res.Log)
	}
	c.waiting = append(c.waiting, tx)
	return nil
}

// Waiting returns the transactions that were offered and have been neither run nor dropped.
func (c *Chain) Waiting() [][]byte { return c.waiting }

// Propose returns the transactions that the node would put in the next block.
func (c *Chain) Propose() [][]byte {
	c.tb.Helper()
	res, err := c.App.PrepareProposal(&abci.RequestPrepareProposal{
		Height: c.height + 1, Time: c.time.Add(BlockInterval),
		MaxTxBytes: app.BlockByteLimit - 10_000, Txs: c.waiting[:min(len(c.waiting), 1)],
	})
	require.NoError(c.tb, err)
	return res.Txs
}

// Accepts reports whether the node would vote for a next block of those transactions.
func (c *Chain) Accepts(txs ...[]byte) bool {
	c.tb.Helper()
	res, err := c.App.ProcessProposal(&abci.RequestProcessProposal{
		Height: c.height + 1, Time: c.time.Add(BlockInterval), Txs: txs,
	})
	require.NoError(c.tb, err)
	return res.IsAccepted()
}

// Mine commits the block that the node proposes, and returns its transactions with their results.
func (c *Chain) Mine() ([][]byte, []*abci.ExecTxResult) {
	c.tb.Helper()
	txs := c.Propose()
	require.True(c.tb, c.Accepts(txs...), "the node rejects its own proposal for height %d", c.height+1)
	return txs, c.NextBlock(txs...).TxResults
}

// recheck does what CometBFT's mempool does after a block.
func (c *Chain) recheck(committed [][]byte) {
	c.waiting = slices.DeleteFunc(c.waiting, func(tx []byte) bool {
		if slices.ContainsFunc(committed, func(other []byte) bool { return bytes.Equal(tx, other) }) {
			return true
		}
		res, err := c.App.CheckTx(&abci.RequestCheckTx{Tx: tx, Type: abci.CheckTxType_Recheck})
		require.NoError(c.tb, err)
		return res.IsErr()
	})
}

// Outbid offers a whole block's worth of transactions that pay more than any test's others, and
// returns a function that does so again. They are sent by an account of their own.
func (c *Chain) Outbid() (again func()) {
	c.tb.Helper()
	rich := NewAccount("outbidder")
	c.MustDeliver(c.Accounts[0], banktypes.NewMsgSend(c.Accounts[0].Address, rich.Address, Coins(Balance/10)))
	sent := time.Duration(0)
	again = func() {
		c.tb.Helper()
		// The smaller ones take the room that duties leave.
		smaller := []uint64{50e6, 25e6, 12e6, 6e6, 3e6, 2e6, 1e6, 500e3, 250e3, 120e3, 80e3, 80e3}
		for _, gas := range append([]uint64{app.BlockGasLimit}, smaller...) {
			sent++
			self := banktypes.NewMsgSend(rich.Address, rich.Address, Coins(1))
			require.NoError(c.tb, c.Offer(c.Sign(rich, Tx{
				Msgs: []sdk.Msg{self}, Gas: gas, Fee: int64(gas) * 10, Timeout: c.time.Add(time.Minute + sent),
			})))
		}
	}
	again()
	return again
}
