package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/altda"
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

func TestPaidReadsOfWorkersAndHistory(t *testing.T) {
	n := startDevnet(t, "--set", "provider.free-reads=0", "--providers=12", "--param=archive_depth=3", "--param=segment_max_blocks=100",
		"--param=availability.retention_blocks=150", "--param=availability.grace_blocks=20", "--param=availability.backing_blocks=100")
	hasPaid := func(worker string) bool {
		reads, err := n.chain.Nilstore().Reads(t.Context(), &types.QueryReadsRequest{Owner: n.process(worker).Address})
		require.NoError(t, err)
		return len(reads.Keys) > 0
	}
	_, content := n.randomFile("content", 100_000)
	answer := n.fetch("POST", n.AltDA+"/put", bytes.NewReader(content))
	commitment, err := altda.ParseCommitment(answer.body)
	require.NoError(t, err, "%s", answer.body)

	require.Equal(t, http.StatusOK, n.s3().do("PUT", "/bucket", nil).status)
	require.Equal(t, http.StatusOK, n.s3().do("PUT", "/bucket/object", content).status)
	n.at(n.process(s3Worker).Home).ok("s3", "flush")
	n.kill(s3Worker)
	n.loseS3Disk()
	n.restart(s3Worker)
	n.waitFor("the S3 worker is back", func() bool { return n.healthy(n.S3) })
	n.s3().do("GET", "/bucket/object", nil).requireBody(http.StatusOK, content)
	require.True(t, hasPaid(s3Worker))

	n.waitFor("history asks for money", func() bool { return strings.Contains(n.fails("history", "get", "2"), "voucher") })
	n.ok("tx", "nilstore", "fund-reads", "1000000unil", "--yes")
	n.waitFor("history is paid for", func() bool { return n.run("history", "get", "2").code == 0 })

	n.waitFor("retention has ended", func() bool { return n.waitBlocks(1) > commitment.RetainHeight })
	n.waitFor("the server has no copy of its own any more, and pays", func() bool {
		n.fetch("GET", fmt.Sprint(n.AltDA, "/get/", commitment), nil).requireBody(http.StatusOK, content)
		return hasPaid("alt-da-0")
	})
}
