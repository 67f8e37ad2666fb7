package proving

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestSweepGivesWayToReadersAndGoesInTheStoresOrder(t *testing.T) {
	for _, serving := range []bool{false, true} {
		simulate(t, func(t *testing.T, w *world) {
			var inOrder []disks.Shard
			for mdu := range uint64(20) {
				w.swept = append(w.swept, types.SweptShard{DealId: 1, Mdu: mdu * 7 % 20})
				inOrder = append(inOrder, disks.NewSlot(1, 0).Shard(mdu))
			}
			w.swept, w.serving = append(w.swept, w.swept[3]), serving
			w.prove(seed)
			w.reach(0)
			if serving {
				require.Len(t, w.order, 1)
			} else {
				require.ElementsMatch(t, inOrder, w.order, "each is read once, and whole")
			}
			w.reach(closes / 2)
			require.Len(t, w.proved, 1, "readers that never stop cost it no proof")
			if serving {
				require.Equal(t, inOrder, w.order)
			}
		})
	}
}
