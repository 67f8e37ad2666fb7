//go:build !purego

#include "textflag.h"

// Eight chunks at a time, one in each 64-bit lane, as five limbs of 52 bits.
// The order of the lanes is whatever spread's shuffles give; gather undoes it.

#define MASK Z25
#define SWAP Z26
#define Q0   Z27
#define Q1   Z28
#define Q2   Z29
#define Q3   Z30
#define Q4   Z31

// The modulus r, then -1/r mod 2^52.
DATA modulus<>+0(SB)/8, $0xfffff00000001
DATA modulus<>+8(SB)/8, $0x02fffe5bfefff
DATA modulus<>+16(SB)/8, $0x9a1d80553bda4
DATA modulus<>+24(SB)/8, $0x7d483339d8080
DATA modulus<>+32(SB)/8, $0x073eda753299d
DATA modulus<>+40(SB)/8, $0xffffeffffffff
GLOBL modulus<>(SB), RODATA|NOPTR, $48

DATA swap<>+0(SB)/8, $0x0001020304050607
DATA swap<>+8(SB)/8, $0x08090a0b0c0d0e0f
GLOBL swap<>(SB), RODATA|NOPTR, $16

// The indexes that undo spread's two VSHUFI64X2 patterns.
DATA unshuffle<>+0(SB)/8, $0x0b0a030209080100
DATA unshuffle<>+8(SB)/8, $0x07060f0e05040d0c
GLOBL unshuffle<>(SB), RODATA|NOPTR, $16

#define SETUP \
	MOVQ            $0xfffffffffffff, AX \
	VPBROADCASTQ    AX, MASK             \
	VBROADCASTI32X4 swap<>(SB), SWAP     \
	VPBROADCASTQ    modulus<>+0(SB), Q0  \
	VPBROADCASTQ    modulus<>+8(SB), Q1  \
	VPBROADCASTQ    modulus<>+16(SB), Q2 \
	VPBROADCASTQ    modulus<>+24(SB), Q3 \
	VPBROADCASTQ    modulus<>+32(SB), Q4

#define LOAD(i, z) \
	VMOVDQU64 (64*i)(SI), z \
	VPSHUFB   SWAP, z, z

#define STORE(i, z) \
	VPSHUFB   SWAP, z, z \
	VMOVDQU64 z, (64*i)(DI)

// LIMB cuts the 52 bits that start at bit n of low and go on in high.
#define LIMB(n, low, high, limb) \
	VPSRLQ     $n, low, limb       \
	VPSLLQ     $(64-n), high, Z24  \
	VPTERNLOGQ $0xa8, MASK, Z24, limb

// WORD joins 64 bits from bit n of the limb low, and from high.
#define WORD(n, low, high, word) \
	VPSRLQ $n, low, word       \
	VPSLLQ $(52-n), high, Z24  \
	VPORQ  Z24, word, word

// CARRY adds what overflows from a limb, or is borrowed by it, to the next.
#define CARRY(limb, next) \
	VPSRAQ $52, limb, Z24 \
	VPADDQ Z24, next, next

// SUBTRACT sets Z0 to Z4 to a number less r. Z4 is negative if it was below r.
#define SUBTRACT(a, b, c, d, e) \
	VPSUBQ Q0, a, Z0 \
	VPSUBQ Q1, b, Z1 \
	VPSUBQ Q2, c, Z2 \
	VPSUBQ Q3, d, Z3 \
	VPSUBQ Q4, e, Z4 \
	CARRY(Z0, Z1)    \
	CARRY(Z1, Z2)    \
	CARRY(Z2, Z3)    \
	CARRY(Z3, Z4)

// func spread(dst *lanes, stride int, src []byte) (canonical bool)
TEXT ·spread(SB), NOSPLIT, $0-41
	MOVQ       dst+0(FP), DI
	MOVQ       stride+8(FP), DX
	IMULQ      $320, DX
	MOVQ       src_base+16(FP), SI
	MOVQ       src_len+24(FP), CX
	ADDQ       SI, CX
	SETUP
	VPTERNLOGQ $0xff, Z20, Z20, Z20 // stays negative while all are below r

