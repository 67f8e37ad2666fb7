//go:build long

package provider

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestSixtyDealsAreRepairedOverASlowLink(t *testing.T) {
	b := newBacklog(t, 60, func(p *types.Params) { p.EpochBlocks, p.MissWindowEpochs, p.MaxMisses = 60, 6, 2 })
	gone := firstNode(b.network)
	bond := gone.record().Bond
	for _, node := range b.nodes {
		node.start()
	}
	gone.stop()
	eventually(t, "the provider is suspect", func() bool { return gone.record().SuspectEpoch != 0 })
	// Until now the providers have only been reading their deals for lists of packed files.
	b.link.sent.Store(0)
	began := time.Now()
	b.awaitAll("the slot has changed hands", func(d *types.Deal) bool {
		return d.Status == types.DealActive && !slices.ContainsFunc(d.Slots, func(s types.Slot) bool { return s.Provider == gone.account.Address })
	})
	t.Logf("repaired in %s", time.Since(began).Round(time.Second))
	b.requireLittleWaste()
	for _, node := range b.nodes {
		if node != gone {
			require.Equal(t, bond, node.record().Bond)
		}
	}
	for _, id := range b.deals {
		bond = bond.Sub(types.DefaultParams().Slash(b.deal(id).Mdus))
	}
	require.Equal(t, bond, gone.record().Bond)
}
