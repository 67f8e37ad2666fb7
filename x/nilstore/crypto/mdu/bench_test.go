package mdu_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Each step is one MDU's worth, without its MSMs.
func BenchmarkAroundTheMSM(b *testing.B) {
	m, scratch, user := full(b), new(mdu.MDU), make([]byte, mdu.UserBytes)
	read := func(from *mdu.MDU, index int) {
		require.NoError(b, m.Header.ReadBlob(index, from.Blob(index), user[index*mdu.BlobUserBytes:]))
	}
	step := func(name string, run func()) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(mdu.UserBytes)
			for b.Loop() {
				run()
			}
		})
	}
	step("encode", func() { require.NoError(b, scratch.Encode(&counter{}, fullData())) })
	step("encode-shards", func() { require.NoError(b, scratch.EncodeShards(fullData())) })
	step("read", func() {
		for index := range mdu.Blobs {
			read(m, index)
		}
	})
	step("rebuild-4-slots", func() {
		for row := range mdu.Rows {
			var have, want [mdu.Slots]*kzg.Blob
			for slot := range mdu.Slots {
				if slot < 4 {
					want[slot] = &scratch.Shards[slot][row]
				} else {
					have[slot] = &m.Shards[slot][row]
				}
			}
			require.NoError(b, mdu.RebuildRow(have, want))
		}
	})
	// With no MSM the final comparison fails, after all the other work.
	for name, slot := range map[string]mdu.Slot{"check-data-shard": 0, "check-parity-shard": 8} {
		step(name, func() {
			require.ErrorContains(b, m.Header.CheckShard(&counter{}, slot, &m.Shards[slot]), "differs from its commitments")
		})
	}
}
