package mismatch

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzVerify overwrites a part of a true proof, or cuts it short. No other proof of that blob exists.
func FuzzVerify(f *testing.F) {
	roots, proof := falseRootProof(f)
	f.Add(uint32(0), []byte{}, false)
	f.Add(uint32(40), []byte{1}, false)
	f.Add(uint32(len(proof)-48), []byte{0xc0}, true)
	f.Fuzz(func(t *testing.T, at uint32, patch []byte, cut bool) {
		forged := bytes.Clone(proof)
		start := int(at) % len(proof)
		if end := start + copy(forged[start:], patch); cut {
			forged = forged[:end]
		}
		require.Equal(t, bytes.Equal(forged, proof), Verify(roots, index, forged) == nil)
	})
}
