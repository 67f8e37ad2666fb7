package merkle_test

import (
	"encoding/hex"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// The inputs and roots are Certificate Transparency's reference tree.
func TestRFC6962Roots(t *testing.T) {
	var leaves []merkle.Hash
	for _, text := range []string{"", "00", "10", "2021", "3031", "40414243", "5051525354555657", "606162636465666768696a6b6c6d6e6f"} {
		data, err := hex.DecodeString(text)
		require.NoError(t, err)
		leaves = append(leaves, merkle.Leaf(data))
	}
	for count, want := range map[int]string{
		0: "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
		3: "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77",
		8: "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328",
	} {
		require.Equal(t, want, merkle.Root(leaves[:count]).String())
	}
}

func TestPathsVerifyOnlyAsMade(t *testing.T) {
	var leaves []merkle.Hash
	for count := 1; count <= 18; count++ {
		leaves = append(leaves, merkle.Leaf([]byte{byte(count)}))
		root := merkle.Root(leaves)
		for index, leaf := range leaves {
			path := merkle.Path(leaves, index)
			require.NoError(t, merkle.Verify(root, leaf, index, count, path))

			refused := []error{
				merkle.Verify(merkle.Hash{}, leaf, index, count, path),
				merkle.Verify(root, merkle.Hash{}, index, count, path),
				merkle.Verify(root, leaf, index, count, append(slices.Clone(path), root)),
				merkle.Verify(root, leaf, index, 4*count, path),
				merkle.Verify(root, leaf, index, 0, path),
			}
			for other := -1; other <= count; other++ {
				if other != index {
					refused = append(refused, merkle.Verify(root, leaf, other, count, path))
				}
			}
			for i := range path {
				changed := slices.Clone(path)
				changed[i][0] ^= 1
				refused = append(refused,
					merkle.Verify(root, leaf, index, count, changed),
					merkle.Verify(root, leaf, index, count, path[i+1:]))
			}
			for _, err := range refused {
				require.ErrorIs(t, err, merkle.ErrInvalidPath)
			}
		}
	}
}

func TestANodeIsNotALeaf(t *testing.T) {
	a, b := merkle.Leaf([]byte("a")), merkle.Leaf([]byte("b"))
	require.NotEqual(t, merkle.Root([]merkle.Hash{a, b}), merkle.Leaf(slices.Concat(a[:], b[:])))
}
