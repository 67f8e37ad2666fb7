// Package random has the storage module's only source of draws. Every node derives the same ones from a seed.
package random

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
)

// Stream is SHA-256 in counter mode.
type Stream struct {
	key     [sha256.Size]byte
	counter uint64
}

// New returns the stream for a purpose and a seed.
func New(purpose string, parts ...[]byte) *Stream {
	return &Stream{key: Hash(purpose, parts...)}
}

// Hash prefixes each part with its length, so that no two inputs share an encoding.
func Hash(purpose string, parts ...[]byte) [sha256.Size]byte {
	input := []byte("nilstore/" + purpose + "/v1")
	for _, part := range parts {
		input = append(binary.BigEndian.AppendUint64(input, uint64(len(part))), part...)
	}
	return sha256.Sum256(input)
}

// BigEndian encodes a number as a part of a seed.
func BigEndian[T ~uint64 | ~int64](n T) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// Next draws 32 bytes.
func (r *Stream) Next() [sha256.Size]byte {
	r.counter++
	return sha256.Sum256(binary.BigEndian.AppendUint64(r.key[:], r.counter))
}

// Below draws from 0 to n-1, for n > 0. No n here exceeds 2^40, so the bias is under 2^-24.
func (r *Stream) Below(n uint64) uint64 {
	sum := r.Next()
	return binary.BigEndian.Uint64(sum[:]) % n
}

// WideBelow is Below for any n > 0.
func (r *Stream) WideBelow(n uint64) uint64 {
	sum := r.Next()
	return bits.Rem64(binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:]), n)
}

// Shuffle deals out 0 to size-1 in random order. It is a Fisher-Yates shuffle that stores only the entries it has
// moved, and draws nothing for those that are not asked for.
func (r *Stream) Shuffle(size uint64) func(yield func(uint64) bool) {
	return func(yield func(uint64) bool) {
		moved := map[uint64]uint64{}
		at := func(i uint64) uint64 {
			if value, ok := moved[i]; ok {
				return value
			}
			return i
		}
		for dealt := range size {
			i := dealt + r.Below(size-dealt)
			value := at(i)
			moved[i] = at(dealt)
			if !yield(value) {
				return
			}
		}
	}
}
