//go:build !purego

package piece

import (
	"math"
	"math/big"
	"math/bits"
	"sync"

	"golang.org/x/sys/cpu"
)

const (
	// kernelBytes is the 32 pairs that the kernel hashes at a time.
	kernelBytes = 32 * 2 * NodeSize
	// minKernelBytes is the smallest level worth padding to kernelBytes.
	minKernelBytes = 4 * 2 * NodeSize
)

var useAVX512 = cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW

// joinPairsAVX512 takes a non-zero multiple of kernelBytes. Unlike hashtree it
// needs no cgo, and it outruns the SHA instructions that hashtree prefers.
//
//go:noescape
func joinPairsAVX512(level []byte, c *shaConstants)

// joinPairs replaces the first half of a level of the tree by the level above.
func joinPairs(level []byte) {
	switch {
	case !useAVX512 || len(level) < minKernelBytes:
		joinPairsPortable(level)
	case len(level) < kernelBytes:
		var padded [kernelBytes]byte
		copy(padded[:], level)
		joinPairsAVX512(padded[:], constants())
		copy(level[:len(level)/2], padded[:])
	case len(level)%kernelBytes == 0:
		joinPairsAVX512(level, constants())
	default:
		joinPairsPortable(level)
	}
}

// shaConstants are the tables of SHA-256 (FIPS 180-4) for 64-byte messages.
type shaConstants struct {
	// padding is the schedule of the second block, which is the same for every
	// message, with the round constants added and repeated in each lane.
	padding [64][16]uint32
	round   [64]uint32
	initial [8]uint32
}

var constants = sync.OnceValue(func() *shaConstants {
	c := new(shaConstants)
	fraction := func(x float64) uint32 { return uint32(uint64(x * (1 << 32))) }
	for i, n := 0, int64(2); i < len(c.round); n++ {
		if big.NewInt(n).ProbablyPrime(0) {
			c.round[i] = fraction(math.Cbrt(float64(n)))
			if i < len(c.initial) {
				c.initial[i] = fraction(math.Sqrt(float64(n)))
			}
			i++
		}
	}

	w := [64]uint32{0: 1 << 31, 15: 2 * NodeSize * 8}
	for t := range w {
		if t >= 16 {
			x, y := w[t-15], w[t-2]
			w[t] = w[t-16] + w[t-7] +
				(bits.RotateLeft32(x, -7) ^ bits.RotateLeft32(x, -18) ^ x>>3) +
				(bits.RotateLeft32(y, -17) ^ bits.RotateLeft32(y, -19) ^ y>>10)
		}
		for lane := range c.padding[t] {
			c.padding[t][lane] = w[t] + c.round[t]
		}
	}
	return c
})
