package stripe

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// A proof is a version byte; the stripe, the number of shares and each share's index, in two
// big-endian bytes apiece; the opening of those shares; and the stripe's path to the top.
const (
	proofVersion    = 1
	proofHeaderSize = 5
)

// ErrNoFraud reports an accusation whose stripe is correctly encoded.
var ErrNoFraud = errors.New("the stripe is correctly encoded")

// prove opens shares that the pieces hold between them. Every gap of those shares is a node that
// one of the pieces gives or computes.
func prove(pieces []*Piece, stripe int, indexes []int) []byte {
	l := pieces[0].layout
	t, shares := newTree(l.code.Shares), make([][]byte, l.code.Shares)
	for _, p := range pieces {
		p.open(stripe, t, shares)
	}
	proof := []byte{proofVersion}
	for _, n := range slices.Concat([]int{stripe, len(indexes)}, indexes) {
		proof = binary.BigEndian.AppendUint16(proof, uint16(n))
	}
	proof = t.appendOpening(proof, indexes, shares)
	for _, hash := range merkle.Path(pieces[0].roots, stripe) {
		proof = append(proof, hash[:]...)
	}
	return proof
}

// proven is what a valid proof shows.
type proven struct {
	stripe     int
	stripeRoot merkle.Hash
	shares     [][]byte
}

// verify checks a proof of exactly count shares.
func verify(root Root, l Layout, count int, proof []byte) (proven, error) {
	invalid := fmt.Errorf("the proof %w", ErrInvalid)
	number := func(n int) int { return int(binary.BigEndian.Uint16(proof[1+2*n:])) }
	if len(proof) < proofHeaderSize+2*count || proof[0] != proofVersion || number(0) >= l.stripes ||
		number(1) != count {
		return proven{}, invalid
	}
	indexes := make([]int, count)
	for n := range indexes {
		indexes[n] = number(2 + n)
		if indexes[n] >= l.code.Shares || n > 0 && indexes[n] <= indexes[n-1] {
			return proven{}, invalid
		}
	}
	rest, size := proof[proofHeaderSize+2*count:], l.openingSize(indexes)
	if len(rest) < size || (len(rest)-size)%merkle.HashSize != 0 {
		return proven{}, invalid
	}
	p := proven{stripe: number(0), shares: make([][]byte, l.code.Shares)}
	p.stripeRoot = newTree(l.code.Shares).open(rest[:size], indexes, p.shares, l.shareSize)
	var path []merkle.Hash
	for sibling := range slices.Chunk(rest[size:], merkle.HashSize) {
		path = append(path, merkle.Hash(sibling))
	}
	if top, ok := merkle.Climb(p.stripeRoot, p.stripe, l.stripes, path); !ok || l.bind(top) != root {
		return proven{}, invalid
	}
	return p, nil
}

// VerifyShare checks that proof holds that share of that stripe.
func VerifyShare(root Root, l Layout, stripe, share int, proof []byte) error {
	p, err := verify(root, l, 1, proof)
	if err == nil && (p.stripe != stripe || share < 0 || share >= len(p.shares) || p.shares[share] == nil) {
		return fmt.Errorf("a proof of another share %w", ErrInvalid)
	}
	return err
}

// VerifyFraud returns nil if proof shows that root is not the root of any payload: it holds a
// threshold of one stripe's shares, whose decoding, padded with zeros, encodes to other shares.
func VerifyFraud(root Root, l Layout, proof []byte) error {
	p, err := verify(root, l, l.code.Threshold, proof)
	if err != nil {
		return err
	}
	c, err := newCoder(l, portable...)
	if err != nil {
		return err
	}
	source := make([]byte, l.carried(p.stripe))
	if err := c.decode(source, p.shares); err != nil {
		return err
	}
	// The chain hashes with the standard library alone.
	_, t, err := c.encode(source, tree.setLeaves)
	if err == nil && t.root() == p.stripeRoot {
		return ErrNoFraud
	}
	return err
}
