package client

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// With a clock of its own, and some providers that take a fixed time for each shard.
func TestWaitingCostsNoMoreThanCommittingHere(t *testing.T) {
	const mdus = 200
	for _, blob := range []time.Duration{2 * time.Millisecond, 14 * time.Millisecond} {
		for _, answer := range []time.Duration{40 * time.Millisecond, 250 * time.Millisecond, time.Second, time.Hour} {
			for slow := 1; slow <= mdu.DataSlots; slow++ {
				p, own := newPace(blob), time.Duration(slow*mdu.Rows)*blob
				var total, committing time.Duration
				for range mdus {
					p.begin()
					for waited := time.Duration(0); waited < answer; waited += lookInterval {
						if total += lookInterval; p.overdue(lookInterval, slow, 0, slow, 40*time.Millisecond) {
							p.spend(own, slow)
							total, committing = total+own, committing+own
							break
						}
					}
				}
				require.LessOrEqual(t, total, mdus*(mdu.Blobs*blob+lookInterval)+grace, "%d providers take %s, and a blob %s", slow, answer, blob)
				if answer == 40*time.Millisecond {
					require.Zero(t, committing)
				}
			}
		}
	}
	p := newPace(time.Millisecond)
	p.begin()
	require.False(t, p.overdue(time.Hour, mdu.DataSlots, mdu.DataSlots, mdu.DataSlots, 0), "a slow link is no reason")
}
