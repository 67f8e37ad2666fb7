//go:build !purego

package stripe

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/big"
	"sync"

	"github.com/klauspost/cpuid/v2"

	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// laneState is SHA-256's eight words in the order that the instructions take them.
type laneState [8]uint32

// wordAt gives, for each place in a laneState, the number of its word in the standard.
var wordAt = [8]int{5, 4, 1, 0, 7, 6, 3, 2}

// shaConstants are the first 32 bits of the fractions of the primes' square and cube roots.
var shaConstants = sync.OnceValues(func() (initial laneState, rounds *[64]uint32) {
	var primes []float64
	for n := int64(2); len(primes) < 64; n++ {
		if big.NewInt(n).ProbablyPrime(0) {
			primes = append(primes, float64(n))
		}
	}
	fraction := func(x float64) uint32 { return uint32(uint64(x * (1 << 32))) }
	for i, word := range wordAt {
		initial[i] = fraction(math.Sqrt(primes[word]))
	}
	rounds = new([64]uint32)
	for i := range rounds {
		rounds[i] = fraction(math.Cbrt(primes[i]))
	}
	return initial, rounds
})

// compressTwo runs count blocks of a through the first state, and as many of b through the second.
//
//go:noescape
func compressTwo(states *[2]laneState, rounds *[64]uint32, a, b *byte, count int)

// setLeavesFast is setLeaves on two shares at a time. One hash alone waits on each round's result,
// and leaves the processor's SHA unit half idle.
func (t tree) setLeavesFast(shares [][]byte) {
	if !cpuid.CPU.Supports(cpuid.SHA, cpuid.SSSE3) {
		t.setLeaves(shares)
		return
	}
	// A share is whole blocks, which the leaf's prefix pushes one byte into a last, padded one.
	const block = sha256.BlockSize
	size := len(shares[0])
	var first, last [2][block]byte
	for lane := range last {
		last[lane][1] = 0x80
		binary.BigEndian.PutUint64(last[lane][block-8:], 8*uint64(size+1))
	}
	initial, rounds := shaConstants()
	for i := 0; i+1 < len(shares); i += 2 {
		for lane := range 2 {
			copy(first[lane][1:], shares[i+lane])
			last[lane][0] = shares[i+lane][size-1]
		}
		states := [2]laneState{initial, initial}
		compressTwo(&states, rounds, &first[0][0], &first[1][0], 1)
		compressTwo(&states, rounds, &shares[i][block-1], &shares[i+1][block-1], size/block-1)
		compressTwo(&states, rounds, &last[0][0], &last[1][0], 1)
		for lane := range 2 {
			for place, word := range wordAt {
				binary.BigEndian.PutUint32(t[2*(i+lane)][4*word:], states[lane][place])
			}
		}
	}
	if odd := len(shares) - 1; odd%2 == 0 {
		t[2*odd] = merkle.Leaf(shares[odd])
	}
}
