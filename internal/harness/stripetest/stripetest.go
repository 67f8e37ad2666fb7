// Package stripetest is a second, plain encoder for tests. It shares no code with package stripe
// beyond the layout, and commits to whatever shares it is given, as a dishonest backer would.
package stripetest

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/klauspost/reedsolomon"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// Coded is a payload's shares, which a test may change.
type Coded struct {
	Layout stripe.Layout
	// Shares are indexed by stripe, then by share.
	Shares [][][]byte
}

// Encode is New for a test that cannot go on without it.
func Encode(tb testing.TB, payload []byte, size int, code stripe.Code) Coded {
	tb.Helper()
	c, err := New(payload, size, code)
	require.NoError(tb, err)
	return c
}

// New codes payload correctly as one of size bytes. Any further bytes spill into the padding.
func New(payload []byte, size int, code stripe.Code) (c Coded, err error) {
	if c.Layout, err = stripe.NewLayout(uint64(size), code); err != nil {
		return c, err
	}
	for range c.Layout.Stripes() {
		shares := make([][]byte, code.Shares)
		for i := range shares {
			shares[i] = make([]byte, c.Layout.ShareSize())
			if i < code.Threshold {
				payload = payload[copy(shares[i], payload):]
			}
		}
		if code.Shares > code.Threshold {
			codec, err := reedsolomon.New(code.Threshold, code.Shares-code.Threshold, reedsolomon.WithLeopardGF16(true))
			if err == nil {
				err = codec.Encode(shares)
			}
			if err != nil {
				return c, err
			}
		}
		c.Shares = append(c.Shares, shares)
	}
	return c, nil
}

func leaves(shares [][]byte) (hashes []merkle.Hash) {
	for _, share := range shares {
		hashes = append(hashes, merkle.Leaf(share))
	}
	return hashes
}

// Root commits to the shares as they are.
func (c Coded) Root() stripe.Root {
	var roots []merkle.Hash
	for _, shares := range c.Shares {
		roots = append(roots, merkle.Root(leaves(shares)))
	}
	top := merkle.Root(roots)
	data := binary.BigEndian.AppendUint64([]byte("nilchain/erasure-root/v1"), uint64(c.Layout.Size()))
	data = binary.BigEndian.AppendUint32(data, uint32(c.Layout.Code().Shares))
	data = binary.BigEndian.AppendUint32(data, uint32(c.Layout.Code().Threshold))
	return sha256.Sum256(append(data, top[:]...))
}

// Piece opens a span of the shares as they are.
func (c Coded) Piece(span stripe.Span) (piece []byte) {
	end := span.First + span.Count
	for _, shares := range c.Shares {
		piece = slices.Concat(piece, slices.Concat(shares[span.First:end]...), outside(leaves(shares), span.First, end))
	}
	return piece
}

// outside lists the roots of the largest subtrees with no leaf from first up to end.
func outside(hashes []merkle.Hash, first, end int) []byte {
	if end <= 0 || first >= len(hashes) {
		root := merkle.Root(hashes)
		return root[:]
	}
	if len(hashes) == 1 {
		return nil
	}
	left := 1
	for 2*left < len(hashes) {
		left *= 2
	}
	return append(outside(hashes[:left], first, end), outside(hashes[left:], first-left, end-left)...)
}
