//go:build cgo && ((linux && (amd64 || arm64)) || (darwin && arm64))

package piece

import hashtree "github.com/pk910/hashtree-bindings"

// joinPairsPortable is joinPairs on hashtree's multi-buffer SHA-256, which is
// linked through cgo.
func joinPairsPortable(level []byte) {
	parents := level[:len(level)/2]
	if err := hashtree.HashByteSlice(parents, level); err != nil {
		panic("piece: a level of the tree is not a whole number of pairs")
	}
	for i := NodeSize - 1; i < len(parents); i += NodeSize {
		parents[i] &= lastByteMask
	}
}
