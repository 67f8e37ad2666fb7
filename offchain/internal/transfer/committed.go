package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// CommittedRow returns the data blobs that a row's commitments stand for,
// whatever its blob roots say, given the MDU's verified header. It asks every
// provider, checks blobs by KZG until it has 8, and rebuilds the rest.
func (f *Fetcher) CommittedRow(ctx context.Context, index uint64, header *mdu.Header, row int) ([]*kzg.Blob, error) {
	var have, want [mdu.MaxSlots]*kzg.Blob
	_, err := Quorum[*kzg.Blob]{
		Order: f.order(0), Need: mdu.DataSlots, Source: f.source, Blame: f.blame,
		Hedging: Hedging{Spare: len(f.sources), Patience: forever},
		Ask: func(ctx context.Context, slot int, from Source) (*kzg.Blob, error) {
			return f.client.Blob(ctx, from, ShardID{Deal: f.deal, MDU: index, Slot: mdu.Slot(slot)}, row)
		},
		Take: func(slot int, blob *kzg.Blob) error {
			if header.CheckBlob(f.committer, row, mdu.Slot(slot), blob) != nil {
				return fmt.Errorf("%w for row %d of MDU %d", ErrWrongData, row, index)
			}
			have[slot] = blob
			return nil
		},
	}.Gather(ctx)
	if errors.Is(err, ErrTooFew) {
		return nil, f.rowUnavailable(index, row)
	} else if err != nil {
		return nil, err
	}
	blobs := make([]*kzg.Blob, mdu.DataSlots)
	for slot := range blobs {
		blobs[slot] = have[slot]
		if have[slot] == nil {
			want[slot] = new(kzg.Blob)
			blobs[slot] = want[slot]
		}
	}
	return blobs, mdu.RebuildWideRow(have, want)
}

// Contradiction looks in the rows from first up to end for a data blob that is the one committed to
// and lacks its blob root. It returns that blob and its index, or nil.
func (f *Fetcher) Contradiction(
	ctx context.Context, index uint64, header *mdu.Header, first, end int,
) (*kzg.Blob, int) {
	for row := first; row < end; row++ {
		blobs, err := f.CommittedRow(ctx, index, header, row)
		if err != nil {
			continue
		}
		for slot, blob := range blobs {
			if b := row*mdu.DataSlots + slot; header.ReadBlob(b, blob, nil) != nil {
				return blob, b
			}
		}
	}
	return nil, 0
}
