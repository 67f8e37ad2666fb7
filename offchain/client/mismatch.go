package client

import (
	"context"
	"fmt"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// MismatchError reports a blob that contradicts its blob root. The deal's owner
// is to blame, and ProveMismatch lets anyone void the deal.
type MismatchError struct {
	Deal types.DealID
	MDU  uint64
	Blob int
}

func (e *MismatchError) Error() string {
	return fmt.Sprintf("%v: blob %d of MDU %d of deal %d does not have its blob root", transfer.ErrInconsistent, e.Blob, e.MDU, e.Deal)
}

// Unwrap returns the kind of failure.
func (e *MismatchError) Unwrap() error { return transfer.ErrInconsistent }

// pinpoint looks for the blob that made a read of an MDU's bytes fail with cause.
func (r *replica) pinpoint(ctx context.Context, fetcher *transfer.Fetcher, index uint64, header *mdu.Header, offset, length int, cause error) error {
	blob, b := fetcher.Contradiction(ctx, index, header, offset/mdu.RowUserBytes, (offset+length+mdu.RowUserBytes-1)/mdu.RowUserBytes)
	if blob != nil {
		return &MismatchError{Deal: r.deal.Id, MDU: index, Blob: b}
	}
	return cause
}

// ProveMismatch fetches or rebuilds the blob that a deal committed to, and returns
// the proof for MsgVoidDeal. The error is mismatch.ErrNoMismatch if the blob is sound.
func (c *Client) ProveMismatch(ctx context.Context, id types.DealID, index uint64, blob int) ([]byte, error) {
	if blob < 0 || blob >= mdu.Blobs {
		return nil, fmt.Errorf("an MDU has blobs 0 to %d, not %d", mdu.Blobs-1, blob)
	}
	deal, err := c.deal(ctx, id)
	if err != nil {
		return nil, err
	}
	// A cancelled deal keeps its deposit, and its providers their shards, for a while.
	if !deal.Status.Live() && deal.Deposit.IsZero() {
		return nil, types.ErrDealStatus.Wrapf("deal %d is %s", id, deal.Status.Word())
	}
	roots, err := c.mduRoots(ctx, id, index)
	if err != nil {
		return nil, err
	}
	sources, err := c.sources(ctx, &deal)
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
