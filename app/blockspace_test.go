package app_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/internal/nodequery"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
)

const sendGas = 200_000

// market signs unordered transactions that differ in their nonce.
type market struct {
	*apptest.Chain
	t    *testing.T
	made time.Duration
}

func newMarket(t *testing.T, options ...apptest.Option) *market {
	return &market{Chain: apptest.New(t, options...), t: t}
}

func selfSend(a apptest.Account) []sdk.Msg {
	return []sdk.Msg{banktypes.NewMsgSend(a.Address, a.Address, apptest.Coins(1))}
}

// bulky is a message of about that size which does nothing.
func bulky(a apptest.Account, size int) []sdk.Msg {
	return []sdk.Msg{&datypes.MsgAnswer{Sender: a.String(), Challenge: 1 << 40, Proof: make([]byte, size)}}
}

// bid signs a transaction that lives for life, at a price in thousandths of a unil.
func (m *market) bid(a apptest.Account, msgs []sdk.Msg, gas uint64, price int64, life time.Duration) []byte {
	m.made++
	return m.Sign(a, apptest.Tx{Msgs: msgs, Gas: gas, Fee: int64(gas) * price / 1000, Timeout: m.Time().Add(life + m.made)})
}

func (m *market) offer(tx []byte) []byte {
	m.t.Helper()
	require.NoError(m.t, m.Offer(tx))
	return tx
}

// priceToBeat is -1 if there is room.
func (m *market) priceToBeat(gas uint64) float64 {
	res, err := m.App.Query(m.t.Context(), &abci.RequestQuery{Path: nodequery.GasPrice, Data: fmt.Append(nil, gas)})
	require.NoError(m.t, err)
	require.True(m.t, res.IsOK(), res.Log)
	if len(res.Value) == 0 {
		return -1
	}
	price, err := strconv.ParseFloat(string(res.Value), 64)
	require.NoError(m.t, err)
	return price
}

func TestBlocksAreOrderedByGasPrice(t *testing.T) {
	m := newMarket(t)
	a, b := m.Accounts[0], m.Accounts[1]
	require.EqualValues(t, -1, m.priceToBeat(sendGas))
	whole := m.offer(m.bid(a, selfSend(a), app.BlockGasLimit, 2, time.Minute))
	require.Equal(t, 0.002, m.priceToBeat(sendGas))
	low := m.offer(m.bid(a, selfSend(a), sendGas, 1, time.Minute))
	high := m.offer(m.bid(a, selfSend(a), sendGas, 4, time.Minute))
	// The second must wait for the first, whatever it pays.
	first := m.offer(m.Sign(b, apptest.Tx{Msgs: selfSend(b), Gas: sendGas, Fee: 600}))
	second := m.offer(m.Sign(b, apptest.Tx{Msgs: selfSend(b), Gas: sendGas, Fee: 1_000_000, Ahead: 1}))

	txs, _ := m.Mine()
	require.Equal(t, [][]byte{high, first, second, low}, txs)
	txs, _ = m.Mine()
	require.Equal(t, [][]byte{whole}, txs)
}

func TestTransactionThatCannotPayTakesNoSpace(t *testing.T) {
	m := newMarket(t)
	cheat, honest := m.Accounts[0], m.Accounts[1]
	requireMined := func(want ...[]byte) {
		t.Helper()
		txs, results := m.Mine()
		require.Equal(t, want, txs)
		for _, result := range results {
			require.NoError(t, apptest.TxError(result))
		}
		require.Empty(t, m.Waiting())
	}

	t.Log("it expires before the next block")
	m.offer(m.bid(cheat, selfSend(cheat), app.BlockGasLimit, 1000, apptest.BlockInterval/2))
	requireMined(m.offer(m.bid(honest, selfSend(honest), sendGas, 1, time.Minute)))

	t.Log("an earlier transaction in the block empties its account")
	drain := []sdk.Msg{banktypes.NewMsgSend(cheat.Address, honest.Address, apptest.Coins(apptest.Balance-1_000_000))}
	m.offer(m.bid(cheat, selfSend(cheat), app.BlockGasLimit-sendGas, 1000, time.Minute))
	requireMined(m.offer(m.bid(cheat, drain, sendGas, 2000, time.Minute)), m.offer(m.bid(honest, selfSend(honest), sendGas, 1, time.Minute)))
}

