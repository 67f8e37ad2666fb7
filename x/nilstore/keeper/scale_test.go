package keeper_test

import (
	"testing"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// multiply replaces the network's only deal by that many copies, all held and paid for.
func (n *network) multiply(deals int) {
	g := n.export()
	before := g.Locked()
	deal, unit, holdings := g.Deals[0], g.Mdus[0], g.Holdings
	for i := 1; i < deals; i++ {
		deal.Id, unit.DealId = g.NextDealId, g.NextDealId
		g.NextDealId++
		g.Deals, g.Mdus, n.data[deal.Id] = append(g.Deals, deal), append(g.Mdus, unit), n.data[1]
		for _, h := range holdings {
			h.DealId, h.Position = deal.Id, uint64(i)
			g.Holdings = append(g.Holdings, h)
		}
	}
	for i := range g.Providers {
		g.Providers[i].Used *= uint64(deals)
		g.Providers[i].Slots *= uint64(deals)
	}
	for i := range g.RateChanges {
		g.RateChanges[i].Change = g.RateChanges[i].Change.MulRaw(int64(deals))
	}
	funds := sdk.NewCoins(types.Coin(g.Locked().Sub(before)))
	require.NoError(n.t, n.App.BankKeeper.SendCoinsFromAccountToModule(n.Context(), n.owner.Address, types.ModuleName, funds))
	n.reload(g)
}

// provingBlock commits a block with a signed proof from each provider.
func (n *network) provingBlock() (gas int64, took time.Duration) {
	n.nextEpoch()
	var txs [][]byte
	for i, address := range n.providers {
		txs = append(txs, n.Sign(n.Accounts[2+i], apptest.Tx{Msgs: []sdk.Msg{n.proof(address, n.challenge(address))}, Gas: 2_000_000}))
	}
	start := time.Now()
	results := n.NextBlock(txs...).TxResults
	took = time.Since(start)
	for _, result := range results {
		require.NoError(n.t, apptest.TxError(result))
		gas += result.GasUsed
	}
	return gas / int64(len(txs)), took
}

// BenchmarkScaleLarge compares blocks of 12 proofs, and empty blocks, on 1,000 and on 100,000 deals.
func BenchmarkScaleLarge(b *testing.B) {
	const rounds = 8
	var networks []*network
	for _, deals := range []int{1000, 100_000} {
		n := newNetwork(b, 12, nil)
		n.store(dense(), 1000)
		n.multiply(deals)
		n.nextEpoch()
		networks = append(networks, n)
	}
	var gas, proving, empty [2]float64
	for b.Loop() {
		for range rounds {
			for i, n := range networks {
				used, took := n.provingBlock()
				start := time.Now()
				n.NextBlock()
				gas[i], proving[i], empty[i] = gas[i]+float64(used), proving[i]+took.Seconds(), empty[i]+time.Since(start).Seconds()
			}
		}
	}
	runs := float64(b.N * rounds)
	b.ReportMetric(gas[1]/runs, "gas/proof")
	b.ReportMetric(1000*proving[1]/runs, "ms/block")
	b.ReportMetric(1e9*proving[1]/(12*gas[1]), "ns/gas")
	b.ReportMetric(gas[1]/gas[0], "x-gas")
	b.ReportMetric(proving[1]/proving[0], "x-block-time")
	b.ReportMetric(empty[1]/empty[0], "x-empty-block-time")
}
