//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// SHA-256 of 64-byte messages, one in each 32-bit lane. A round's latency is
// about twice its cost, so the rounds of two sets of 16 messages take turns,
// and their message schedules wait on the stack.

#define SWAP   Z29
#define ZIP_LO Z30
#define ZIP_HI Z31

// Offsets in the aligned frame: two schedules, then the states before a block.
#define SCHEDULE 4096
#define SAVED    8192

DATA swap<>+0(SB)/8, $0x0405060700010203
DATA swap<>+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL swap<>(SB), RODATA|NOPTR, $16

DATA zip<>+0(SB)/8, $0x1303120211011000
DATA zip<>+8(SB)/8, $0x1707160615051404
DATA zip<>+16(SB)/8, $0x0b1b0a1a09190818
DATA zip<>+24(SB)/8, $0x0f1f0e1e0d1d0c1c
GLOBL zip<>(SB), RODATA|NOPTR, $32

// ZIP interleaves the lanes of a and b, the low halves into a and the high
// halves into b. Doing so across each bit of the register number transposes.
#define ZIP(a, b) \
	VMOVDQA32 a, Z16       \
	VPERMT2D  b, ZIP_LO, a \
	VPERMT2D  Z16, ZIP_HI, b

#define LOAD(i, w) \
	VMOVDQU32 (64*i)(SI), w \
	VPSHUFB   SWAP, w, w

// EMIT stores a schedule word plus its round constant.
#define EMIT(i, w) \
	VPADDD.BCST (4*i)(R10), w, Z16 \
	VMOVDQA32   Z16, (64*i)(R8)

// EXPAND replaces w, the word of 16 rounds ago, by the next schedule word.
#define EXPAND(i, w, w15, w7, w2) \
	VPRORD     $7, w15, Z17         \
	VPRORD     $18, w15, Z18        \
	VPSRLD     $3, w15, Z19         \
	VPTERNLOGD $0x96, Z19, Z18, Z17 \
	VPADDD     w7, w, w             \
	VPADDD     Z17, w, w            \
	VPRORD     $17, w2, Z17         \
	VPRORD     $19, w2, Z18         \
	VPSRLD     $10, w2, Z19         \
	VPTERNLOGD $0x96, Z19, Z18, Z17 \
	VPADDD     Z17, w, w            \
	EMIT(i, w)

// The ternary functions are 0xca for Ch, 0xe8 for Maj and 0x96 for XOR.
#define ROUND(a, b, c, d, e, f, g, h, word) \
	VPADDD     word, h, h           \
	VMOVDQA32  e, Z16               \
	VPTERNLOGD $0xca, g, f, Z16     \
	VPRORD     $6, e, Z17           \
	VPRORD     $11, e, Z18          \
	VPRORD     $25, e, Z19          \
	VPADDD     Z16, h, h            \
	VPTERNLOGD $0x96, Z19, Z18, Z17 \
	VPADDD     Z17, h, h            \
	VPADDD     h, d, d              \
	VMOVDQA32  c, Z16               \
	VPTERNLOGD $0xe8, b, a, Z16     \
	VPRORD     $2, a, Z17           \
	VPRORD     $13, a, Z18          \
	VPRORD     $22, a, Z19          \
	VPTERNLOGD $0x96, Z19, Z18, Z17 \
	VPADDD     Z16, h, h            \
	VPADDD     Z17, h, h

#define START(i, first, second) \
	VPBROADCASTD (shaConstants_initial+4*i)(DX), first \
	VMOVDQA32    first, second

#define SAVE(i, s) VMOVDQA32 s, (SAVED+64*i)(BX)
#define FEED(i, s) VPADDD (SAVED+64*i)(BX), s, s

#define STORE(i, s) \
	VPSHUFB   SWAP, s, s \
	VMOVDQU32 s, (64*i)(DI)

// func joinPairsAVX512(level []byte, c *shaConstants)
TEXT ·joinPairsAVX512(SB), 0, $9280-32
	MOVQ level_base+0(FP), SI
	MOVQ level_len+8(FP), CX
	MOVQ c+24(FP), DX
	MOVQ SI, DI
	ADDQ SI, CX
	LEAQ 63(SP), BX
	ANDQ $~63, BX

	VBROADCASTI32X4 swap<>(SB), SWAP
	VPMOVZXBD       zip<>+0(SB), ZIP_LO
	VPMOVZXBD       zip<>+16(SB), ZIP_HI
	MOVL            $(0xffffff00+const_lastByteMask), AX
	VPBROADCASTD    AX, Z28

