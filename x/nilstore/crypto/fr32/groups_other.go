//go:build !amd64 || purego

package fr32

func packGroups(dst, src []byte) { packPortable(dst, src) }

func unpackGroups(dst, src []byte) (ok bool) { return unpackPortable(dst, src) }

func reverseGroups(dst, src []byte) { reversePortable(dst, src) }
