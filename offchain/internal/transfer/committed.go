package transfer

import (
	"context"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// CommittedRow returns the data blobs that a row's commitments stand for,
// whatever its blob roots say, given the MDU's verified header. It asks every
// provider, checks blobs by KZG until it has 8, and rebuilds the rest.
func (f *Fetcher) CommittedRow(ctx context.Context, index uint64, header *mdu.Header, row int) ([]*kzg.Blob, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		slot   mdu.Slot
		source Source
		blob   *kzg.Blob
		err    error
	}
	answers, asked := make(chan answer, len(f.sources)), 0
	for slot := range mdu.Slot(len(f.sources)) {
		if f.sources[slot].Endpoint == "" {
			continue
		}
		asked++
		go func() {
			a, id := answer{slot: slot, source: f.source(slot)}, ShardID{Deal: f.deal, MDU: index, Slot: slot}
			a.blob, a.err = f.client.Blob(ctx, a.source.Endpoint, id, row)
			answers <- a
		}()
	}
	var have, want [mdu.MaxSlots]*kzg.Blob
	for good := 0; good < mdu.DataSlots; asked-- {
		if asked == 0 {
			return nil, f.unavailable("too few providers can serve row %d of MDU %d of deal %d, which takes %d of %d", row, index, f.deal, mdu.DataSlots, len(f.sources))
		}
		a := <-answers
		switch {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case a.err != nil:
			f.health.blame(a.slot, a.source, a.err)
		case header.CheckBlob(f.committer, row, a.slot, a.blob) != nil:
			f.health.blame(a.slot, a.source, fmt.Errorf("%w for row %d of MDU %d", ErrWrongData, row, index))
		default:
			have[a.slot] = a.blob
			good++
		}
	}
	blobs := make([]*kzg.Blob, mdu.DataSlots)
	for slot := range blobs {
		if blobs[slot] = have[slot]; have[slot] == nil {
			want[slot] = new(kzg.Blob)
			blobs[slot] = want[slot]
		}
	}
	return blobs, mdu.RebuildWideRow(have, want)
}

// Contradiction looks in the rows from first up to end for a data blob that is the one committed to
// and lacks its blob root. It returns that blob and its index, or nil.
func (f *Fetcher) Contradiction(ctx context.Context, index uint64, header *mdu.Header, first, end int) (*kzg.Blob, int) {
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
