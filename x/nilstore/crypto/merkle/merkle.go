// Package merkle is a binary SHA-256 tree with the shape and the leaf and node
// prefixes of RFC 6962, so that no leaf can pass for a node.
package merkle

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/bits"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/hextext"
)

// HashSize is the length of a Hash.
const HashSize = sha256.Size

const (
	leafPrefix = 0
	nodePrefix = 1
)

// ErrInvalidPath reports a path that does not lead from the leaf to the root.
var ErrInvalidPath = errors.New("invalid Merkle path")

// Hash is a leaf, a node or a root.
type Hash [HashSize]byte

// String returns the hash in hex.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText returns the hash in hex.
func (h Hash) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h[:]), nil }

// UnmarshalText reads hex, with or without 0x.
func (h *Hash) UnmarshalText(text []byte) error { return hextext.Decode(h[:], text, "Merkle hash") }

// Leaf hashes data as a leaf.
func Leaf(data []byte) Hash {
	digest := sha256.New()
	digest.Write([]byte{leafPrefix})
	digest.Write(data)
	return Hash(digest.Sum(nil))
}

func node(left, right Hash) Hash {
	pair := [1 + 2*HashSize]byte{nodePrefix}
	copy(pair[1:], left[:])
	copy(pair[1+HashSize:], right[:])
	return sha256.Sum256(pair[:])
}

// split returns how many of count > 1 leaves are in the left subtree.
func split(count int) int { return 1 << (bits.Len(uint(count-1)) - 1) }

// Root returns the root over hashed leaves.
func Root(leaves []Hash) Hash {
	switch len(leaves) {
	case 0:
		return sha256.Sum256(nil)
	case 1:
		return leaves[0]
	}
	left := split(len(leaves))
	return node(Root(leaves[:left]), Root(leaves[left:]))
}

// Path returns the siblings from leaves[index], which must exist, up to the root.
func Path(leaves []Hash, index int) []Hash {
	if len(leaves) <= 1 {
		return nil
	}
	left := split(len(leaves))
	if index < left {
		return append(Path(leaves[:left], index), Root(leaves[left:]))
	}
	return append(Path(leaves[left:], index-left), Root(leaves[:left]))
}

// Verify checks that leaf is at index among the count leaves under root.
func Verify(root, leaf Hash, index, count int, path []Hash) error {
	if index < 0 || index >= count {
		return fmt.Errorf("%w: no leaf %d among %d", ErrInvalidPath, index, count)
	}
	if got, ok := Climb(leaf, index, count, path); !ok || got != root {
		return ErrInvalidPath
	}
	return nil
}

// Climb returns the root that path leads to from the leaf at index, which must be below count. It reports
// whether the path has the right length.
func Climb(leaf Hash, index, count int, path []Hash) (Hash, bool) {
	if count == 1 || len(path) == 0 {
		return leaf, count == 1 && len(path) == 0
	}
	left, sibling, rest := split(count), path[len(path)-1], path[:len(path)-1]
	if index < left {
		below, ok := Climb(leaf, index, left, rest)
		return node(below, sibling), ok
	}
	below, ok := Climb(leaf, index-left, count-left, rest)
	return node(sibling, below), ok
}
