package client

import (
	"cmp"
	"context"
	"io"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Sum returns the CID that size bytes of data would be stored under.
func Sum(ctx context.Context, data io.ReaderAt, size int64) (piece.CID, error) {
	source, err := newSource(data, size)
	if err != nil {
		return piece.CID{}, err
	}
	return source.sum(ctx, func(uint64) {})
}

// Roots returns a file's CID and the roots that commit-mdu takes for it. It
// needs no chain, and does all the encoding that Put would.
func Roots(ctx context.Context, data io.ReaderAt, size int64) (piece.CID, []mdu.Roots, error) {
	source, err := newSource(data, size)
	if err != nil {
		return piece.CID{}, nil, err
	}
	cid, err := source.sum(ctx, func(uint64) {})
	if err != nil {
		return piece.CID{}, nil, err
	}
	roots := make([]mdu.Roots, mdu.Count(cid.Size))
	committer, m, buffer := msm.New(), new(mdu.MDU), make([]byte, mduSize(cid.Size, 0))
	for index := range roots {
		data, err := source.readMDU(uint64(index), buffer)
		if err = cmp.Or(context.Cause(ctx), err); err == nil {
			err = m.Encode(committer, data)
		}
		if err != nil {
			return piece.CID{}, nil, err
		}
		roots[index] = m.Header.Roots()
	}
	return cid, roots, nil
}
