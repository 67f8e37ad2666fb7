package mdu_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func TestBinaryHeader(t *testing.T) {
	want := full(t).Header
	data, err := want.MarshalBinary()
	require.NoError(t, err)
	require.Len(t, data, 5121)
	require.Equal(t, byte(1), data[0])
	require.Equal(t, want.Commitments[1][:], data[49:97])
	require.Equal(t, want.BlobRoots[0][:], data[3073:3105])

	var got mdu.Header
	require.NoError(t, got.UnmarshalBinary(data))
	require.Equal(t, want, got)
	for _, bad := range [][]byte{nil, data[1:], append(data, 0), append([]byte{2}, data[1:]...)} {
		require.ErrorIs(t, got.UnmarshalBinary(bad), mdu.ErrInvalidHeader)
	}

	roots := want.Roots()
	for at := 1; at < len(data); at += 15 {
		data[at] ^= 0x80
		require.NoError(t, got.UnmarshalBinary(data))
		require.NotEqual(t, roots, got.Roots(), "byte %d is not bound by the roots", at)
		data[at] ^= 0x80
	}
}

// The roots are chain state, so they can never change.
func TestRootsOfTheFullVector(t *testing.T) {
	roots := full(t).Header.Roots()
	require.Equal(t, "9f7f64729115d90b49359e30e72f866ee246dcefd512a042e9184c9ab1ab2f8a", roots.Commitments.String())
	require.Equal(t, "d5230a0789e635658333f986a667f2282f3e03918624e391eb482b7e5d31a108", roots.Piece.String())
}

func TestJSONHeader(t *testing.T) {
	want := full(t).Header
	data, err := json.Marshal(want)
	require.NoError(t, err)
	text, first := string(data), `"0x`+want.Commitments[0].String()+`",`
	for _, spelling := range []string{text, strings.ReplaceAll(text, `"0x`, `" `), strings.ToUpper(text)} {
		var got mdu.Header
		require.NoError(t, json.Unmarshal([]byte(spelling), &got))
		require.Equal(t, want, got)
	}
	for _, c := range []struct{ old, changed, cause string }{
		{`"version":1`, `"version":2`, "version 2"},
		{first, "", "63 commitments"},
		{first, first + first, "65 commitments"},
		{first, "null,", "blob 0: commitment has 0 hex digits"},
		{first, "7,", "cannot unmarshal number"},
		{want.BlobRoots[63].String(), "00", "blob 63"},
		{"blob_roots", "roots", "0 blob roots"},
		{text, "null", "version 0"},
	} {
		err := json.Unmarshal([]byte(strings.Replace(text, c.old, c.changed, 1)), new(mdu.Header))
		require.ErrorIs(t, err, mdu.ErrInvalidHeader)
		require.ErrorContains(t, err, c.cause)
	}
}
