// Package stripe is the format of the availability service. A payload is cut into stripes, each
// Reed-Solomon coded over GF(2^16) to shares, which are allotted to validators by stake. The
// erasure root commits to all shares, and one stripe suffices to prove a wrong encoding.
// Here a piece is a payload piece: one validator's shares of every stripe.
//
// docs/reference/availability-format.md gives the bytes.
package stripe

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/hextext"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

const (
	// MaxPayload is the largest payload, in bytes.
	MaxPayload = 64 << 20

	stripeTarget = 256 << 10
	// shareUnit is what the codec requires a share's size to be a multiple of.
	shareUnit = 64
	rootTag   = "nilchain/erasure-root/v1"
)

// ErrInvalid reports a piece or a proof that is malformed or does not lead to the root.
var ErrInvalid = errors.New("does not match the erasure root")

// Root is an erasure root. It binds every share, the payload's size and the code.
type Root [sha256.Size]byte

// String returns the root in hex.
func (r Root) String() string { return hex.EncodeToString(r[:]) }

// MarshalText returns the root in hex.
func (r Root) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, r[:]), nil }

// UnmarshalText reads hex, with or without 0x.
func (r *Root) UnmarshalText(text []byte) error { return hextext.Decode(r[:], text, "the root") }

// Code says that each stripe has Shares shares, any Threshold of which rebuild it.
type Code struct{ Shares, Threshold int }

// Layout is how one payload is cut. Only NewLayout makes a valid one.
type Layout struct {
	code                     Code
	size, stripes, shareSize int
}

// NewLayout lays out size bytes in as few stripes as keep each near 256 KiB, all equally long.
func NewLayout(size uint64, code Code) (Layout, error) {
	if size > MaxPayload {
		return Layout{}, fmt.Errorf("the payload has %d bytes; the limit is %d (64 MiB)", size, MaxPayload)
	}
	if code.Threshold < 1 || code.Threshold > code.Shares || code.Shares > MaxShares {
		return Layout{}, fmt.Errorf("no code has %d shares and a threshold of %d", code.Shares, code.Threshold)
	}
	l := Layout{code: code, size: int(size)}
	row := code.Threshold * shareUnit
	l.stripes = divideUp(max(l.size, 1), divideUp(stripeTarget, row)*row)
	l.shareSize = divideUp(max(l.size, 1), l.stripes*row) * shareUnit
	return l, nil
}

func divideUp(a, b int) int { return (a + b - 1) / b }

// Code returns the code of each stripe.
func (l Layout) Code() Code { return l.code }

// Size returns the payload's length.
func (l Layout) Size() int { return l.size }

// Stripes returns the number of stripes.
func (l Layout) Stripes() int { return l.stripes }

// ShareSize returns the length of every share.
func (l Layout) ShareSize() int { return l.shareSize }

// PieceSize returns the length of the piece that holds a span.
func (l Layout) PieceSize(span Span) int { return l.stripes * l.openingSize(span.indexes()) }

// sourceSize is how much of the payload a stripe carries, padding included.
func (l Layout) sourceSize() int { return l.code.Threshold * l.shareSize }

// bind turns the root of the tree over stripe roots into the erasure root.
func (l Layout) bind(top merkle.Hash) Root {
	data := binary.BigEndian.AppendUint64([]byte(rootTag), uint64(l.size))
	data = binary.BigEndian.AppendUint32(data, uint32(l.code.Shares))
	data = binary.BigEndian.AppendUint32(data, uint32(l.code.Threshold))
	return sha256.Sum256(append(data, top[:]...))
}
