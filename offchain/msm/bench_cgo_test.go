//go:build cgo

package msm

import (
	"path/filepath"
	"sync"
	"testing"

	ckzg "github.com/ethereum/c-kzg-4844/v2/bindings/go"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

func init() {
	var load sync.Once
	peers = append(peers, peer{"c-kzg", func(b *testing.B, blob *kzg.Blob) kzg.Commitment {
		load.Do(func() {
			setup := filepath.Join(moduleDir(b, "github.com/ethereum/c-kzg-4844/v2"), "src", "trusted_setup.txt")
			// c-kzg's precomputation serves cell proofs only.
			require.NoError(b, ckzg.LoadTrustedSetupFile(setup, 0))
		})
		c, err := ckzg.BlobToKZGCommitment((*ckzg.Blob)(blob))
		require.NoError(b, err)
		return kzg.Commitment(c)
	}})
}