func TestBadProposalsAreRejected(t *testing.T) {
	m := newMarket(t)
	a := m.Accounts[0]
	good := m.bid(a, selfSend(a), sendGas, 1, time.Minute)
	forged := slices.Clone(good)
	forged[len(forged)-1] ^= 1
	var large [][]byte
	for range 5 {
		large = append(large, m.bid(a, bulky(a, 900_000), 11_000_000, 1, time.Minute))
	}
	require.True(t, m.Accepts())
	require.True(t, m.Accepts(append(large[:4:4], good)...))
	for name, txs := range map[string][][]byte{
		"empty transactions":    slices.Repeat([][]byte{{}}, 200_000),
		"junk":                  {good, []byte("junk")},
		"a forged signature":    {forged},
		"one transaction twice": {good, good},
		"expired":               {m.bid(a, selfSend(a), sendGas, 1, 0)},
		"a fee above its funds": {m.Sign(a, apptest.Tx{Msgs: selfSend(a), Gas: sendGas, Fee: apptest.Balance + 1})},
		"a gap in the sequence": {m.Sign(a, apptest.Tx{Msgs: selfSend(a), Gas: sendGas, Ahead: 1})},
		"bytes beyond its gas":  {m.bid(a, bulky(a, 900_000), sendGas, 1, time.Minute)},
		"too much gas":          {good, m.bid(a, selfSend(a), app.BlockGasLimit-sendGas+1, 1, time.Minute)},
		"gas that overflows":    {good, m.bid(a, selfSend(a), 1<<64-sendGas, 0, time.Minute)},
		"too many bytes":        large,
	} {
		require.False(t, m.Accepts(txs...), name)
	}
}

// A twin that has seen none of the transactions votes on each proposal.
func TestNoHonestProposalIsRejected(t *testing.T) {
	const accounts = 6
	for seed := range uint64(4) {
		r := rand.New(rand.NewPCG(seed, 16))
		m, twin := newMarket(t, apptest.WithAccounts(accounts)), apptest.New(t, apptest.WithAccounts(accounts))
		mined, failed := 0, 0
		for range 30 {
			ahead := make([]uint64, accounts)
			for range r.IntN(40) {
				i := r.IntN(accounts)
				if m.Offer(m.randomTx(r, m.Accounts[i], &ahead[i])) != nil {
					failed++
				}
			}
			txs := m.Propose()
			require.True(t, twin.Accepts(txs...), "seed %d, height %d", seed, m.Height()+1)
			require.LessOrEqual(t, cmttypes.ComputeProtoSizeForTxs(cmttypes.ToTxs(txs)), int64(app.BlockByteLimit-10_000))
			if r.IntN(4) == 0 {
				// Another validator's block wins, with only the start of ours.
				txs = txs[:len(txs)/2]
			}
			require.True(t, m.Accepts(txs...))
			twin.NextBlock(txs...)
			for _, result := range m.NextBlock(txs...).TxResults {
				require.True(t, slices.ContainsFunc(result.Events, func(e abci.Event) bool { return e.Type == sdk.EventTypeTx }), "it did not pay: %s", result.Log)
			}
			mined += len(txs)
		}
		require.Equal(t, twin.App.LastCommitID(), m.App.LastCommitID())
		require.Greater(t, mined, 100)
		require.Greater(t, failed, 20)
	}
}

func (m *market) randomTx(r *rand.Rand, a apptest.Account, ahead *uint64) []byte {
	other, balance := m.Accounts[r.IntN(len(m.Accounts))], m.Balance(a.Address).Int64()
	tx := apptest.Tx{Msgs: selfSend(a), Gas: 60_000 + r.Uint64N(400_000)}
	switch r.IntN(8) {
	case 0:
		tx.Msgs = []sdk.Msg{banktypes.NewMsgSend(a.Address, other.Address, apptest.Coins(max(balance-r.Int64N(1_000_000), 1)))}
	case 1:
		tx.Msgs, tx.Gas = bulky(a, r.IntN(1_000_000)), 12_000_000
	case 2:
		tx.Gas = r.Uint64N(app.BlockGasLimit + 10_000_000)
	}
	tx.Fee = []int64{0, r.Int64N(1000), r.Int64N(1_000_000), balance / 3}[r.IntN(4)]
	if r.IntN(3) > 0 {
		// Few enough that some clash, or replace each other.
		tx.Timeout = m.Time().Add(time.Duration(r.IntN(40)) * apptest.BlockInterval / 4)
	} else {
		tx.Ahead, *ahead = *ahead, *ahead+r.Uint64N(2)
	}
	raw := m.Sign(a, tx)
	if r.IntN(20) == 0 {
		raw[r.IntN(len(raw))] ^= 1
	}
	return raw
}

