package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The module in opstack/ has the tests with Optimism's client.
func TestAltDA(t *testing.T) {
	t.Parallel()
	const server = "alt-da-0"
	n := startDevnet(t, "--providers=12", "--param=availability.retention_blocks=150", "--param=availability.grace_blocks=20",
		"--param=availability.backing_blocks=100") // A record is kept until its terms have expired too.
	payloads, owned := map[altda.Commitment][]byte{}, &types.QueryDealsRequest{Owner: n.process(server).Address}
	post := func(name string) altda.Commitment {
		_, payload := n.randomFile(name, 100_000)
		answer := n.fetch("POST", n.AltDA+"/put", bytes.NewReader(payload))
		require.Equal(t, http.StatusOK, answer.status, "%s", answer.body)
		c, err := altda.ParseCommitment(answer.body)
		require.NoError(t, err)
		payloads[c] = payload
		return c
	}
	n.fetch("POST", n.AltDA+"/put", nil).requireRefusal(http.StatusBadRequest, "empty")
	n.fetch("POST", n.AltDA+"/put", strings.NewReader("batch"), "Origin", "https://a.example").requireRefusal(http.StatusForbidden, "browsers")

	t.Log("the server loses its disk before it has made a deal, and has no budget left")
	n.kill(server)
	n.restart(server, "--seal-age=1h")
	first, second := post("first"), post("second")
	n.kill(server)
	require.Empty(t, n.dealsWith(owned))
	require.NoError(t, os.RemoveAll(filepath.Join(n.process(server).Home, altda.DefaultConfig().Store)))
	n.restart(server, "--daily-budget=1")
	n.fetch("POST", n.AltDA+"/put", strings.NewReader("batch")).requireRefusal(http.StatusTooManyRequests, "daily-budget")

	t.Log("a commitment that pairs one payload's root with bytes that nobody stored is false")
	mixed := first
	mixed.CID.Size--
	n.fetch("GET", n.AltDA+"/get/"+mixed.String(), nil).requireRefusal(http.StatusNotFound, "another CID")

	t.Log("a payload is kept by hand")
	path, payload := n.randomFile("by hand", 100_000)
	require.Contains(t, n.fails("da", "submit", path, "--keep", "soon"), "--keep")
	var kept altda.Commitment
	require.NoError(t, kept.UnmarshalText([]byte(n.ok("da", "submit", path, "--keep", "1h"))))
	payloads[kept] = payload

	n.waitFor("retention has ended", func() bool { return n.waitBlocks(1) > kept.RetainHeight })
	require.Contains(t, n.fails("da", "get", second.Root.String(), "-"), "retention has ended")
	for c, payload := range payloads {
		n.fetch("GET", fmt.Sprint(n.AltDA, "/get/", c), nil).requireBody(http.StatusOK, payload)
		require.True(t, string(payload) == n.ok("da", "get", c.String(), "-"))
	}
	deals := n.dealsWith(owned)
	require.NotEmpty(t, deals)
	for _, deal := range deals {
		require.NotNil(t, deal.Renewal)
	}

	t.Log("the renewal balance is filled once the budget allows")
	require.Equal(t, http.StatusServiceUnavailable, n.fetch("GET", n.AltDA+"/healthz", nil).status)
	n.kill(server)
	n.restart(server)
	n.waitFor("it has been filled", func() bool {
		renewals, err := n.chain.Nilstore().Renewals(t.Context(), &types.QueryRenewalsRequest{Owner: owned.Owner})
		return err == nil && renewals.Balance.IsPositive()
	})
}