group:
	LOAD(0, Z0); LOAD(1, Z1); LOAD(2, Z2); LOAD(3, Z3)
	VPUNPCKLQDQ Z1, Z0, Z4
	VPUNPCKHQDQ Z1, Z0, Z5
	VPUNPCKLQDQ Z3, Z2, Z6
	VPUNPCKHQDQ Z3, Z2, Z7
	VSHUFI64X2  $0xdd, Z7, Z5, Z0 // the least significant words
	VSHUFI64X2  $0xdd, Z6, Z4, Z1
	VSHUFI64X2  $0x88, Z7, Z5, Z2
	VSHUFI64X2  $0x88, Z6, Z4, Z3

	VPANDQ MASK, Z0, Z6
	LIMB(52, Z0, Z1, Z7)
	LIMB(40, Z1, Z2, Z8)
	LIMB(28, Z2, Z3, Z9)
	VPSRLQ $16, Z3, Z10

	VMOVDQU64 Z6, (DI)
	VMOVDQU64 Z7, 64(DI)
	VMOVDQU64 Z8, 128(DI)
	VMOVDQU64 Z9, 192(DI)
	VMOVDQU64 Z10, 256(DI)
	SUBTRACT(Z6, Z7, Z8, Z9, Z10)
	VPANDQ    Z4, Z20, Z20

	ADDQ DX, DI
	ADDQ $256, SI
	CMPQ SI, CX
	JB   group

	VPMOVQ2M Z20, K1
	KORTESTB K1, K1
	SETCS    canonical+40(FP)
	VZEROUPPER
	RET

#define PRODUCT(x, y, low, high) \
	VPMADD52LUQ x, y, low \
	VPMADD52HUQ x, y, high

// PRODUCTS adds one limb of a weight times the limbs in Z20 to Z24. The high
// halves have accumulators of their own, which keeps dependency chains short.
#define PRODUCTS(offset, l0, l1, l2, l3, l4, h0, h1, h2, h3, h4) \
	VPBROADCASTQ offset(R8), Z10 \
	PRODUCT(Z20, Z10, l0, h0)    \
	PRODUCT(Z21, Z10, l1, h1)    \
	PRODUCT(Z22, Z10, l2, h2)    \
	PRODUCT(Z23, Z10, l3, h3)    \
	PRODUCT(Z24, Z10, l4, h4)

// REDUCE is a Montgomery step: it adds the multiple of r that clears limb a.
#define REDUCE(a, b, c, d, e, f) \
	VPXORQ           Z20, Z20, Z20            \
	VPMADD52LUQ.BCST modulus<>+40(SB), a, Z20 \
	PRODUCT(Q0, Z20, a, b)                    \
	PRODUCT(Q2, Z20, c, d)                    \
	PRODUCT(Q4, Z20, e, f)                    \
	PRODUCT(Q1, Z20, b, c)                    \
	PRODUCT(Q3, Z20, d, e)                    \
	VPSRLQ           $52, a, Z24              \
	VPADDQ           Z24, b, b

#define ZERO(z) VPXORQ z, z, z

// KEEP takes a limb of the difference in the lanes of K1, and trims the result.
#define KEEP(difference, limb) \
	VMOVDQA64 difference, K1, limb \
	VPANDQ    MASK, limb, limb

// func gather(dst []byte, src *lanes, weights []limbs)
TEXT ·gather(SB), NOSPLIT, $0-56
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ src+24(FP), SI
	ADDQ DI, CX
	SETUP

