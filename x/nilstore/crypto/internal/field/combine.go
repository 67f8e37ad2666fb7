package field

import "github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

// tile is how many chunks are combined at a time, few enough to stay in cache.
const tile = 128

// Combine sets dst[i] to the sum over j of weights[i][j]·src[j], chunk by
// chunk. All the slices have one length, and no dst overlaps a src. After an
// error the contents of dst are undefined.
func Combine(dst, src [][]byte, weights [][]fr.Element) error {
	if len(dst) == 0 {
		return nil
	}
	done, err := combineFast(dst, src, weights)
	if err != nil || done == len(dst[0]) {
		return err
	}
	return combinePortable(dst, src, weights, done)
}

// combinePortable does Combine from the byte at onwards.
func combinePortable(dst, src [][]byte, weights [][]fr.Element, at int) error {
	scratch := make(fr.Vector, (len(dst)+2)*tile)
	for size := len(dst[0]); at < size; at += tile * ChunkSize {
		n := min(tile, (size-at)/ChunkSize)
		input, term, sums := scratch[:n], scratch[tile:][:n], scratch[2*tile:]
		clear(sums)
		for j := range src {
			if err := Load(input, src[j][at:]); err != nil {
				return err
			}
			for i := range dst {
				sum := sums[i*tile:][:n]
				term.ScalarMul(input, &weights[i][j])
				sum.Add(sum, term)
			}
		}
		for i := range dst {
			Store(dst[i][at:], sums[i*tile:][:n])
		}
	}
	return nil
}
