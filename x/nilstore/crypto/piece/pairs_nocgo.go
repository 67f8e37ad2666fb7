//go:build !(cgo && ((linux && (amd64 || arm64)) || (darwin && arm64)))

package piece

// joinPairsPortable is joinPairs on crypto/sha256, which beats what hashtree
// offers without cgo.
func joinPairsPortable(level []byte) {
	for at := 0; at < len(level); at += 2 * NodeSize {
		*(*Node)(level[at/2:]) = Join(Node(level[at:]), Node(level[at+NodeSize:]))
	}
}
