// Package fr32 turns bytes into 254-bit chunks and back by Filecoin's Fr32
// packing: 127 bytes, read as a little-endian bit string, make 4 chunks.
package fr32

import "errors"

const (
	// ChunkSize is the length of a chunk, whose top two bits are zero.
	ChunkSize = 32
	// GroupBytes is how many user bytes make one group of four chunks.
	GroupBytes = 127
	// GroupSize is the length of a group once packed.
	GroupSize = 4 * ChunkSize
)

// ErrOverflow reports a chunk of more than 254 bits, which no bytes pack to.
var ErrOverflow = errors.New("chunk has more than 254 bits")

// Pack fills dst with the little-endian chunks of src followed by zeros. dst
// must be a whole number of groups, enough for src.
func Pack(dst, src []byte) {
	whole := len(src) / GroupBytes
	packGroups(dst[:whole*GroupSize], src)
	dst, src = dst[whole*GroupSize:], src[whole*GroupBytes:]
	if len(src) > 0 {
		var last [GroupBytes]byte
		copy(last[:], src)
		packGroups(dst[:GroupSize], last[:])
		dst = dst[GroupSize:]
	}
	clear(dst)
}

// Unpack fills dst with the first user bytes of the little-endian chunks in
// src, which must be a whole number of groups, enough for dst. It returns
// ErrOverflow if a group that it reads is not the result of packing.
func Unpack(dst, src []byte) error {
	whole := len(dst) / GroupBytes
	ok := unpackGroups(dst, src[:whole*GroupSize])
	dst, src = dst[whole*GroupBytes:], src[whole*GroupSize:]
	if ok && len(dst) > 0 {
		var last [GroupBytes]byte
		ok = unpackGroups(last[:], src[:GroupSize])
		copy(dst, last[:])
	}
	if !ok {
		return ErrOverflow
	}
	return nil
}

// Reverse copies src to dst with each chunk's bytes reversed, which turns
// piece-tree leaves into a blob's field elements and back. src must be a whole
// number of chunks, and dst as long; they may be the same slice.
func Reverse(dst, src []byte) { reverseGroups(dst[:len(src)], src) }

// Check returns ErrOverflow unless every little-endian chunk of src fits in
// 254 bits.
func Check(src []byte) error {
	var top byte
	for i := ChunkSize - 1; i < len(src); i += ChunkSize {
		top |= src[i]
	}
	if top>>6 != 0 {
		return ErrOverflow
	}
	return nil
}
