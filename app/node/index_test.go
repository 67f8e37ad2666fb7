package node

import (
	"fmt"
	"testing"

	cmtdb "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	blockindex "github.com/cometbft/cometbft/state/indexer/block/kv"
	txindex "github.com/cometbft/cometbft/state/txindex/kv"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// indexOf has CometBFT index those blocks, each with one transaction.
func indexOf(t *testing.T, first, last int64) cmtdb.DB {
	db := cmtdb.NewMemDB()
	for height := first; height <= last; height++ {
		events := []abci.Event{{Type: "deal", Attributes: []abci.EventAttribute{
			{Key: "path", Value: "a/1/2", Index: true}, {Key: "empty", Index: true},
		}}}
		require.NoError(t, txindex.NewTxIndex(db).Index(&abci.TxResult{Height: height, Tx: fmt.Appendf(nil, "%100d", height), Result: abci.ExecTxResult{Events: events}}))
		require.NoError(t, blockindex.New(cmtdb.NewPrefixDB(db, []byte("block_events"))).Index(cmttypes.EventDataNewBlockEvents{Height: height, Events: events}))
	}
	return db
}

func contents(t *testing.T, db cmtdb.DB) map[string]string {
	it, err := db.Iterator(nil, nil)
	require.NoError(t, err)
	defer it.Close()
	all := map[string]string{}
	for ; it.Valid(); it.Next() {
		all[string(it.Key())] = string(it.Value())
	}
	return all
}

func TestSweptIndexIsThatOfTheBlocksKept(t *testing.T) {
	index := indexOf(t, 1, 500)
	require.NoError(t, sweep(t.Context(), index, 321))
	require.Equal(t, contents(t, indexOf(t, 321, 500)), contents(t, index))
}

func TestSearchIsBounded(t *testing.T) {
	db := indexOf(t, 1, 3)
	search := func(text string) int {
		found, err := txindex.NewTxIndex(boundedScans{db}).Search(t.Context(), query.MustCompile(text))
		require.NoError(t, err)
		return len(found)
	}
	require.Equal(t, 3, search("tx.height > 0"))
	for height := range maxScan {
		require.NoError(t, db.Set(fmt.Appendf(nil, "tx.height/%d/%[1]d/0$es$0", height+10), make([]byte, 32)))
	}
	require.PanicsWithError(t, "a condition of the search covers over 100000 events; make it narrower", func() { search("tx.height > 0") })
	require.Equal(t, 1, search("tx.height = 2"))
}

func TestSearchPassesOverAHalfSweptTransaction(t *testing.T) {
	db := indexOf(t, 1, 3)
	require.NoError(t, db.Delete(cmttypes.Tx(fmt.Appendf(nil, "%100d", 1)).Hash()))
	index := keptTxs{txindex.NewTxIndex(db), func() int64 { return 3 }}
	found, err := index.Search(t.Context(), query.MustCompile("tx.height > 0"))
	require.NoError(t, err)
	require.Len(t, found, 1)
	require.EqualValues(t, 3, found[0].Height)
}

func TestBlocksLeaveSearchesBeforeTheyArePruned(t *testing.T) {
	var h horizon
	for retain := int64(1); retain < 3*graceBlocks; retain++ {
		require.Equal(t, max(retain-graceBlocks, 0), h.release(retain))
		require.Equal(t, retain, h.released.Load())
	}
}
