//go:build long

package e2e

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestS3PinsAStoreOfTheRelease(t *testing.T) {
	old := newCLI(t).asRelease().startDevnet("--param", "epoch_blocks=1000", quickVote)
	large := old.s3().sealTwoVolumes()
	n, released := &network{cli{t: t, home: old.home}, old.devnetRun, old.chain}, old.s3Head().Cid

	t.Log("the worker is updated first, and seals on a chain without pins")
	n.switchTo(binary, s3Worker)
	n.s3().put("/box/other", []byte("other"))
	n.s3().ok("s3", "flush")
	volumes := n.s3Renewing(2)
	require.NotContains(t, volumes, released)

	t.Log("once the chain is upgraded, each volume gets a pin of its own")
	old.voteForUpgrade("format-3")
	n.switchTo(binary, "validator-0")
	for _, cid := range volumes {
		n.waitFor("the volume is pinned", func() bool {
			got, err := n.chain.Nilstore().Pin(t.Context(), &types.QueryPinRequest{Owner: n.process(s3Worker).Address, Cid: cid})
			return err == nil && !got.Pin.Pin.Inferred && got.Pin.Pin.RenewedDeals == 1
		})
	}
	n.requireS3SurvivesNames(large)
}
