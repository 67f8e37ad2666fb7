package possession

import (
	"fmt"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// A sweep is the values of all the blobs of some shards at one point. Its Merkle tree has a leaf for each value,
// shard by shard and row by row. A shard's 8 leaves form a whole subtree, so the root of each shard is all that a
// prover has to keep.

// ShardValues are those of a shard's blobs.
type ShardValues [mdu.Rows]kzg.Scalar

// EvaluateShard returns a shard's values at the evaluator's point.
func EvaluateShard(at *kzg.Evaluator, shard *mdu.Shard) (values ShardValues, err error) {
	for row := range values {
		if values[row], err = at.Evaluate(&shard[row]); err != nil {
			return values, fmt.Errorf("row %d: %w", row, err)
		}
	}
	return values, nil
}

func (v *ShardValues) leaves() []merkle.Hash {
	leaves := make([]merkle.Hash, len(v))
	for row := range v {
		leaves[row] = merkle.Leaf(v[row][:])
	}
	return leaves
}

// Root is that of the shard's subtree. A sweep's root is the merkle.Root of those.
func (v *ShardValues) Root() merkle.Hash { return merkle.Root(v.leaves()) }

// Path returns the encoded path to the sweep's root from one row of the shard at a position among shardRoots.
func (v *ShardValues) Path(row int, shardRoots []merkle.Hash, position int) (path []byte) {
	for _, hash := range slices.Concat(merkle.Path(v.leaves(), row), merkle.Path(shardRoots, position)) {
		path = append(path, hash[:]...)
	}
	return path
}

// Sweep is what a prover has committed to.
type Sweep struct {
	Root   merkle.Hash
	Shards uint64
	Point  kzg.Scalar
}

// SweptValue is what a prover says of one blob of a sweep.
type SweptValue struct {
	Sample Sample
	// Position is that of the blob's shard in the sweep, and Row the blob's in that shard.
	Position uint64
	Row      int
	Value    kzg.Scalar
	Path     []byte
}

// Verify checks that the values are in the sweep, and are truly their blobs'. The proof is what Prove gives for those
// blobs at the sweep's point. The weight must have been unknown when the root was fixed.
func (s Sweep) Verify(values []SweptValue, weight kzg.Scalar, proof kzg.Proof) error {
	weights, err := powers(weight, len(values))
	if err != nil {
		return err
	}
	var sum fr.Element
	samples := make([]Sample, len(values))
	for i, v := range values {
		value, err := s.check(v)
		if err != nil {
			return fmt.Errorf("value %d: %w", i, err)
		}
		sum.Add(&sum, value.Mul(&value, &weights[i]))
		samples[i] = v.Sample
	}
	return Verify(samples, weight, s.Point, sum.Bytes(), proof)
}

func (s Sweep) check(v SweptValue) (fr.Element, error) {
	const longestPath = 64 * merkle.HashSize
	if len(v.Path)%merkle.HashSize != 0 || len(v.Path) > longestPath || v.Row < 0 || v.Row >= mdu.Rows {
		return fr.Element{}, merkle.ErrInvalidPath
	}
	var path []merkle.Hash
	for hash := range slices.Chunk(v.Path, merkle.HashSize) {
		path = append(path, merkle.Hash(hash))
	}
	index, count := int(v.Position)*mdu.Rows+v.Row, int(s.Shards)*mdu.Rows
	if err := merkle.Verify(s.Root, merkle.Leaf(v.Value[:]), index, count, path); err != nil {
		return fr.Element{}, err
	}
	return v.Value.Element()
}
