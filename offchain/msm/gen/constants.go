package main

import (
	"math/big"

	"github.com/mmcloughlin/avo/attr"
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
)

const (
	limbs    = 8
	limbBits = 52
	limbMask = 1<<limbBits - 1
	lanes    = 8

	// fieldBits is the length of p.
	fieldBits = 381
	// topShift takes a top limb to the number of times 2^fieldBits fits the value.
	topShift = fieldBits - (limbs-1)*limbBits
)

// modulus is p, the order of BLS12-381's base field.
var modulus, _ = new(big.Int).SetString(
	"1a0111ea397fe69a4b1ba7b6434bacd764774b84f38512bf6730d2a0f6b0f6241eabfffeb153ffffb9feffffffffaaab", 16)

// constants are the read-only data of the assembly.
var constants struct {
	modulus    operand.Mem // the limbs of p
	bias       operand.Mem // the limbs of 5p, which make any difference positive
	limbMask   operand.Mem
	negInverse operand.Mem // −1/p mod 2^limbBits
	correction operand.Mem // see corrections

	refNegated, refSlot, refOffset operand.Mem // masks for the fields of a ref
}

func declareConstants() {
	radix := big.NewInt(1 << limbBits)
	inverse := new(big.Int).ModInverse(modulus, radix)

	constants.modulus = global("modulus", multiple(1)...)
	constants.bias = global("bias", multiple(5)...)
	constants.limbMask = global("limbMask", limbMask)
	constants.negInverse = global("negInverse", inverse.Sub(radix, inverse).Int64())
	constants.correction = global("correction", corrections()...)
	constants.refNegated = global("refNegated", 1)
	constants.refSlot = global("refSlot", 2)
	constants.refOffset = global("refOffset", -pointSize)
}

func global(name string, words ...int64) operand.Mem {
	m := build.GLOBL(name, attr.RODATA|attr.NOPTR)
	for i, word := range words {
		build.DATA(8*i, operand.U64(word))
	}
	return m
}

// multiple returns k times each limb of p, without carrying.
func multiple(k int64) []int64 {
	out := make([]int64, limbs)
	for i := range out {
		limb := new(big.Int).Rsh(modulus, uint(i*limbBits))
		out[i] = k * limb.And(limb, big.NewInt(limbMask)).Int64()
	}
	return out
}

// corrections returns a vector for each limb. For −4 ≤ q < 4, lane q mod 8 holds
// the least multiple of p that makes positive every value whose top limb puts
// it at q·2^fieldBits or above. The other limbs, not yet carried, may lower the
// value by up to slack.
func corrections() []int64 {
	slack := new(big.Int).Lsh(big.NewInt(64), (limbs-1)*limbBits)
	out := make([]int64, limbs*lanes)
	for q := int64(-lanes / 2); q < lanes/2; q++ {
		least := new(big.Int).Lsh(big.NewInt(q), fieldBits)
		least.Sub(least, slack)
		for i, limb := range multiple(-least.Div(least, modulus).Int64()) {
			out[i*lanes+int(q&(lanes-1))] = limb
		}
	}
	return out
}
