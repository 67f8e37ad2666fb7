package fr32

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func random(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

// packBits is the definition of packing, a bit at a time.
func packBits(src []byte, groups int) []byte {
	dst := make([]byte, groups*GroupSize)
	for bit := range 8 * len(src) {
		at := bit/254*256 + bit%254
		dst[at/8] |= src[bit/8] >> (bit % 8) & 1 << (at % 8)
	}
	return dst
}

func TestEveryLengthPacksAsDefined(t *testing.T) {
	const groups = 4
	for size := range groups*GroupBytes + 1 {
		for _, src := range [][]byte{random(size), bytes.Repeat([]byte{0xff}, size)} {
			packed := random(groups * GroupSize)
			Pack(packed, src)
			require.Equal(t, packBits(src, groups), packed, "size %d", size)
			require.NoError(t, Check(packed))

			guarded := bytes.Repeat([]byte{0xa5}, size+1)
			require.NoError(t, Unpack(guarded[:size], packed))
			require.Equal(t, append(src, 0xa5), guarded, "size %d", size)
		}
	}
}

func TestPortablePathAgrees(t *testing.T) {
	const groups = 9
	src := random(groups * GroupBytes)
	packed, unpacked := make([]byte, groups*GroupSize), make([]byte, len(src))
	packPortable(packed, src)
	require.Equal(t, packBits(src, groups), packed)
	require.True(t, unpackPortable(unpacked, packed))
	require.Equal(t, src, unpacked)
}

func TestSpareBitsAreRefused(t *testing.T) {
	for chunk := range 8 {
		for _, bit := range []byte{0x40, 0x80} {
			packed := make([]byte, 2*GroupSize)
			packed[chunk*ChunkSize+ChunkSize-1] = bit
			require.ErrorIs(t, Check(packed), ErrOverflow)
			require.ErrorIs(t, Unpack(make([]byte, 2*GroupBytes), packed), ErrOverflow)
			require.ErrorIs(t, Unpack(make([]byte, GroupBytes+1), packed), ErrOverflow)
			require.False(t, unpackPortable(make([]byte, 2*GroupBytes), packed))
		}
	}
}

func TestReverse(t *testing.T) {
	for chunks := range 14 {
		src := random(chunks * ChunkSize)
		want := slices.Clone(src)
		for chunk := range slices.Chunk(want, ChunkSize) {
			slices.Reverse(chunk)
		}
		for _, reverse := range []func(dst, src []byte){Reverse, reversePortable} {
			got := make([]byte, len(src))
			reverse(got, src)
			require.Equal(t, want, got)
			reverse(got, got)
			require.Equal(t, src, got)
		}
	}
}

func BenchmarkBlob(b *testing.B) {
	const groups = 1024
	user, packed := random(groups*GroupBytes), make([]byte, groups*GroupSize)
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"pack", func() { Pack(packed, user) }},
		{"pack-portable", func() { packPortable(packed, user) }},
		{"unpack", func() { _ = Unpack(user, packed) }},
		{"unpack-portable", func() { unpackPortable(user, packed) }},
		{"check", func() { _ = Check(packed) }},
		{"reverse", func() { Reverse(packed, packed) }},
		{"reverse-portable", func() { reversePortable(packed, packed) }},
	} {
		b.Run(step.name, func(b *testing.B) {
			b.SetBytes(int64(len(user)))
			for b.Loop() {
				step.run()
			}
		})
	}
}
