package provider

import (
	"context"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// fillable reports whether enough slots are attested to rebuild another.
func (v *view) fillable() bool {
	// A segment's deal stays readable however many pieces it has lost.
	return v.Status.Readable() && !v.History || v.Attested() >= v.SlotsToRebuild()
}

// peers is a deal's other holders, and what has been learnt of them. It has the fetcher for the
// deal's kind.
type peers struct {
	holders []string
	shards  *transfer.Fetcher
	pieces  *transfer.PieceFetcher
}

// findPeers looks the holders up, unless they are still those that are known, which may be nil.
func (p *provider) findPeers(ctx context.Context, v *view, known *peers) (*peers, error) {
	holders := make([]string, len(v.Slots))
	for slot := range holders {
		holders[slot] = v.holder(uint32(slot), p.address)
	}
	if known != nil && slices.Equal(known.holders, holders) {
		return known, nil
	}
	if err := p.deals.lookups.acquire(ctx); err != nil {
		return nil, err
	}
	sources, err := transfer.LookUp(ctx, p.chain.Nilstore(), holders)
	p.deals.lookups.release()
	if err != nil {
		return nil, err
	}
	if !v.History {
		var slots [mdu.Slots]transfer.Source
		copy(slots[:], sources)
		return &peers{holders: holders, shards: transfer.NewFetcher(p.transfer, p.committer, uint64(v.Id), slots)}, nil
	}
	commitment, err := p.deals.segmentCommitment(ctx, v.Id)
	if err != nil {
		return nil, err
	}
	return &peers{holders: holders, pieces: transfer.NewPieceFetcher(p.transfer, p.committer, uint64(v.Id), commitment, sources)}, nil
}

// rebuild fills b with a verified shard or piece, and its header.
func (p *provider) rebuild(ctx context.Context, v *view, from *peers, id shardID, b *buffer, turn semaphore) error {
	if from.pieces != nil {
		return p.rebuildPiece(ctx, v, from.pieces, id, b, turn)
	}
	return p.rebuildShard(ctx, from.shards, id, b, turn)
}
