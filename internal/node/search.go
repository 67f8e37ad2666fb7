package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	cmtdb "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	"github.com/cometbft/cometbft/libs/pubsub/query/syntax"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/state/txindex"
	"github.com/cometbft/cometbft/state/txindex/kv"
	cmttypes "github.com/cometbft/cometbft/types"
)

// CometBFT reads every event that meets each condition of a search, and then intersects them. A relayer
// finds a packet by its port, channel and sequence, of which the first two match every packet. So a
// search here starts from its narrowest equality, and looks only those events up under the others.
//
// An event's entry has the key TYPE.KEY/VALUE/HEIGHT/INDEX, where INDEX also numbers the event. All
// attributes of one event thus share the last two parts, called its place here.

// narrowSearches makes a node that has not started search its index in that way.
func narrowSearches(n *cmtnode.Node, index cmtdb.DB, log cmtlog.Logger) error {
	// CometBFT has no option for this, and builds each of its RPC servers from this field.
	field := reflect.ValueOf(n).Elem().FieldByName("txIndexer")
	if !field.IsValid() || field.Type() != reflect.TypeFor[txindex.TxIndexer]() {
		return errors.New("this version of CometBFT keeps its transaction index elsewhere")
	}
	indexer := (*txindex.TxIndexer)(field.Addr().UnsafePointer())
	*indexer = narrowingIndex{TxIndexer: *indexer, db: index, log: log}
	return nil
}

type narrowingIndex struct {
	txindex.TxIndexer
	db  cmtdb.DB
	log cmtlog.Logger
}

// Search gives the results that CometBFT's would.
func (x narrowingIndex) Search(ctx context.Context, q *query.Query) ([]*abci.TxResult, error) {
	prefixes := equalities(q)
	if len(prefixes) < 2 {
		return x.TxIndexer.Search(ctx, q)
	}
	places, err := narrowest(x.db, prefixes)
	if err != nil {
		return nil, err
	}
	view := narrowed{DB: boundedScans{x.db}, prefixes: prefixes, entries: cmtdb.NewMemDB()}
	for _, prefix := range prefixes {
		if places, err = view.load(ctx, prefix, places); err != nil {
			return nil, err
		}
	}
	index := kv.NewTxIndex(view)
	index.SetLogger(x.log)
	return index.Search(ctx, q)
}

// equalities returns the prefix of the entries that meet each equality in q. It returns none for a
// search by hash or at one height, which is narrow already.
func equalities(q *query.Query) (prefixes [][]byte) {
	for _, c := range q.Syntax() {
		switch {
		case c.Tag == cmttypes.TxHashKey, c.Tag == cmttypes.TxHeightKey && c.Op == syntax.TEq:
			return nil
		case c.Op == syntax.TEq:
			prefixes = append(prefixes, fmt.Appendf(nil, "%s/%s/", c.Tag, c.Arg.Value()))
		}
	}
	return prefixes
}

// narrowest returns the places of the events under the prefix that has fewest. It reads all prefixes
// in step, so a wide one costs no more than that.
func narrowest(db cmtdb.DB, prefixes [][]byte) ([][]byte, error) {
	scans := make([]cmtdb.Iterator, len(prefixes))
	for i, prefix := range prefixes {
		scan, err := cmtdb.IteratePrefix(db, prefix)
		if err != nil {
			return nil, err
		}
		defer scan.Close()
		scans[i] = scan
	}
	for range maxScan {
		for i, scan := range scans {
			if !scan.Valid() {
				return placesUnder(db, prefixes[i])
			}
			scan.Next()
		}
	}
	return nil, errTooWide
}

func placesUnder(db cmtdb.DB, prefix []byte) (places [][]byte, _ error) {
	scan, err := cmtdb.IteratePrefix(db, prefix)
	if err != nil {
		return nil, err
	}
	defer scan.Close()
	for ; scan.Valid(); scan.Next() {
		places = append(places, slices.Clone(scan.Key()[len(prefix):]))
	}
	return places, scan.Error()
}

// narrowed is the index as one search sees it: under its prefixes there is only what has been loaded.
type narrowed struct {
	cmtdb.DB
	prefixes [][]byte
	entries  *cmtdb.MemDB
}

// load copies the entries that prefix has at those places, and returns the places that have one.
func (v narrowed) load(ctx context.Context, prefix []byte, places [][]byte) (found [][]byte, _ error) {
	for _, place := range places {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		key := slices.Concat(prefix, place)
		hash, err := v.Get(key)
		if err != nil {
			return nil, err
		}
		if hash == nil {
			continue
		}
		if err := v.entries.Set(key, hash); err != nil {
			return nil, err
		}
		found = append(found, place)
	}
	return found, nil
}

func (v narrowed) Iterator(start, end []byte) (cmtdb.Iterator, error) {
	if slices.ContainsFunc(v.prefixes, func(prefix []byte) bool { return bytes.Equal(prefix, start) }) {
		return v.entries.Iterator(start, end)
	}
	return v.DB.Iterator(start, end)
}
