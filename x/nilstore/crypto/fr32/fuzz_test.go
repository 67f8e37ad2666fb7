package fr32

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzUnpack(f *testing.F) {
	f.Add(packBits(random(3*GroupBytes), 3))
	f.Fuzz(func(t *testing.T, data []byte) {
		groups := len(data) / GroupSize
		data, plain := data[:groups*GroupSize], make([]byte, groups*GroupBytes)
		err := Unpack(plain, data)
		require.Equal(t, err == nil, Check(data) == nil)
		require.Equal(t, err == nil, bytes.Equal(data, packBits(plain, groups)))
	})
}