batch:
	MOVQ BX, R8
	MOVQ $2, R11

set:
	LOAD(0, Z0); LOAD(1, Z1); LOAD(2, Z2); LOAD(3, Z3)
	LOAD(4, Z4); LOAD(5, Z5); LOAD(6, Z6); LOAD(7, Z7)
	LOAD(8, Z8); LOAD(9, Z9); LOAD(10, Z10); LOAD(11, Z11)
	LOAD(12, Z12); LOAD(13, Z13); LOAD(14, Z14); LOAD(15, Z15)
	ADDQ $1024, SI

	ZIP(Z0, Z8); ZIP(Z1, Z9); ZIP(Z2, Z10); ZIP(Z3, Z11)
	ZIP(Z4, Z12); ZIP(Z5, Z13); ZIP(Z6, Z14); ZIP(Z7, Z15)
	ZIP(Z0, Z4); ZIP(Z1, Z5); ZIP(Z2, Z6); ZIP(Z3, Z7)
	ZIP(Z8, Z12); ZIP(Z9, Z13); ZIP(Z10, Z14); ZIP(Z11, Z15)
	ZIP(Z0, Z2); ZIP(Z1, Z3); ZIP(Z4, Z6); ZIP(Z5, Z7)
	ZIP(Z8, Z10); ZIP(Z9, Z11); ZIP(Z12, Z14); ZIP(Z13, Z15)
	ZIP(Z0, Z1); ZIP(Z2, Z3); ZIP(Z4, Z5); ZIP(Z6, Z7)
	ZIP(Z8, Z9); ZIP(Z10, Z11); ZIP(Z12, Z13); ZIP(Z14, Z15)

	LEAQ shaConstants_round(DX), R10
	EMIT(0, Z0); EMIT(1, Z1); EMIT(2, Z2); EMIT(3, Z3)
	EMIT(4, Z4); EMIT(5, Z5); EMIT(6, Z6); EMIT(7, Z7)
	EMIT(8, Z8); EMIT(9, Z9); EMIT(10, Z10); EMIT(11, Z11)
	EMIT(12, Z12); EMIT(13, Z13); EMIT(14, Z14); EMIT(15, Z15)
	MOVQ $3, AX

expand:
	ADDQ $1024, R8
	ADDQ $64, R10
	EXPAND(0, Z0, Z1, Z9, Z14)
	EXPAND(1, Z1, Z2, Z10, Z15)
	EXPAND(2, Z2, Z3, Z11, Z0)
	EXPAND(3, Z3, Z4, Z12, Z1)
	EXPAND(4, Z4, Z5, Z13, Z2)
	EXPAND(5, Z5, Z6, Z14, Z3)
	EXPAND(6, Z6, Z7, Z15, Z4)
	EXPAND(7, Z7, Z8, Z0, Z5)
	EXPAND(8, Z8, Z9, Z1, Z6)
	EXPAND(9, Z9, Z10, Z2, Z7)
	EXPAND(10, Z10, Z11, Z3, Z8)
	EXPAND(11, Z11, Z12, Z4, Z9)
	EXPAND(12, Z12, Z13, Z5, Z10)
	EXPAND(13, Z13, Z14, Z6, Z11)
	EXPAND(14, Z14, Z15, Z7, Z12)
	EXPAND(15, Z15, Z0, Z8, Z13)
	DECQ AX
	JNZ  expand
	ADDQ $1024, R8
	DECQ R11
	JNZ  set

	START(0, Z0, Z8); START(1, Z1, Z9); START(2, Z2, Z10); START(3, Z3, Z11)
	START(4, Z4, Z12); START(5, Z5, Z13); START(6, Z6, Z14); START(7, Z7, Z15)
	MOVQ BX, R8
	LEAQ SCHEDULE(BX), R9
	MOVQ $2, R11

