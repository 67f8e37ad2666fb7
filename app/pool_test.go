package app_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/log"

	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/app/internal/blockspace"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// Real duties of this size take long to make, so here every answer counts as owed.
func TestFullReserveEvictsFromThePartyThatHasMost(t *testing.T) {
	m := newMarket(t, apptest.WithAccounts(20))
	owed := func(_ context.Context, msg sdk.Msg) ([]string, int) {
		return []string{fmt.Sprint(len(msg.(*datypes.MsgAnswer).Proof))}, 1
	}
	space := blockspace.New(blockspace.Chain{
		Codec: m.App.Encoding().Codec, Decode: m.App.TxDecode, Ante: m.App.AnteHandler(),
		Router: m.App.MsgServiceRouter(), Duties: []blockspace.DutyFunc{owed}, Denom: app.Denom,
	})
	var evicted []cmttypes.TxKey
	space.OnEviction(func(key cmttypes.TxKey) { evicted = append(evicted, key) })
	offer := func(party, size int, life time.Duration) cmttypes.TxKey {
		a := m.Accounts[party]
		tx := m.bid(a, bulky(a, size), uint64(400_000+12*size), 0, life)
		_, err := space.Check(func() (sdk.Context, func()) { return m.App.GetContextForCheckTx(nil), func() {} }, tx)
		require.NoError(t, err)
		return cmttypes.Tx(tx).Key()
	}
	hog := offer(0, 1_040_000, time.Minute)
	brief := offer(1, 925_000, time.Second)
	for party := range 16 {
		offer(2+party, 925_000, time.Minute)
	}

	t.Log("one that may expire unpaid goes first")
	offer(18, 925_000, time.Minute)
	require.Equal(t, []cmttypes.TxKey{brief}, evicted)

	t.Log("the party that has most pushes out nobody, and waits among the ordinary transactions")
	offer(0, 100_000, time.Minute)
	require.Len(t, evicted, 1)

	offer(19, 100_000, time.Minute)
	require.Equal(t, []cmttypes.TxKey{brief, hog}, evicted)
}

func TestOnePayerHasAPartOfThePool(t *testing.T) {
	m := newMarket(t)
	many, large, other := m.Accounts[0], m.Accounts[1], m.Accounts[2]
	for range 256 {
		m.offer(m.bid(many, selfSend(many), sendGas, 1, time.Minute))
	}
	require.ErrorIs(t, m.Offer(m.bid(many, selfSend(many), sendGas, 9, time.Minute)), sdkerrors.ErrMempoolIsFull)
	for range 4 {
		m.offer(m.bid(large, bulky(large, 900_000), 11_000_000, 0, time.Minute))
	}
	require.ErrorContains(t, m.Offer(m.bid(large, bulky(large, 900_000), 11_000_000, 9, time.Minute)), "one payer")

	t.Log("at one price, payers take turns")
	late := m.offer(m.bid(other, selfSend(other), sendGas, 1, time.Minute))
	require.Equal(t, 1, slices.IndexFunc(m.Propose(), func(tx []byte) bool { return slices.Equal(tx, late) }))
}

func TestOffersBehindOneThatNeverFitsPushOutNobody(t *testing.T) {
	m := newMarket(t, apptest.WithAccounts(6))
	honest := m.Accounts[5]
	for _, cheat := range m.Accounts[:5] {
		m.offer(m.Sign(cheat, apptest.Tx{Msgs: selfSend(cheat), Gas: app.BlockGasLimit + 1 - sendGas, Fee: 1e9}))
		for ahead := range uint64(4) {
			_ = m.Offer(m.Sign(cheat, apptest.Tx{Msgs: bulky(cheat, 900_000), Gas: 11_000_000, Fee: 1e9, Ahead: ahead + 1}))
		}
	}
	require.GreaterOrEqual(t, len(m.Waiting()), 5+18, "the pool is full")
	m.offer(m.bid(honest, bulky(honest, 900_000), 11_000_000, 1, time.Minute))
}

func TestNothingWaitsForEver(t *testing.T) {
	db := dbm.NewMemDB()
	m := newMarket(t, apptest.WithDB(db))
	a := m.Accounts[0]
	m.offer(m.Sign(a, apptest.Tx{Msgs: selfSend(a)}))
	m.offer(m.Sign(a, apptest.Tx{Msgs: selfSend(a), Gas: sendGas, Ahead: 1}))
	m.AdvanceBlocks(599)
	require.Len(t, m.Waiting(), 2)
	m.NextBlock()
	require.Empty(t, m.Waiting())

	t.Log("it can be sent again, also to a node that has just started")
	var err error
	m.App, err = app.New(log.NewNopLogger(), db, app.Options{}, baseapp.SetChainID(apptest.ChainID))
	require.NoError(t, err)
	m.offer(m.Sign(a, apptest.Tx{Msgs: selfSend(a), Gas: sendGas}))
	m.AdvanceBlocks(2)
	require.Len(t, m.Waiting(), 1)
}
