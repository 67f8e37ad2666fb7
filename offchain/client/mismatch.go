package client

import (
	"context"
	"fmt"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ProveMismatch fetches or rebuilds the blob that a deal committed to, and returns
// the proof for MsgVoidDeal. The error is mismatch.ErrNoMismatch if the blob is sound.
func (c *Client) ProveMismatch(ctx context.Context, id types.DealID, index uint64, blob int) ([]byte, error) {
	if blob < 0 || blob >= mdu.Blobs {
		return nil, fmt.Errorf("an MDU has blobs 0 to %d, not %d", mdu.Blobs-1, blob)
	}
	deal, err := c.view.Deal(ctx, id)
	if err != nil {
		return nil, err
	}
	// A cancelled deal keeps its deposit, and its providers their shards, for a while.
	if !deal.Status.Live() && deal.Deposit.IsZero() {
		return nil, types.ErrDealStatus.Wrapf("deal %d is %s", id, deal.Status.Word())
	}
	roots, err := c.view.Roots(ctx, id, index)
	if err != nil {
		return nil, err
	}
	sources, err := c.view.Sources(ctx, &deal)
	if err != nil {
		return nil, err
	}
	fetcher := transfer.NewFetcher(c.transfer, c.committer, uint64(id), sources)
	header, err := fetcher.Header(ctx, index, roots)
	if err != nil {
		return nil, err
	}
	row, err := fetcher.CommittedRow(ctx, index, header, blob/mdu.DataSlots)
	if err != nil {
		return nil, err
	}
	return mismatch.Prove(c.committer, header, blob, row[blob%mdu.DataSlots])
}
