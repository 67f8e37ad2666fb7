//go:build !purego

#include "textflag.h"

// A group is two registers of eight 64-bit words. The tables hold one byte for
// each word, and a variable shift by 64 gives zero.

// How far each word of a group moves: 2 bits more in each chunk.
DATA shift<>+0(SB)/8, $0x0202020200000000
DATA shift<>+8(SB)/8, $0x0606060604040404
GLOBL shift<>(SB), RODATA|NOPTR, $16

// How far the word before moves right when packing: 64 - shift.
DATA before<>+0(SB)/8, $0x3e3e3e3e40404040
DATA before<>+8(SB)/8, $0x3a3a3a3a3c3c3c3c
GLOBL before<>(SB), RODATA|NOPTR, $16

// How far the word after moves left when unpacking: the same, less the two
// spare bits at the end of a chunk.
DATA after<>+0(SB)/8, $0x3c3e3e3e3e404040
DATA after<>+8(SB)/8, $0x403a3a3a3a3c3c3c
GLOBL after<>(SB), RODATA|NOPTR, $16

DATA reversed<>+0(SB)/8, $0x08090a0b0c0d0e0f
DATA reversed<>+8(SB)/8, $0x0001020304050607
GLOBL reversed<>(SB), RODATA|NOPTR, $16

// SETUP loads the shifts into Z10 and Z11, the neighbours' shifts into Z12 and
// Z13, each chunk's spare bits into Z14, and a mask of 63 bytes into K1.
#define SETUP(neighbours) \
	VPMOVZXBQ      shift<>+0(SB), Z10    \
	VPMOVZXBQ      shift<>+8(SB), Z11    \
	VPMOVZXBQ      neighbours+0(SB), Z12 \
	VPMOVZXBQ      neighbours+8(SB), Z13 \
	MOVQ           $0x88, AX             \
	KMOVW          AX, K1                \
	MOVQ           $0xc000000000000000, AX \
	VPBROADCASTQ.Z AX, K1, Z14           \
	MOVQ           $0x7fffffffffffffff, AX \
	KMOVQ          AX, K1

// func packAVX512(dst, src []byte)
TEXT ·packAVX512(SB), NOSPLIT, $0-48
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ src_base+24(FP), SI
	ADDQ DI, CX
	SETUP(before<>)
	JMP  test

loop:
	VMOVDQU64  (SI), Z0
	VMOVDQU8.Z 64(SI), K1, Z1
	VALIGNQ    $7, Z0, Z0, Z2
	VALIGNQ    $7, Z0, Z1, Z3
	VPSLLVQ    Z10, Z0, Z0
	VPSLLVQ    Z11, Z1, Z1
	VPSRLVQ    Z12, Z2, Z2
	VPSRLVQ    Z13, Z3, Z3
	VPTERNLOGQ $0x54, Z14, Z2, Z0 // (Z0 | Z2) &^ Z14
	VPTERNLOGQ $0x54, Z14, Z3, Z1
	VMOVDQU64  Z0, (DI)
	VMOVDQU64  Z1, 64(DI)
	ADDQ       $127, SI
	ADDQ       $128, DI

test:
	CMPQ DI, CX
	JB   loop
	VZEROUPPER
	RET

// func unpackAVX512(dst, src []byte) (ok bool)
TEXT ·unpackAVX512(SB), NOSPLIT, $0-49
	MOVQ   dst_base+0(FP), DI
	MOVQ   src_base+24(FP), SI
	MOVQ   src_len+32(FP), CX
	ADDQ   SI, CX
	SETUP(after<>)
	VPXORQ Z4, Z4, Z4 // every bit seen
	JMP    test

loop:
	VMOVDQU64  (SI), Z0
	VMOVDQU64  64(SI), Z1
	VPTERNLOGQ $0xfe, Z0, Z1, Z4
	VALIGNQ    $1, Z0, Z1, Z2
	VALIGNQ    $1, Z1, Z1, Z3
	VPSRLVQ    Z10, Z0, Z0
	VPSRLVQ    Z11, Z1, Z1
	VPSLLVQ    Z12, Z2, Z2
	VPSLLVQ    Z13, Z3, Z3
	VPORQ      Z2, Z0, Z0
	VPORQ      Z3, Z1, Z1
	VMOVDQU64  Z0, (DI)
	VMOVDQU8   Z1, K1, 64(DI)
	ADDQ       $128, SI
	ADDQ       $127, DI

test:
	CMPQ     SI, CX
	JB       loop
	VPTESTMQ Z14, Z4, K2
	KORTESTW K2, K2
	SETEQ    ok+48(FP)
	VZEROUPPER
	RET

// func reverseAVX512(dst, src []byte)
TEXT ·reverseAVX512(SB), NOSPLIT, $0-48
	MOVQ            dst_base+0(FP), DI
	MOVQ            src_base+24(FP), SI
	MOVQ            src_len+32(FP), CX
	ADDQ            SI, CX
	VBROADCASTI32X4 reversed<>(SB), Z10
	JMP             test

loop:
	VPERMQ    $0x4e, (SI), Z0 // swap the halves of each chunk
	VPERMQ    $0x4e, 64(SI), Z1
	VPSHUFB   Z10, Z0, Z0
	VPSHUFB   Z10, Z1, Z1
	VMOVDQU64 Z0, (DI)
	VMOVDQU64 Z1, 64(DI)
	ADDQ      $128, SI
	ADDQ      $128, DI

test:
	CMPQ SI, CX
	JB   loop
	VZEROUPPER
	RET
