package folder

import (
	"bytes"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzReceipt(f *testing.F) {
	seed, err := os.ReadFile("testdata/receipt-v1.json")
	require.NoError(f, err)
	f.Add(seed)
	original, err := ReadReceipt(bytes.NewReader(seed))
	require.NoError(f, err)
	want, err := original.Verify()
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, data []byte) {
		receipt, err := ReadReceipt(bytes.NewReader(data))
		if err != nil {
			return
		}
		if got, err := receipt.Verify(); err == nil && receipt.DealCID == original.DealCID {
			require.Equal(t, want, got)
		}
	})
}
