package e2e

import (
	"net/http"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (n *network) providerRecord(address string) types.Provider {
	n.t.Helper()
	response, err := n.chain.Nilstore().Provider(n.t.Context(), &types.QueryProviderRequest{Address: address})
	require.NoError(n.t, err)
	return response.Provider
}

func (n *network) slotsOf(deal uint64) []types.Slot {
	n.t.Helper()
	response, err := n.chain.Nilstore().Deal(n.t.Context(), &types.QueryDealRequest{DealId: deal})
	require.NoError(n.t, err)
	return response.Deal.Slots
}

// TestPaidReadsAndRefusals runs on providers that give nothing away.
func TestPaidReadsAndRefusals(t *testing.T) {
	n := startDevnet(t, "--set", "provider.free-reads=0", "--param", "archive_depth=1000000", "--param", "max_misses=9")
	path, content := n.randomFile("file", 3<<20)
	var stored struct {
		DealID uint64 `json:"deal_id"`
		CID    string
	}
	n.json(&stored, "put", path)
	out := filepath.Join(t.TempDir(), "out")
	require.Contains(t, n.fails("get", stored.CID, out), "fund-reads")
	require.NotContains(t, n.fails("audit", stored.CID, "--demand"), "Demanded", "it is the reader's fault")

	n.ok("tx", "nilstore", "fund-reads", "1000000unil", "--yes")
	n.waitFor("get pays", func() bool { return n.run("get", stored.CID, out).code == 0 })
	n.requireFile(out, content)
	n.ok("audit", stored.CID)
	require.Contains(t, n.ok("query", "nilstore", "reads", "devnet"), `deposit: "1000000"`)
	holder := n.slotsOf(stored.DealID)[0].Provider
	n.waitFor("the provider has redeemed", func() bool { return n.providerRecord(holder).ReadEarnings > 0 })
	require.Contains(t, n.fails("put", filepath.Join(n.home, "reading-key.json")), "a reading key")

	// The gateway pays from its budget, and providers pay each other to list a folder's files.
	n.kill("gateway-0")
	n.restart("gateway-0", "--daily-budget", "1")
	n.fetch("GET", n.Gateway+"/piece/"+stored.CID, nil).requireRefusal(http.StatusPaymentRequired, "daily-budget")
	n.kill("gateway-0")
	n.restart("gateway-0")
	n.fetch("GET", n.Gateway+"/piece/"+stored.CID, nil).requireBody(http.StatusOK, content)
	small, smallContent := n.randomFile("small", 1000)
	var folder struct {
		CID   string
		Files []struct{ CID string }
	}
	n.json(&folder, "put", filepath.Dir(small))
	n.fetch("GET", n.Gateway+"/dir/"+folder.CID+"/small", nil).requireBody(http.StatusOK, smallContent)
	n.waitFor("the file is found alone", func() bool { return n.run("get", folder.Files[0].CID, out+"2").code == 0 })

	n.at(n.process("gateway-0").Home).ok("gateway", "refuse", folder.Files[0].CID)
	require.Equal(t, http.StatusUnavailableForLegalReasons, n.fetch("GET", n.Gateway+"/dir/"+folder.CID+"/small", nil).status)
	n.at(n.process("aggregator-0").Home).ok("aggregator", "refuse", folder.Files[0].CID)
	require.Contains(t, n.fails("provider", "refuse", stored.CID), "is not the home of a provider")

	n.at(n.process(holder).Home).ok("provider", "refuse", stored.CID)
	shard := n.providerRecord(holder).Endpoint + "/v1/deals/1/mdus/0/slots/0"
	require.Equal(t, http.StatusUnavailableForLegalReasons, n.fetch("GET", shard, nil).status)
	n.ok("get", stored.CID, out+"3")
	bonded := n.providerRecord(holder).Bond
	n.waitFor("the slot is handed over", func() bool { return n.slotsOf(stored.DealID)[0].Provider != holder })
	record := n.providerRecord(holder)
	require.Equal(t, types.ProviderActive, record.Status)
	require.Equal(t, types.DefaultParams().Slash(1), bonded.Sub(record.Bond))
	require.Positive(t, record.SweepsAccepted)
	require.Positive(t, n.metric(record.Endpoint, `nilstore_provider_served_bytes_total{kind="successor"}`))
}
