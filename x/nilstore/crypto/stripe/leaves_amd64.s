//go:build !purego

#include "textflag.h"

// The first lane keeps its state in X1 and X2 and its last 16 message words in X3 to X6. The second
// has X7 and X8, and X9 to X12. X13 is scratch, and X14 makes words big-endian.

#define LOAD(n, a, b) \
	MOVOU  (16*n)(SI), a \
	MOVOU  (16*n)(DI), b \
	PSHUFB X14, a        \
	PSHUFB X14, b

// EXTEND replaces the oldest four words, w0, with the next four.
#define EXTEND(w0, w1, w2, w3) \
	SHA256MSG1 w1, w0      \
	MOVO       w3, X13     \
	PALIGNR    $4, w2, X13 \
	PADDD      X13, w0     \
	SHA256MSG2 w3, w0

#define FOUR_ROUNDS(n, words, abef, cdgh) \
	MOVOU       (16*n)(BX), X0 \
	PADDD       words, X0      \
	SHA256RNDS2 X0, abef, cdgh \
	PSHUFD      $0x0e, X0, X0  \
	SHA256RNDS2 X0, cdgh, abef

#define BOTH(n, a, b) \
	FOUR_ROUNDS(n, a, X1, X2) \
	FOUR_ROUNDS(n, b, X7, X8)

#define SIXTEEN_ROUNDS(n0, n1, n2, n3) \
	EXTEND(X3, X4, X5, X6)    \
	EXTEND(X9, X10, X11, X12) \
	BOTH(n0, X3, X9)          \
	EXTEND(X4, X5, X6, X3)    \
	EXTEND(X10, X11, X12, X9) \
	BOTH(n1, X4, X10)         \
	EXTEND(X5, X6, X3, X4)    \
	EXTEND(X11, X12, X9, X10) \
	BOTH(n2, X5, X11)         \
	EXTEND(X6, X3, X4, X5)    \
	EXTEND(X12, X9, X10, X11) \
	BOTH(n3, X6, X12)

// FOLD adds to half a state its value before the block, and stores the sum.
#define FOLD(n, half) \
	MOVOU (16*n)(AX), X13 \
	PADDD X13, half       \
	MOVOU half, (16*n)(AX)

DATA byteOrder<>+0(SB)/8, $0x0405060700010203
DATA byteOrder<>+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL byteOrder<>(SB), RODATA|NOPTR, $16

// func compressTwo(states *[2]laneState, rounds *[64]uint32, a, b *byte, count int)
TEXT ·compressTwo(SB), NOSPLIT, $0-40
	MOVQ  states+0(FP), AX
	MOVQ  rounds+8(FP), BX
	MOVQ  a+16(FP), SI
	MOVQ  b+24(FP), DI
	MOVQ  count+32(FP), CX
	MOVOU byteOrder<>(SB), X14
	MOVOU 0(AX), X1
	MOVOU 16(AX), X2
	MOVOU 32(AX), X7
	MOVOU 48(AX), X8

next:
	SUBQ $1, CX
	JLT  done
	LOAD(0, X3, X9)
	BOTH(0, X3, X9)
	LOAD(1, X4, X10)
	BOTH(1, X4, X10)
	LOAD(2, X5, X11)
	BOTH(2, X5, X11)
	LOAD(3, X6, X12)
	BOTH(3, X6, X12)
	SIXTEEN_ROUNDS(4, 5, 6, 7)
	SIXTEEN_ROUNDS(8, 9, 10, 11)
	SIXTEEN_ROUNDS(12, 13, 14, 15)
	FOLD(0, X1)
	FOLD(1, X2)
	FOLD(2, X7)
	FOLD(3, X8)
	ADDQ $64, SI
	ADDQ $64, DI
	JMP  next

done:
	RET