block:
	SAVE(0, Z0); SAVE(1, Z1); SAVE(2, Z2); SAVE(3, Z3)
	SAVE(4, Z4); SAVE(5, Z5); SAVE(6, Z6); SAVE(7, Z7)
	SAVE(8, Z8); SAVE(9, Z9); SAVE(10, Z10); SAVE(11, Z11)
	SAVE(12, Z12); SAVE(13, Z13); SAVE(14, Z14); SAVE(15, Z15)
	MOVQ $8, AX

rounds:
	ROUND(Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7, 0(R8))
	ROUND(Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15, 0(R9))
	ROUND(Z7, Z0, Z1, Z2, Z3, Z4, Z5, Z6, 64(R8))
	ROUND(Z15, Z8, Z9, Z10, Z11, Z12, Z13, Z14, 64(R9))
	ROUND(Z6, Z7, Z0, Z1, Z2, Z3, Z4, Z5, 128(R8))
	ROUND(Z14, Z15, Z8, Z9, Z10, Z11, Z12, Z13, 128(R9))
	ROUND(Z5, Z6, Z7, Z0, Z1, Z2, Z3, Z4, 192(R8))
	ROUND(Z13, Z14, Z15, Z8, Z9, Z10, Z11, Z12, 192(R9))
	ROUND(Z4, Z5, Z6, Z7, Z0, Z1, Z2, Z3, 256(R8))
	ROUND(Z12, Z13, Z14, Z15, Z8, Z9, Z10, Z11, 256(R9))
	ROUND(Z3, Z4, Z5, Z6, Z7, Z0, Z1, Z2, 320(R8))
	ROUND(Z11, Z12, Z13, Z14, Z15, Z8, Z9, Z10, 320(R9))
	ROUND(Z2, Z3, Z4, Z5, Z6, Z7, Z0, Z1, 384(R8))
	ROUND(Z10, Z11, Z12, Z13, Z14, Z15, Z8, Z9, 384(R9))
	ROUND(Z1, Z2, Z3, Z4, Z5, Z6, Z7, Z0, 448(R8))
	ROUND(Z9, Z10, Z11, Z12, Z13, Z14, Z15, Z8, 448(R9))
	ADDQ $512, R8
	ADDQ $512, R9
	DECQ AX
	JNZ  rounds

	FEED(0, Z0); FEED(1, Z1); FEED(2, Z2); FEED(3, Z3)
	FEED(4, Z4); FEED(5, Z5); FEED(6, Z6); FEED(7, Z7)
	FEED(8, Z8); FEED(9, Z9); FEED(10, Z10); FEED(11, Z11)
	FEED(12, Z12); FEED(13, Z13); FEED(14, Z14); FEED(15, Z15)
	LEAQ shaConstants_padding(DX), R8
	MOVQ R8, R9
	DECQ R11
	JNZ  block

	// Cut the digests to 254 bits, and turn each set's lanes back into nodes.
	VPANDD Z28, Z7, Z7
	VPANDD Z28, Z15, Z15
	ZIP(Z0, Z4); ZIP(Z1, Z5); ZIP(Z2, Z6); ZIP(Z3, Z7)
	ZIP(Z0, Z2); ZIP(Z1, Z3); ZIP(Z4, Z6); ZIP(Z5, Z7)
	ZIP(Z0, Z1); ZIP(Z2, Z3); ZIP(Z4, Z5); ZIP(Z6, Z7)
	ZIP(Z8, Z12); ZIP(Z9, Z13); ZIP(Z10, Z14); ZIP(Z11, Z15)
	ZIP(Z8, Z10); ZIP(Z9, Z11); ZIP(Z12, Z14); ZIP(Z13, Z15)
	ZIP(Z8, Z9); ZIP(Z10, Z11); ZIP(Z12, Z13); ZIP(Z14, Z15)
	STORE(0, Z0); STORE(1, Z1); STORE(2, Z2); STORE(3, Z3)
	STORE(4, Z4); STORE(5, Z5); STORE(6, Z6); STORE(7, Z7)
	STORE(8, Z8); STORE(9, Z9); STORE(10, Z10); STORE(11, Z11)
	STORE(12, Z12); STORE(13, Z13); STORE(14, Z14); STORE(15, Z15)
	ADDQ $1024, DI
	CMPQ SI, CX
	JB   batch
	VZEROUPPER
	RET
