package mdu_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func FuzzHeader(f *testing.F) {
	binary, err := full(f).Header.MarshalBinary()
	require.NoError(f, err)
	text, err := full(f).Header.MarshalJSON()
	require.NoError(f, err)
	f.Add(binary)
	f.Add(text)
	f.Fuzz(func(t *testing.T, data []byte) {
		var h, again mdu.Header
		if h.UnmarshalBinary(data) == nil {
			encoded, err := h.MarshalBinary()
			require.NoError(t, err)
			require.Equal(t, data, encoded)
		} else if h.UnmarshalJSON(data) == nil {
			encoded, err := h.MarshalJSON()
			require.NoError(t, err)
			require.NoError(t, again.UnmarshalJSON(encoded))
			require.Equal(t, h.Roots(), again.Roots())
		}
	})
}
