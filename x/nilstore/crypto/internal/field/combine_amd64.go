//go:build !purego

package field

import (
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"golang.org/x/sys/cpu"
)

// The IFMA kernel adds up a whole combination's products and reduces once,
// where gnark's vector operations convert and reduce for every term.
const (
	limbBits = 52
	// groupSize is the bytes of the eight chunks that fill a register's lanes.
	groupSize = 8 * ChunkSize
	// tileGroups is how many groups of each source are spread at a time.
	tileGroups = 8
	// maxKernelSources keeps a 64-bit accumulator, which takes ten 52-bit terms
	// from each source, from overflowing.
	maxKernelSources = 256
)

type (
	limbs [5]uint64
	lanes [5][8]uint64
)

var useIFMA = cpu.X86.HasAVX512IFMA && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512DQ

// spread writes each of src's groups, at least one, to every stride-th element
// from dst.
//
//go:noescape
func spread(dst *lanes, stride int, src []byte) (canonical bool)

// gather fills each of dst's groups, at least one, with the weighted sum of the
// next len(weights) elements from src, divided by 2^312.
//
//go:noescape
func gather(dst []byte, src *lanes, weights []limbs)

// combineFast does as many leading bytes of Combine as it can, and returns
// their number.
func combineFast(dst, src [][]byte, weights [][]fr.Element) (int, error) {
	k, size := len(src), len(dst[0])/groupSize*groupSize
	if !useIFMA || k == 0 || k > maxKernelSources {
		return 0, nil
	}
	// An Element's own limbs are its value times 2^256.
	scale := fr.NewElement(1 << (6*limbBits - 256))
	scaled := make([]limbs, 0, len(dst)*k)
	for i := range dst {
		for j := range src {
			var w fr.Element
			scaled = append(scaled, split(w.Mul(&weights[i][j], &scale)))
		}
	}

	scratch := make([]lanes, tileGroups*k)
	for at := 0; at < size; at += tileGroups * groupSize {
		end := min(at+tileGroups*groupSize, size)
		for j := range src {
			if !spread(&scratch[j], k, src[j][at:end]) {
				return 0, ErrNonCanonical
			}
		}
		for i := range dst {
			gather(dst[i][at:end], &scratch[0], scaled[i*k:][:k])
		}
	}
	return size, nil
}

func split(e *fr.Element) limbs {
	const mask = 1<<limbBits - 1
	return limbs{
		e[0] & mask,
		(e[0]>>52 | e[1]<<12) & mask,
		(e[1]>>40 | e[2]<<24) & mask,
		(e[2]>>28 | e[3]<<36) & mask,
		e[3] >> 16,
	}
}
