package keeper

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
)

// stream is SHA-256 in counter mode: the module's only source of draws.
type stream struct {
	key     [sha256.Size]byte
	counter uint64
}

func newStream(purpose string, parts ...[]byte) *stream {
	return &stream{key: hashParts(purpose, parts...)}
}

// hashParts prefixes each part with its length, so that no two inputs share an encoding.
func hashParts(purpose string, parts ...[]byte) [sha256.Size]byte {
	input := []byte("nilstore/" + purpose + "/v1")
	for _, part := range parts {
		input = append(binary.BigEndian.AppendUint64(input, uint64(len(part))), part...)
	}
	return sha256.Sum256(input)
}

func bigEndian[T ~uint64 | ~int64](n T) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

func (r *stream) next() [sha256.Size]byte {
	r.counter++
	return sha256.Sum256(binary.BigEndian.AppendUint64(r.key[:], r.counter))
}

// below draws from 0 to n-1, for n > 0. No n here exceeds 2^40, so the bias is under 2^-24.
func (r *stream) below(n uint64) uint64 {
	sum := r.next()
	return binary.BigEndian.Uint64(sum[:]) % n
}

// wideBelow is below for any n > 0.
func (r *stream) wideBelow(n uint64) uint64 {
	sum := r.next()
	return bits.Rem64(binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:]), n)
}

// shuffle deals out 0 to size-1 in random order. It is a Fisher-Yates shuffle that stores only
// the entries it has moved.
type shuffle struct {
	size, dealt uint64
	random      *stream
	moved       map[uint64]uint64
}

// next must be called at most size times.
func (s *shuffle) next() uint64 {
	at := func(i uint64) uint64 {
		if value, ok := s.moved[i]; ok {
			return value
		}
		return i
	}
	if s.moved == nil {
		s.moved = map[uint64]uint64{}
	}
	i := s.dealt + s.random.below(s.size-s.dealt)
	value := at(i)
	s.moved[i] = at(s.dealt)
	s.dealt++
	return value
}
