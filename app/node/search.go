package node

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	cmtdb "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	"github.com/cometbft/cometbft/libs/pubsub/query/syntax"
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

// narrowingIndex searches in that way.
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

// narrowest returns the places of the events under a prefix that has few. It reads ever more of each prefix in turn,
// so a wide one costs only a few times as much. It has one scan open at a time: in a database whose scans hold a lock,
// a write that came between two would wait for the first, and the second for the write.
func narrowest(db cmtdb.DB, prefixes [][]byte) ([][]byte, error) {
	for most := 10; most <= maxScan; most *= 10 {
		for _, prefix := range prefixes {
			places, err := placesUnder(db, prefix, most)
			if err != nil || len(places) < most {
				return places, err
			}
		}
	}
	return nil, errTooWide
}

func placesUnder(db cmtdb.DB, prefix []byte, most int) (places [][]byte, _ error) {
	scan, err := cmtdb.IteratePrefix(db, prefix)
	if err != nil {
		return nil, err
	}
	defer scan.Close()
	for ; scan.Valid() && len(places) < most; scan.Next() {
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