func TestFullPoolTakesOnlyBetterOffers(t *testing.T) {
	const flooders, cheats = 8, 10
	m := newMarket(t, apptest.WithAccounts(flooders+cheats+1))
	flooder := func(i int) apptest.Account { return m.Accounts[i%flooders] }
	honest := m.Accounts[flooders+cheats]
	var evicted []cmttypes.TxKey
	m.App.OnEviction(func(key cmttypes.TxKey) { evicted = append(evicted, key) })
	cheap := m.offer(m.bid(honest, selfSend(honest), sendGas, 1, time.Minute))
	for i := range app.PoolTxs/2 - 1 {
		m.offer(m.bid(flooder(i), selfSend(flooder(i)), app.BlockGasLimit, 5, time.Minute))
	}
	require.ErrorIs(t, m.Offer(m.bid(flooder(0), selfSend(flooder(0)), app.BlockGasLimit, 5, time.Minute)), sdkerrors.ErrMempoolIsFull)
	require.Empty(t, evicted)

	t.Log("offers that may never pay push out only their like")
	for i := range app.PoolTxs / 2 {
		cheat := m.Accounts[flooders+i%cheats]
		_ = m.Offer(m.bid(cheat, selfSend(cheat), sendGas, 1000, apptest.BlockInterval/2))
	}
	require.Len(t, evicted, app.PoolTxs/2-1)
	require.NotContains(t, evicted, cmttypes.Tx(cheap).Key())
	second := m.offer(m.bid(honest, selfSend(honest), sendGas, 1, time.Minute))
	txs, _ := m.Mine()
	require.Subset(t, txs, [][]byte{cheap, second})
	require.Empty(t, m.Waiting())

	t.Log("the pool is bounded in bytes too")
	for i := range 18 {
		m.offer(m.bid(flooder(i), bulky(flooder(i), 900_000), 11_000_000, 5, time.Minute))
	}
	require.ErrorIs(t, m.Offer(m.bid(flooder(0), bulky(flooder(0), 900_000), 11_000_000, 5, time.Minute)), sdkerrors.ErrMempoolIsFull)
	require.Equal(t, 0.005, m.priceToBeat(sendGas))
	m.offer(m.bid(honest, bulky(honest, 900_000), 11_000_000, 6, time.Minute))
}

func TestHigherOfferReplacesAndRunsOnce(t *testing.T) {
	m := newMarket(t)
	a, expiry := m.Accounts[0], m.Time().Add(time.Minute)
	offer := func(fee int64) []byte {
		return m.Sign(a, apptest.Tx{Msgs: selfSend(a), Gas: sendGas, Fee: fee, Timeout: expiry})
	}
	m.offer(offer(100))
	require.ErrorContains(t, m.Offer(offer(200)), "nonce", "once a block")
	m.NextBlock()
	require.ErrorContains(t, m.Offer(offer(99)), "nonce")
	forged := offer(300)
	forged[len(forged)-1] ^= 1
	require.ErrorIs(t, m.Offer(forged), sdkerrors.ErrUnauthorized)
	better := m.offer(offer(200))

	txs, _ := m.Mine()
	require.Equal(t, [][]byte{better}, txs)
	require.Empty(t, m.Waiting())
	require.False(t, m.Accepts(offer(100)))
}

func TestPreviewSendsNothing(t *testing.T) {
	m := newMarket(t)
	tx := m.bid(m.Accounts[0], selfSend(m.Accounts[0]), sendGas, 1, time.Minute)
	require.True(t, m.App.PreviewTx(tx).IsOK())
	require.True(t, m.App.PreviewTx(bytes.ToUpper(tx)).IsErr())
	require.Empty(t, m.Propose())
	m.offer(tx)
}

func asFormat1(genesis []byte) []byte {
	return regexp.MustCompile(`"version": *"?3"?`).ReplaceAll(genesis, []byte(`"version":1`))
}

func TestOldGenesisGetsABlockSizeThatItsGasPaysFor(t *testing.T) {
	c := apptest.New(t)
	exported, err := c.App.Export(app.ExportOptions{ZeroHeight: true})
	require.NoError(t, err)
	old := asFormat1(exported.AppState)
	for before, after := range map[int64]int64{22_020_096: app.BlockByteLimit, -1: app.BlockByteLimit, 8 << 20: 8 << 20} {
		exported.ConsensusParams.Block.MaxBytes = before
		a := apptest.NewApp(t)
		_, err := a.InitChain(&abci.RequestInitChain{ChainId: apptest.ChainID, AppStateBytes: old, ConsensusParams: &exported.ConsensusParams, Time: c.Time()})
		require.NoError(t, err)
		res, err := a.FinalizeBlock(&abci.RequestFinalizeBlock{Height: 1, Time: c.Time()})
		require.NoError(t, err)
		require.Equal(t, after, res.ConsensusParamUpdates.Block.MaxBytes)
	}
}
