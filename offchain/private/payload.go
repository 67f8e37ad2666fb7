package private

import (
	"crypto/cipher"
	"encoding/binary"

	"golang.org/x/crypto/chacha20poly1305"
)

// After its header, an age file has a nonce and then chunks that are sealed one by one. "Chunk" is age's word, and in
// this package never means the 32 bytes of a blob.
const (
	fileKeySize, nonceSize = 16, 16
	ageChunkSize           = 64 << 10
	sealedSize             = ageChunkSize + chacha20poly1305.Overhead
)

// payload is the layout and the key of a file's chunks.
type payload struct {
	aead cipher.AEAD
	// start is the offset of the first chunk in the ciphertext, and size the length of the plaintext.
	start, size int64
}

func newAEAD(key []byte) cipher.AEAD {
	aead, _ := chacha20poly1305.New(key) // It fails only for a key of the wrong size.
	return aead
}

func newPayload(fileKey, nonce []byte, start, size int64) payload {
	return payload{newAEAD(derive(fileKey, nonce, "payload", chacha20poly1305.KeySize)), start, size}
}

// chunks is at least one: an empty file has an empty chunk.
func (p payload) chunks() int64 { return max((p.size+ageChunkSize-1)/ageChunkSize, 1) }

// offsetOf is where a chunk starts in the ciphertext, or for any after the last, where that ends.
func (p payload) offsetOf(chunk int64) int64 {
	chunk = min(chunk, p.chunks())
	return p.start + min(chunk*ageChunkSize, p.size) + chunk*chacha20poly1305.Overhead
}

func (p payload) nonceOf(chunk int64) []byte {
	nonce := make([]byte, chacha20poly1305.NonceSize)
	binary.BigEndian.PutUint64(nonce[3:], uint64(chunk))
	if chunk == p.chunks()-1 {
		nonce[len(nonce)-1] = 1
	}
	return nonce
}

// seal appends the ciphertext of whole chunks, from the given one on.
func (p payload) seal(to, plain []byte, chunk int64) []byte {
	for first := true; first || len(plain) > 0; first, chunk = false, chunk+1 {
		n := min(len(plain), ageChunkSize)
		to, plain = p.aead.Seal(to, p.nonceOf(chunk), plain[:n], nil), plain[n:]
	}
	return to
}
