//go:build !amd64 || purego

package field

import "github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

func combineFast(_, _ [][]byte, _ [][]fr.Element) (int, error) { return 0, nil }
