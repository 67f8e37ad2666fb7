package client

import (
	"context"
	"io"

	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Sum returns the CID that size bytes of data would be stored under.
func Sum(ctx context.Context, data io.ReaderAt, size int64) (piece.CID, error) {
	source, err := encode.NewSource(data, size)
	if err != nil {
		return piece.CID{}, err
	}
	return source.Sum(ctx, func(uint64) {})
}

// Roots returns a file's CID and the roots that commit-mdu takes for it. It
// needs no chain, and does all the encoding that Put would.
func Roots(ctx context.Context, data io.ReaderAt, size int64) (piece.CID, []mdu.Roots, error) {
	source, err := encode.NewSource(data, size)
	if err != nil {
		return piece.CID{}, nil, err
	}
	cid, err := source.Sum(ctx, func(uint64) {})
	if err != nil {
		return piece.CID{}, nil, err
	}
	roots, err := source.Roots(ctx, msm.New())
	if err != nil {
		return piece.CID{}, nil, err
	}
	return cid, roots, nil
}
