// Package history reads the chain's own blocks back from the providers that store them, and
// rebuilds a node from them. A node's RPC supplies only segment headers and providers' endpoints.
package history

import (
	"context"
	"errors"
	"fmt"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ErrNotArchived reports a block that is not yet wholly in stored segments.
var ErrNotArchived = errors.New("not archived")

// ErrPrivateAddress reports a provider that only Options.AllowPrivate would let a Reader dial.
var ErrPrivateAddress = transfer.ErrPrivateAddress

// Options configure a Reader.
type Options struct {
	// AllowPrivate lets it dial providers at loopback and private addresses.
	AllowPrivate bool
	// Wallet, if set, pays providers for reads.
	Wallet *reads.Wallet
}

// Reader reads archived blocks. It is safe for concurrent use.
type Reader struct {
	queries   types.QueryClient
	transfer  *transfer.Client
	committer kzg.Committer
}

// NewReader returns a Reader, which keeps connections to providers open until Close.
func NewReader(queries types.QueryClient, options Options) *Reader {
	providers := transfer.NewClient(transfer.Options{AllowPrivate: options.AllowPrivate, Payer: options.Wallet.Payer()})
	return &Reader{queries: queries, transfer: providers, committer: msm.New()}
}

// Close closes idle connections.
func (r *Reader) Close() { r.transfer.Close() }

// Block returns a block, verified up to its segments' commitments. It downloads the blob that
// holds the index and those that hold the block.
func (r *Reader) Block(ctx context.Context, height int64) (*cmttypes.Block, error) {
	c, err := r.seek(ctx, height, false)
	if err != nil {
		return nil, err
	}
	return c.block(ctx)
}

// seek returns a cursor at a block. With readAhead it downloads whole segments.
func (r *Reader) seek(ctx context.Context, height int64, readAhead bool) (*cursor, error) {
	found, err := r.queries.SegmentAt(ctx, &types.QuerySegmentAtRequest{BlockHeight: height})
	if chain.IsNotFound(err) {
		return nil, r.notArchived(ctx, height)
	} else if err != nil {
		return nil, err
	}
	c := &cursor{reader: r, readAhead: readAhead, height: height}
	if err := c.enter(ctx, found.Segment.Header.Index); err != nil {
		return nil, err
	}
	if c.position, c.height, err = c.segment.index.Locate(height); err != nil {
		return nil, err
	}
	for c.height < height {
		if _, err := c.frame(ctx); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// notArchived says how far the archive reaches.
func (r *Reader) notArchived(ctx context.Context, height int64) error {
	state, err := r.queries.History(ctx, &types.QueryHistoryRequest{})
	if err != nil {
		return err
	}
	if state.History.Segments == 0 {
		return fmt.Errorf("block %d is %w: the chain has no history segment yet", height, ErrNotArchived)
	}
	last, err := r.queries.Segment(ctx, &types.QuerySegmentRequest{Index: state.History.Segments - 1})
	if err != nil {
		return err
	}
	reach := last.Segment.Header.NextHeight() - 1
	return fmt.Errorf("block %d is %w: history reaches block %d", height, ErrNotArchived, reach)
}
