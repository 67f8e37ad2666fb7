package e2e

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// withProver runs commands with that kernel. The portable one is slow enough for any provider to be waited for.
func (c cli) withProver(kernel string) cli {
	c.within = []string{"env", "NILCHAIN_PROVER=" + kernel}
	return c
}

// providersMetric adds up a series of all the providers.
func (n *network) providersMetric(series string) (sum float64) {
	for _, p := range n.withRole("provider") {
		sum += n.metric(p.Endpoint, series)
	}
	return sum
}

const offersCommitted = "nilstore_provider_offers_committed_total"

func TestPutDelegatesUnlessToldNotTo(t *testing.T) {
	n := sharedDevnet(t)
	before := n.providersMetric(offersCommitted)
	path, _ := n.randomFile("local", 2*mdu.UserBytes)
	n.ok("put", path, "--commit-locally")
	require.Equal(t, before, n.providersMetric(offersCommitted))
	path, _ = n.randomFile("delegated", 3*mdu.UserBytes)
	n.withProver("portable").ok("put", path)
	require.Greater(t, n.providersMetric(offersCommitted), before)
}
