//go:build !purego

package fr32

import "golang.org/x/sys/cpu"

var useAVX512 = cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW

// The kernels check no bounds: the functions below slice their arguments first.

//go:noescape
func packAVX512(dst, src []byte)

//go:noescape
func unpackAVX512(dst, src []byte) (ok bool)

//go:noescape
func reverseAVX512(dst, src []byte)

func packGroups(dst, src []byte) {
	if !useAVX512 {
		packPortable(dst, src)
		return
	}
	groups := len(dst) / GroupSize
	packAVX512(dst[:groups*GroupSize], src[:groups*GroupBytes])
}

func unpackGroups(dst, src []byte) (ok bool) {
	if !useAVX512 {
		return unpackPortable(dst, src)
	}
	groups := len(src) / GroupSize
	return unpackAVX512(dst[:groups*GroupBytes], src[:groups*GroupSize])
}

func reverseGroups(dst, src []byte) {
	done := 0
	if useAVX512 {
		done = len(src) / GroupSize * GroupSize
		reverseAVX512(dst[:done], src[:done])
	}
	reversePortable(dst[done:], src[done:])
}
