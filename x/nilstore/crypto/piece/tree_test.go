package piece

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func randomLevel(nodes int) []byte {
	level := make([]byte, nodes*NodeSize)
	_, _ = rand.NewChaCha8([32]byte{byte(nodes)}).Read(level)
	return level
}

// plainRoot is the tree by its definition.
func plainRoot(leaves []byte) Node {
	if len(leaves) == NodeSize {
		return Node(leaves)
	}
	return Join(plainRoot(leaves[:len(leaves)/2]), plainRoot(leaves[len(leaves)/2:]))
}

func TestEveryPathJoinsPairsAlike(t *testing.T) {
	for pairs := 1; pairs <= 130; pairs++ {
		level := randomLevel(2 * pairs)
		var want []byte
		for pair := range slices.Chunk(level, 2*NodeSize) {
			parent := plainRoot(pair)
			want = append(want, parent[:]...)
		}
		for _, join := range []func([]byte){joinPairs, joinPairsPortable} {
			got := slices.Clone(level)
			join(got)
			require.Equal(t, want, got[:len(want)], "%d pairs", pairs)
		}
	}
}

func TestReduce(t *testing.T) {
	for height := range 14 {
		leaves := randomLevel(1 << height)
		want := plainRoot(leaves)
		require.Equal(t, want, Reduce(leaves))
		require.Equal(t, Zero(height), Reduce(make([]byte, len(leaves))))
	}
}

func TestFrontierClosesToThePaddedTree(t *testing.T) {
	const height = 2
	var (
		frontier []Node
		leaves   []byte
	)
	for count := uint64(1); count <= 70; count++ {
		subtree := randomLevel(int(count) + 1<<height)[:NodeSize<<height]
		frontier, leaves = Push(frontier, count-1, plainRoot(subtree)), append(leaves, subtree...)
		padded := make([]byte, NodeSize<<height<<bits.Len64(count-1))
		copy(padded, leaves)

		root, ok := Close(frontier, count, height)
		require.True(t, ok)
		require.Equal(t, plainRoot(padded), root, "%d subtrees", count)
		_, ok = Close(frontier[1:], count, height)
		require.False(t, ok)
	}
}

func BenchmarkReduceBlob(b *testing.B) {
	leaves := randomLevel(4096)
	b.Run("best", func(b *testing.B) {
		b.SetBytes(int64(len(leaves)))
		for b.Loop() {
			Reduce(leaves)
		}
	})
	b.Run("portable", func(b *testing.B) {
		b.SetBytes(int64(len(leaves)))
		for b.Loop() {
			for level := leaves; len(level) > NodeSize; level = level[:len(level)/2] {
				joinPairsPortable(level)
			}
		}
	})
}