group:
	ZERO(Z0); ZERO(Z1); ZERO(Z2); ZERO(Z3); ZERO(Z4)
	ZERO(Z5); ZERO(Z6); ZERO(Z7); ZERO(Z8); ZERO(Z9)
	ZERO(Z11); ZERO(Z12); ZERO(Z13); ZERO(Z14); ZERO(Z15)
	ZERO(Z16); ZERO(Z17); ZERO(Z18); ZERO(Z19)
	MOVQ weights_base+32(FP), R8
	MOVQ weights_len+40(FP), DX

source:
	VMOVDQU64 0(SI), Z20
	VMOVDQU64 64(SI), Z21
	VMOVDQU64 128(SI), Z22
	VMOVDQU64 192(SI), Z23
	VMOVDQU64 256(SI), Z24
	PRODUCTS(0, Z0, Z1, Z2, Z3, Z4, Z11, Z12, Z13, Z14, Z15)
	PRODUCTS(8, Z1, Z2, Z3, Z4, Z5, Z12, Z13, Z14, Z15, Z16)
	PRODUCTS(16, Z2, Z3, Z4, Z5, Z6, Z13, Z14, Z15, Z16, Z17)
	PRODUCTS(24, Z3, Z4, Z5, Z6, Z7, Z14, Z15, Z16, Z17, Z18)
	PRODUCTS(32, Z4, Z5, Z6, Z7, Z8, Z15, Z16, Z17, Z18, Z19)
	ADDQ $320, SI
	ADDQ $40, R8
	DECQ DX
	JNZ  source

	VPADDQ Z11, Z1, Z1
	VPADDQ Z12, Z2, Z2
	VPADDQ Z13, Z3, Z3
	VPADDQ Z14, Z4, Z4
	VPADDQ Z15, Z5, Z5
	VPADDQ Z16, Z6, Z6
	VPADDQ Z17, Z7, Z7
	VPADDQ Z18, Z8, Z8
	VPADDQ Z19, Z9, Z9
	ZERO(Z10)

	// Six steps divide by 2^312, which leaves any sum below 2r.
	REDUCE(Z0, Z1, Z2, Z3, Z4, Z5)
	REDUCE(Z1, Z2, Z3, Z4, Z5, Z6)
	REDUCE(Z2, Z3, Z4, Z5, Z6, Z7)
	REDUCE(Z3, Z4, Z5, Z6, Z7, Z8)
	REDUCE(Z4, Z5, Z6, Z7, Z8, Z9)
	REDUCE(Z5, Z6, Z7, Z8, Z9, Z10)
	SUBTRACT(Z6, Z7, Z8, Z9, Z10)
	CARRY(Z6, Z7); CARRY(Z7, Z8); CARRY(Z8, Z9); CARRY(Z9, Z10)
	VPMOVQ2M Z4, K1
	KNOTB    K1, K1
	KEEP(Z0, Z6); KEEP(Z1, Z7); KEEP(Z2, Z8); KEEP(Z3, Z9); KEEP(Z4, Z10)

	WORD(0, Z6, Z7, Z0)
	WORD(12, Z7, Z8, Z1)
	WORD(24, Z8, Z9, Z2)
	WORD(36, Z9, Z10, Z3)

	VPMOVZXBQ   unshuffle<>+0(SB), Z6
	VPMOVZXBQ   unshuffle<>+8(SB), Z7
	VMOVDQA64   Z3, Z4
	VMOVDQA64   Z2, Z5
	VPERMT2Q    Z1, Z6, Z4
	VPERMT2Q    Z0, Z6, Z5
	VPERMT2Q    Z3, Z7, Z1
	VPERMT2Q    Z2, Z7, Z0
	VPUNPCKLQDQ Z5, Z4, Z6
	VPUNPCKHQDQ Z5, Z4, Z7
	VPUNPCKLQDQ Z0, Z1, Z8
	VPUNPCKHQDQ Z0, Z1, Z9
	STORE(0, Z6); STORE(1, Z7); STORE(2, Z8); STORE(3, Z9)

	ADDQ $256, DI
	CMPQ DI, CX
	JB   group
	VZEROUPPER
	RET
