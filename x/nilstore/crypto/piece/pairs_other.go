//go:build !amd64 || purego

package piece

// joinPairs replaces the first half of a level of the tree by the level above.
func joinPairs(level []byte) { joinPairsPortable(level) }
