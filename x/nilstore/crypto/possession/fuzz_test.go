package possession_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
)

func FuzzEvidence(f *testing.F) {
	f.Add(possession.NewEvidence(&encode(f, "fuzz", 100).Header, 0).Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := possession.ParseEvidence(data); err == nil {
			require.Equal(t, data, e.Bytes())
		}
	})
}
