package piece_test

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// forge returns a v2 CID with any fields before its root.
func forge(padding uint64, height byte, root piece.Node) string {
	digest := append(append(binary.AppendUvarint(nil, padding), height), root[:]...)
	return cid.NewCidV1(cid.Raw, append([]byte{0x91, 0x20, byte(len(digest))}, digest...)).String()
}

func TestNamesAsTyped(t *testing.T) {
	for _, v := range vectors.Pieces(t) {
		want, err := piece.ParseCID(v.CID)
		require.NoError(t, err)
		longer := piece.CID{Root: want.Root, Size: want.Size + 1}

		for _, text := range []string{" " + v.CID + "\r\n", "\uFEFF" + v.CID + "\u00a0", strings.ToUpper(v.CID)} {
			name, err := piece.ParseName(text)
			require.NoError(t, err)
			require.Equal(t, want.Name(), name)
			require.True(t, name.Matches(want))
			require.False(t, name.Matches(longer))
			_, err = piece.ParseCID(text)
			require.ErrorIs(t, err, piece.ErrInvalidCID, "a CID has one strict spelling")
		}

		name, err := piece.ParseName(v.CIDV1 + " ")
		require.NoError(t, err)
		_, sized := name.Size()
		require.False(t, sized)
		require.Equal(t, want.Root, name.Root())
		require.Equal(t, v.CIDV1, name.String())
		require.True(t, name.Matches(want))
		require.False(t, name.Matches(piece.CID{Size: want.Size}))
		_, err = piece.ParseCID(v.CIDV1)
		require.ErrorContains(t, err, "no size")
	}
}

func TestBadNamesSayWhy(t *testing.T) {
	good := vectors.Pieces(t)[1].CID
	for text, cause := range map[string]string{
		" ":                       "0 characters",
		strings.Repeat("b", 9999): "9999 characters",
		"photos.tar":              "not a CID",
		good[:len(good)-4]:        "cut short",
		good + "aa":               "mistyped",

		cid.NewCidV1(cid.Raw, append([]byte{0x12, 32}, make([]byte, 32)...)).String(): "another kind",

		forge(0, 1, piece.Node{}):                 "height 1",
		forge(0, piece.MaxHeight+1, piece.Node{}): "height 58",
		forge(128, 2, piece.Node{}):               "padding",
		forge(127, 3, piece.Node{}):               "padding",
		forge(math.MaxUint64, 9, piece.Node{}):    "padding",
		forge(0, 2, piece.Node{31: 0x40}):         "254 bits",
	} {
		_, err := piece.ParseName(text)
		require.ErrorIs(t, err, piece.ErrInvalidCID)
		require.ErrorContains(t, err, cause)
	}
}

func TestEverySizeRoundTrips(t *testing.T) {
	for limit := uint64(127); limit <= piece.MaxSize; limit *= 2 {
		for _, size := range []uint64{limit/2 + 1, limit - 1, limit} {
			want := piece.CID{Root: piece.Node{1}, Size: size}
			text, err := json.Marshal(want)
			require.NoError(t, err)
			var got piece.CID
			require.NoError(t, json.Unmarshal(text, &got))
			require.Equal(t, want, got)
		}
	}
	for _, size := range []uint64{piece.MaxSize + 1, math.MaxUint64} {
		_, err := piece.ParseCID(piece.CID{Size: size}.String())
		require.ErrorIs(t, err, piece.ErrInvalidCID)
	}
}

func FuzzParseName(f *testing.F) {
	for _, v := range vectors.Pieces(f) {
		f.Add(v.CID)
		f.Add(v.CIDV1)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if name, err := piece.ParseName(text); err == nil {
			again, err := piece.ParseName(name.String())
			require.NoError(t, err)
			require.Equal(t, name, again)
		}
	})
}
