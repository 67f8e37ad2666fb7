package possession_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
)

func TestDisclosure(t *testing.T) {
	m, err := twoRows()
	require.NoError(t, err)
	shard := new(mdu.Shard)
	for _, slot := range []mdu.Slot{0, 11, 12, 16, 31} {
		require.NoError(t, m.Derive(slot, shard))
		target := possession.Target{Root: m.Header.Roots().Commitments, Slot: slot}
		disclosure, err := possession.Disclose(committer, &m.Header, 0, slot, &shard[0])
		require.NoError(t, err)
		blob, err := possession.VerifyDisclosure(target, disclosure)
		require.NoError(t, err)
		require.True(t, *blob == shard[0])

		refuse := func(what string, target possession.Target, disclosure []byte) {
			_, err := possession.VerifyDisclosure(target, disclosure)
			require.Error(t, err, what)
		}
		const opening = 1 + possession.EvidenceSize
		for field, at := range map[string]int{"version": 0, "commitment": 20, "path": opening - 1, "opening": opening + 20, "blob": len(disclosure) - 1} {
			changed := slices.Clone(disclosure)
			changed[at] ^= 1
			refuse(field, target, changed)
		}
		refuse("short", target, disclosure[1:])
		refuse("empty", target, nil)
		refuse("root", possession.Target{Slot: slot}, disclosure)
		refuse("row", possession.Target{Root: target.Root, Slot: slot, Row: 1}, disclosure)
		refuse("slot", possession.Target{Root: target.Root, Slot: slot + 1}, disclosure)

		// A provider that has lost the blob makes a true opening of another.
		forged, err := possession.Disclose(committer, &m.Header, 0, slot, new(kzg.Blob))
		require.NoError(t, err)
		refuse("another blob", target, forged)
	}
}
