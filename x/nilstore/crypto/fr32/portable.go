package fr32

import "encoding/binary"

// topWord keeps the 62 bits that a chunk has in its last 64-bit word.
const topWord = 1<<62 - 1

// Chunk c of a group starts 2c bits before byte 32c, so packing shifts the
// group's words left by 2c bits and unpacking shifts them back.

func packPortable(dst, src []byte) {
	le := binary.LittleEndian
	for ; len(dst) >= GroupSize; dst, src = dst[GroupSize:], src[GroupBytes:] {
		out, in := (*[GroupSize]byte)(dst), (*[GroupBytes]byte)(src)
		a, b, c, d := le.Uint64(in[0:]), le.Uint64(in[8:]), le.Uint64(in[16:]), le.Uint64(in[24:])
		le.PutUint64(out[0:], a)
		le.PutUint64(out[8:], b)
		le.PutUint64(out[16:], c)
		le.PutUint64(out[24:], d&topWord)

		before := d
		a, b, c, d = le.Uint64(in[32:]), le.Uint64(in[40:]), le.Uint64(in[48:]), le.Uint64(in[56:])
		le.PutUint64(out[32:], a<<2|before>>62)
		le.PutUint64(out[40:], b<<2|a>>62)
		le.PutUint64(out[48:], c<<2|b>>62)
		le.PutUint64(out[56:], (d<<2|c>>62)&topWord)

		before = d
		a, b, c, d = le.Uint64(in[64:]), le.Uint64(in[72:]), le.Uint64(in[80:]), le.Uint64(in[88:])
		le.PutUint64(out[64:], a<<4|before>>60)
		le.PutUint64(out[72:], b<<4|a>>60)
		le.PutUint64(out[80:], c<<4|b>>60)
		le.PutUint64(out[88:], (d<<4|c>>60)&topWord)

		before = d
		a, b, c, d = le.Uint64(in[96:]), le.Uint64(in[104:]), le.Uint64(in[112:]), le.Uint64(in[119:])>>8
		le.PutUint64(out[96:], a<<6|before>>58)
		le.PutUint64(out[104:], b<<6|a>>58)
		le.PutUint64(out[112:], c<<6|b>>58)
		le.PutUint64(out[120:], (d<<6|c>>58)&topWord)
	}
}

func unpackPortable(dst, src []byte) (ok bool) {
	le := binary.LittleEndian
	var top uint64
	for ; len(src) >= GroupSize; dst, src = dst[GroupBytes:], src[GroupSize:] {
		out, in := (*[GroupBytes]byte)(dst), (*[GroupSize]byte)(src)
		a, b, c, d := le.Uint64(in[0:]), le.Uint64(in[8:]), le.Uint64(in[16:]), le.Uint64(in[24:])
		next := le.Uint64(in[32:])
		top |= d
		le.PutUint64(out[0:], a)
		le.PutUint64(out[8:], b)
		le.PutUint64(out[16:], c)
		le.PutUint64(out[24:], d|next<<62)

		a, b, c, d, next = next, le.Uint64(in[40:]), le.Uint64(in[48:]), le.Uint64(in[56:]), le.Uint64(in[64:])
		top |= d
		le.PutUint64(out[32:], a>>2|b<<62)
		le.PutUint64(out[40:], b>>2|c<<62)
		le.PutUint64(out[48:], c>>2|d<<62)
		le.PutUint64(out[56:], d>>2|next<<60)

		a, b, c, d, next = next, le.Uint64(in[72:]), le.Uint64(in[80:]), le.Uint64(in[88:]), le.Uint64(in[96:])
		top |= d
		le.PutUint64(out[64:], a>>4|b<<60)
		le.PutUint64(out[72:], b>>4|c<<60)
		le.PutUint64(out[80:], c>>4|d<<60)
		le.PutUint64(out[88:], d>>4|next<<58)

		a, b, c, d = next, le.Uint64(in[104:]), le.Uint64(in[112:]), le.Uint64(in[120:])
		top |= d
		le.PutUint64(out[96:], a>>6|b<<58)
		le.PutUint64(out[104:], b>>6|c<<58)
		le.PutUint64(out[112:], c>>6|d<<58)
		le.PutUint64(out[119:], d>>6<<8|uint64(out[119]))
	}
	return top <= topWord
}

func reversePortable(dst, src []byte) {
	le, be := binary.LittleEndian, binary.BigEndian
	for ; len(src) >= ChunkSize; dst, src = dst[ChunkSize:], src[ChunkSize:] {
		out, in := (*[ChunkSize]byte)(dst), (*[ChunkSize]byte)(src)
		a, b, c, d := le.Uint64(in[0:]), le.Uint64(in[8:]), le.Uint64(in[16:]), le.Uint64(in[24:])
		be.PutUint64(out[0:], d)
		be.PutUint64(out[8:], c)
		be.PutUint64(out[16:], b)
		be.PutUint64(out[24:], a)
	}
}
