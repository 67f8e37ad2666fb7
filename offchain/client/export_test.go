package client

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// countingCommitter counts blobs, but not those that are committed alone, as a check's is.
type countingCommitter struct {
	kzg.Committer
	blobs atomic.Int64
}

func (c *countingCommitter) Commit(blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	if len(blobs) > 1 {
		c.blobs.Add(int64(len(blobs)))
	}
	return c.Committer.Commit(blobs)
}

// Pretend has the client believe that a commitment takes it that long. It returns the count of those that it computes.
func (c *Client) Pretend(blobTime time.Duration) *atomic.Int64 {
	counter := &countingCommitter{Committer: c.committer}
	if c.committer = counter; c.blobTime != nil {
		*c.blobTime = func() time.Duration { return blobTime }
	}
	return &counter.blobs
}

// Settle ends a put whose deals exist, whatever they hold.
func (c *Client) Settle(
	ctx context.Context, signer *chain.Signer, name types.Name, cid string, deals []Deal, epochs uint64,
) error {
	return withPinning(ctx, c, signer, name, cid, func(p *pinning) error {
		return p.settle(ctx, settlement{deals: deals, epochs: epochs})
	})
}
