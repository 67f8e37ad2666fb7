package apptest

import (
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
)

// Load makes the i-th transaction of a block.
type Load func(i int) (Account, []sdk.Msg)

// Undone is the same messages again and again: a last one fails and takes their work back, so that
// each time finds the state as the first did. It is how the dearest step of all could be repeated.
func (c *Chain) Undone(signer Account, msgs ...sdk.Msg) Load {
	failing := banktypes.NewMsgSend(signer.Address, signer.Address, sdk.NewCoins(sdk.NewInt64Coin("none", 1)))
	return func(int) (Account, []sdk.Msg) { return signer, append(slices.Clone(msgs), failing) }
}

// FullBlock fills a block with the load, up to the limit of gas or of bytes, and runs and commits it.
// It reports the time for each unit of gas, and for the block. Each transaction's log must contain
// want; if that is empty, each must succeed.
func (c *Chain) FullBlock(b *testing.B, name, want string, load Load) {
	b.Run(name, func(b *testing.B) {
		var (
			txs       [][]byte
			sequences = map[string]uint64{}
			bytes     int64
		)
		sign := func(i int) []byte {
			signer, msgs := load(i)
			sequences[signer.String()]++
			return c.Sign(signer, Tx{Msgs: msgs, Ahead: sequences[signer.String()] - 1})
		}
		txs = append(txs, sign(0))
		each := c.gasOf(txs[0])
		maxBytes := app.DefaultConsensusParams().Block.MaxBytes
		for bytes = int64(len(txs[0])); uint64(len(txs)+1)*each <= app.BlockGasLimit && bytes < maxBytes; {
			txs = append(txs, sign(len(txs)))
			bytes += int64(len(txs[len(txs)-1]))
		}
		runtime.GC()
		began := time.Now()
		results := c.NextBlock(txs...).TxResults
		took := time.Since(began)
		var gas int64
		for i, result := range results {
			// Later ones may take a little more than the first, and so not fit.
			gas += result.GasUsed
			if gas > app.BlockGasLimit {
				break
			}
			require.True(b, result.IsOK() == (want == "") && strings.Contains(result.Log, want), "transaction %d: %s",
				i, result.Log)
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(took)/float64(gas), "ns/gas")
		b.ReportMetric(took.Seconds()/float64(gas)*app.BlockGasLimit*1000, "ms/full-block")
		b.ReportMetric(float64(gas)/float64(len(results)), "gas/tx")
	})
}

func (c *Chain) gasOf(tx []byte) uint64 {
	info, _, _ := c.App.Simulate(tx) // it may be meant to fail
	return info.GasUsed
}
