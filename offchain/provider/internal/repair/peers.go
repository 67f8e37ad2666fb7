package repair

import (
	"context"
	"errors"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Network finds the other holders of a deal.
type Network interface {
	// Find looks the holders up, unless they are still those that are known, which may be nil.
	Find(ctx context.Context, v *chainview.Deal, known Peers, pace transfer.Pace) (Peers, error)
}

// Peers is a deal's other holders, and what has been learnt of them. All that it yields is verified.
type Peers interface {
	// Answering counts those that are in good standing or say that they have shards.
	Answering(ctx context.Context, v *chainview.Deal) int
	// Shard fills b with a file's shard and its header: a copy if a peer has the same slot, or else the decoding
	// of 8 others.
	Shard(ctx context.Context, id disks.Shard, b *shard.Buffer, priority shard.Priority) error
	// Pieces fills b with each of the wanted pieces of a history segment in turn, and calls got.
	Pieces(ctx context.Context, wanted []int, b *shard.Buffer, priority shard.Priority, got func(disks.Shard)) error
}

// HTTPNetwork is the Network of real providers.
type HTTPNetwork struct {
	// Provider is the address of the one that asks.
	Provider  string
	Chain     *chainview.View
	Client    *transfer.Client
	Committer kzg.Committer
	Verifier  *shard.Verifier
	// Passes returns those that show the provider to be a successor in a deal.
	Passes func(types.DealID) transfer.Pass
}

// httpPeers has the fetcher for its deal's kind.
type httpPeers struct {
	*HTTPNetwork
	deal types.DealID
	// named is as the deal gives them, and sources has their endpoints too.
	named, sources []transfer.Source
	shards         *transfer.Fetcher
	pieces         *transfer.HistoryFetcher
	segment        kzg.Commitment
	// pass is nil unless the provider has a slot to fill. It pays for what it mends.
	pass transfer.Pass
}

// Find implements Network.
func (n *HTTPNetwork) Find(ctx context.Context, v *chainview.Deal, known Peers, pace transfer.Pace) (Peers, error) {
	p := &httpPeers{HTTPNetwork: n, deal: v.Id, named: transfer.Peers(&v.Deal, n.Provider)}
	filling := len(v.Filling(n.Provider)) > 0
	if filling {
		p.pass = n.Passes(v.Id)
	}
	if old, ok := known.(*httpPeers); ok && slices.Equal(old.named, p.named) && filling == (old.pass != nil) {
		return old, nil
	}
	var err error
	if p.sources, err = n.Chain.Resolve(ctx, p.named); err != nil {
		return nil, err
	}
	if !v.History {
		p.shards = transfer.NewFetcher(n.Client, n.Committer, uint64(v.Id), p.sources)
		p.shards.Pace = pace
		return p, nil
	}
	if p.segment, err = n.Chain.SegmentCommitment(ctx, v.Id); err != nil {
		return nil, err
	}
	p.pieces = transfer.NewHistoryFetcher(n.Client, n.Committer, uint64(v.Id), p.segment, p.sources)
	p.pieces.Pace = pace
	return p, nil
}

func (p *httpPeers) Answering(ctx context.Context, v *chainview.Deal) int {
	return p.Client.Answering(ctx, &v.Deal, p.sources)
}

func (p *httpPeers) Shard(ctx context.Context, id disks.Shard, b *shard.Buffer, priority shard.Priority) error {
	ctx = transfer.WithPass(ctx, p.pass)
	roots, err := p.Chain.Roots(ctx, id)
	if err != nil {
		return err
	}
	header, err := p.shards.Header(ctx, id.MDU, roots)
	if err != nil {
		return err
	}
	encoded, err := header.MarshalBinary()
	if err != nil {
		return err
	}
	copy(b.Header(), encoded)
	err = p.shards.Shard(ctx, id.MDU, header, mdu.Slot(id.Index), b.Shard())
	if errors.Is(err, transfer.ErrInconsistent) {
		if blob, index := p.shards.Contradiction(ctx, id.MDU, header, 0, mdu.Rows); blob != nil {
			p.Verifier.ProveMismatch(id, header, index, blob)
		}
	}
	if err != nil {
		return err
	}
	return p.Verifier.CheckShard(ctx, id, header, b.Shard(), priority)
}

func (p *httpPeers) Pieces(
	ctx context.Context, wanted []int, b *shard.Buffer, priority shard.Priority, got func(disks.Shard),
) error {
	pieces, err := p.pieces.Pieces(transfer.WithPass(ctx, p.pass), wanted)
	if err != nil {
		return err
	}
	for i, piece := range pieces {
		id := disks.NewSlot(p.deal, uint32(wanted[i])).Shard(0)
		copy(b.Shard()[:], piece.Blobs)
		copy(b.PieceHeader(), piece.Header.Bytes())
		check, err := p.Verifier.PieceAnchor(id, p.segment)(b)
		if err != nil {
			return err
		}
		if err := check(ctx, priority); err != nil {
			return err
		}
		got(id)
	}
	return nil
}
