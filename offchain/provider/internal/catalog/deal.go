package catalog

import (
	"context"
	"io"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Only the start of an index is listed: entriesPerMDU places for each MDU, and
// at most maxEntries. As that goes by place, no entry can crowd out another.
const (
	entriesPerMDU = transfer.ListedPerMDU
	maxEntries    = 1 << 18
)

// Reading an index may take readTime, and readTimePerMDU more for each MDU.
const (
	readTime       = time.Minute
	readTimePerMDU = time.Second
)

func isAggregate(deal *types.Deal) bool {
	return !deal.History && deal.Layout.Parse().Validate(piece.CID{Size: deal.FileSize}) == nil
}

func (c *Catalog) deal(ctx context.Context, id types.DealID) (types.Deal, error) {
	response, err := c.config.Chain.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: uint64(id)})
	if err != nil {
		return types.Deal{}, err
	}
	return response.Deal, nil
}

// read lists an aggregate. Where entries compete for a file the data decides, so
// a false entry costs whoever looks for that file at most one try for each deal.
func (c *Catalog) read(ctx context.Context, s *store, deal *types.Deal) error {
	ctx, cancel := context.WithTimeout(ctx, readTime+time.Duration(deal.Mdus)*readTimePerMDU)
	defer cancel()
	data, err := c.openDeal(ctx, deal)
	if err != nil {
		return err
	}
	limit := min(deal.Mdus*entriesPerMDU, maxEntries)
	index, err := aggregate.ReadIndexStart(data, deal.FileSize, deal.Layout.Parse(), limit)
	if err != nil {
		return err
	}
	if index, err = index.Settle(data); err != nil {
		return err
	}
	if err := s.list(deal.Id, index.Entries()); err != nil {
		return err
	}
	c.config.Log.Info("listed an aggregate", "deal", deal.Id, "files", len(index.Entries()))
	return nil
}

// dealReader is a deal's verified bytes, from its providers. It is not safe for
// concurrent use.
type dealReader struct {
	ctx     context.Context
	chain   Chain
	deal    *types.Deal
	fetcher *transfer.Fetcher

	// header, if not nil, is that of MDU index.
	header *mdu.Header
	index  uint64
	// blob has the user bytes from blobStart, so that small reads share a fetch.
	blob      []byte
	blobStart uint64
}

func (c *Catalog) openDeal(ctx context.Context, deal *types.Deal) (*dealReader, error) {
	sources, err := transfer.Resolve(ctx, c.config.Chain.Nilstore(), transfer.Readers(deal))
	if err != nil {
		return nil, err
	}
	fetcher := transfer.NewFetcher(c.config.Transfer, c.config.Committer, uint64(deal.Id), sources)
	return &dealReader{ctx: ctx, chain: c.config.Chain, deal: deal, fetcher: fetcher}, nil
}

// ReadAt implements io.ReaderAt.
func (r *dealReader) ReadAt(p []byte, offset int64) (int, error) {
	size := r.deal.FileSize
	for n := 0; n < len(p); {
		at := uint64(offset) + uint64(n)
		if at >= size {
			return n, io.EOF
		}
		// Whole blobs go straight to p.
		whole := min(uint64(len(p)-n), size-at, mdu.UserBytes-at%mdu.UserBytes) / mdu.BlobUserBytes * mdu.BlobUserBytes
		if at%mdu.BlobUserBytes == 0 && whole > 0 {
			if err := r.fetch(p[n:n+int(whole)], at); err != nil {
				return n, err
			}
			n += int(whole)
			continue
		}
		if start := at - at%mdu.BlobUserBytes; r.blob == nil || r.blobStart != start {
			blob := make([]byte, min(mdu.BlobUserBytes, size-start))
			if err := r.fetch(blob, start); err != nil {
				return n, err
			}
			r.blob, r.blobStart = blob, start
		}
		n += copy(p[n:], r.blob[at-r.blobStart:])
	}
	return len(p), nil
}

// fetch fills p from within one MDU.
func (r *dealReader) fetch(p []byte, offset uint64) error {
	index := offset / mdu.UserBytes
	if r.header == nil || r.index != index {
		response, err := r.chain.Nilstore().MDU(r.ctx, &types.QueryMDURequest{DealId: uint64(r.deal.Id), Index: index})
		if err != nil {
			return err
		}
		roots, err := response.Mdu.Roots()
		if err != nil {
			return err
		}
		header, err := r.fetcher.Header(r.ctx, index, roots)
		if err != nil {
			return err
		}
		r.header, r.index = header, index
	}
	size := min(r.deal.FileSize-index*mdu.UserBytes, mdu.UserBytes)
	return r.fetcher.Read(r.ctx, index, r.header, int(size), p, int(offset%mdu.UserBytes))
}
