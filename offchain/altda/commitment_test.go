package altda

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

func commitmentOf(tb testing.TB, chainID string, payload []byte, final, retain int64) Commitment {
	tb.Helper()
	cid, err := piece.Sum(bytes.NewReader(payload))
	require.NoError(tb, err)
	return NewCommitment(chainID, &availability.Receipt{Root: availability.Root{0xaa, 31: 0xbb}, FinalHeight: final, RetainHeight: retain}, cid)
}

// Rollups keep these bytes on their parent chain for good.
func TestCommitmentFormat(t *testing.T) {
	const text = "0x016e01" + "b7ecbc4d" + "0000000000000007" + "0000000000005467" +
		"aa000000000000000000000000000000000000000000000000000000000000bb" + "00000005" +
		"243f26276c90947dc09c2fd1207e511a9f8ad4ff321d75f2b39fbfc16846cd1b" + "887650cc"
	c := commitmentOf(t, "nilchain-1", []byte("batch"), 7, 21_607)
	require.Equal(t, text, c.String())
	for _, typed := range []string{text, " " + strings.ToUpper(text[2:]) + "\n"} {
		var got Commitment
		require.NoError(t, got.UnmarshalText([]byte(typed)))
		require.Equal(t, c, got)
	}
}

func TestNoChangedCommitmentIsAccepted(t *testing.T) {
	good := commitmentOf(t, "nilchain-1", []byte("batch"), 7, 21_607).Bytes()
	for i := range good {
		changed := bytes.Clone(good)
		changed[i] ^= 1
		_, err := ParseCommitment(changed)
		// Another layer's commitment, or a later version's, may well have a payload.
		if i < 3 {
			require.Error(t, err)
			require.NotErrorIs(t, err, ErrNoPayload, "byte %d", i)
		} else {
			require.ErrorIs(t, err, ErrNoPayload, "byte %d", i)
		}
		_, err = ParseCommitment(good[:i])
		require.Error(t, err)
		require.NotErrorIs(t, err, ErrNoPayload, "%d bytes", i)
	}
	_, err := ParseCommitment(append(bytes.Clone(good), 0))
	require.ErrorContains(t, err, "96 bytes")

	huge := good[:CommitmentSize-4]
	binary.BigEndian.PutUint32(huge[55:], availability.MaxPayload+1)
	checksum := tagOf(huge)
	_, err = ParseCommitment(append(huge, checksum[:]...))
	require.ErrorContains(t, err, "more than 64 MiB")
}

func FuzzParseCommitment(f *testing.F) {
	f.Add(commitmentOf(f, "nilchain-1", []byte("batch"), 7, 21_607).Bytes()[:CommitmentSize-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		checksum := tagOf(body)
		for _, data := range [][]byte{body, append(bytes.Clone(body), checksum[:]...)} {
			if c, err := ParseCommitment(data); err == nil {
				require.Equal(t, data, c.Bytes())
			}
		}
	})
}
