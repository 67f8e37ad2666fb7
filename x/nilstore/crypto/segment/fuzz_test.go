package segment_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

func FuzzSegment(f *testing.F) {
	sealed := cut(f, nil, sparseBlocks(10, 200, 30), 3)[0]
	f.Add(sealed.Header.Bytes(), sealed.Pieces[1].Bytes(), bytesOf(f, sealed)[:400])
	f.Fuzz(func(t *testing.T, header, piece, first []byte) {
		if p, err := segment.ParsePieceHeader(piece); err == nil {
			require.Equal(t, piece, p.Bytes())
			require.Equal(t, p == sealed.Pieces[1], segment.VerifyClaims(segment.Claim{Segment: sealed.Header.Commitment, Index: 1, Header: p}) == nil)
		}
		blob := new(kzg.Blob)
		copy(blob[:], first)
		if data, err := segment.Unpack(blob); err == nil {
			require.Len(t, data, segment.BlobBytes)
		}
		h, err := segment.ParseHeader(header)
		if err != nil {
			return
		}
		require.Equal(t, header, h.Bytes())
		padded := make([]byte, segment.BlobBytes)
		copy(padded, first)
		index, err := segment.ParseIndex(h, small.Records, padded)
		if err != nil {
			return
		}
		for _, height := range []int64{h.FirstHeight, h.FirstHeight + 1, h.LastHeight} {
			if position, _, err := index.Locate(height); err == nil {
				require.True(t, 0 <= position && position <= segment.Capacity(small.Records), position)
			}
		}
	})
}
