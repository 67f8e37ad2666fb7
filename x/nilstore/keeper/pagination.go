package keeper

import (
	"bytes"
	"cmp"
	"context"
	"errors"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	storetypes "cosmossdk.io/store/types"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxScan bounds the records that a query skips for an offset or counts for a total.
const maxScan = 100_000

type pageable[K, V any] interface {
	IterateRaw(ctx context.Context, start, end []byte, order collections.Order) (collections.Iterator[K, V], error)
	KeyCodec() collcodec.KeyCodec[K]
}

// paginate lists the entries under a prefix (all of them, if it is nil) as the SDK's pagination
// does, but with bounded work: the SDK counts a whole collection for a request with no limit.
// Entries for which load reports false are left out of the page, which is then shorter.
func paginate[K, V, R any](ctx context.Context, m pageable[K, V], prefix *K, page *query.PageRequest,
	load func(K, V) (R, bool, error),
) (records []R, response *query.PageResponse, err error) {
	if page == nil {
		page = &query.PageRequest{}
	}
	if page.Offset > maxScan || page.Offset > 0 && len(page.Key) > 0 {
		return nil, nil, types.ErrInvalid.Wrapf("give an offset of at most %d, or a page key", maxScan)
	}
	end := page.Offset + min(cmp.Or(page.Limit, query.DefaultLimit), types.MaxPageSize)
	it, err := iteratePage(ctx, m, prefix, page)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, it.Close()) }()

	response = &query.PageResponse{}
	counting := page.CountTotal && len(page.Key) == 0
	var seen uint64
	for ; it.Valid() && (seen <= end || counting); it.Next() {
		seen++
		if seen > end+maxScan {
			return nil, nil, types.ErrInvalid.Wrapf("there are over %d records: follow page keys instead of counting",
				maxScan)
		}
		if seen <= page.Offset || seen > end+1 {
			continue
		}
		entry, err := it.KeyValue()
		if err != nil {
			return nil, nil, err
		}
		if seen > end {
			if response.NextKey, err = collections.EncodeKeyWithPrefix(nil, m.KeyCodec(), entry.Key); err != nil {
				return nil, nil, err
			}
		} else if record, wanted, err := load(entry.Key, entry.Value); err != nil {
			return nil, nil, err
		} else if wanted {
			records = append(records, record)
		}
	}
	if counting {
		response.Total = seen
	}
	return records, response, nil
}

func iteratePage[K, V any](ctx context.Context, m pageable[K, V], prefix *K, page *query.PageRequest,
) (it collections.Iterator[K, V], err error) {
	var start, end []byte
	if prefix != nil {
		if start, err = collections.EncodeKeyWithPrefix(nil, m.KeyCodec(), *prefix); err != nil {
			return it, err
		}
		end = storetypes.PrefixEndBytes(start)
	}
	order := collections.OrderAscending
	if page.Reverse {
		order = collections.OrderDescending
	}
	switch {
	case len(page.Key) == 0:
	case !bytes.HasPrefix(page.Key, start):
		return it, types.ErrInvalid.Wrap("the page key belongs to another list")
	case page.Reverse:
		end = append(bytes.Clone(page.Key), 0)
	default:
		start = page.Key
	}
	return m.IterateRaw(ctx, start, end, order)
}

// asStored is the load function for a list of records as they are.
func asStored[K, V any](_ K, value V) (V, bool, error) { return value, true, nil }

// startingAt makes a page start at a key, if the request names one and the page has no start of its own.
func startingAt[K any](page *query.PageRequest, codec collcodec.KeyCodec[K], first K, named bool,
) (_ *query.PageRequest, err error) {
	moved := *cmp.Or(page, &query.PageRequest{})
	if named && len(moved.Key) == 0 && moved.Offset == 0 {
		moved.Key, err = collections.EncodeKeyWithPrefix(nil, codec, first)
	}
	return &moved, err
}
