//go:build long

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestProvidersAreAllReplaced(t *testing.T) {
	n := startDevnet(t, "--providers", "24", "--param", "fill_blocks=300", "--param", "miss_window_epochs=4")
	f := keepFile(n, "file", 3*mdu.RowUserBytes)
	f.awaitFullWithout()
	var originals []string
	for _, slot := range f.deal().Slots {
		originals = append(originals, slot.Provider)
	}
	wiped, honest := originals[0], originals[11]
	bond := standingOf(n, honest).Bond

	// Three die. A fourth runs on with no data, and may not dial the peers that it could heal from.
	for _, address := range originals[:4] {
		n.kill(address)
	}
	require.NoError(t, os.RemoveAll(filepath.Join(n.process(wiped).Home, "store")))
	n.restart(wiped, "--allow-private-endpoints=false")

	n.waitFor("the honest provider has proved", func() bool { return standingOf(n, honest).ProofsAccepted > 0 })
	n.kill(honest)
	proofs := standingOf(n, honest).ProofsAccepted
	n.restart(honest)
	n.waitFor("it has proved again", func() bool { return standingOf(n, honest).ProofsAccepted > proofs+1 })

	f.awaitFullWithout(originals[:4]...)
	require.Equal(t, "jailed", standingOf(n, wiped).Status)
	require.True(t, standingOf(n, wiped).Bond.LT(bond))
	require.Equal(t, "active", standingOf(n, honest).Status)
	n.kill(wiped)

	// The others leave, four at a time, and keep their bonds.
	for group := range slices.Chunk(originals[4:], 4) {
		for _, address := range group {
			n.at(n.process(address).Home).ok("tx", "nilstore", "leave", "--yes")
		}
		f.awaitFullWithout(group...)
		for _, address := range group {
			status := standingOf(n, address)
			require.Equal(t, bond, status.Bond.Add(status.Unbonding))
			n.kill(address)
		}
	}
	f.awaitFullWithout(originals...)
	f.requireReadable()
}

func TestAggregatesOutliveTheirWorkers(t *testing.T) {
	t.Parallel()
	n := startDevnet(t, "--param", "epoch_blocks=10", "--param", "max_misses=9")
	restartAggregator(t, n)
	replaceProviders(t, n)
}

// replaceProviders finds a built aggregate's file after a repair, a restart and four deaths.
func replaceProviders(t *testing.T, n *network) {
	first, content := n.randomFile("first", 700)
	second, _ := n.randomFile("second", 3000)
	out := filepath.Join(t.TempDir(), "packed")
	n.ok("aggregate", "build", first, second, "--size", "8KiB", "--unaligned", "--index-entries", "8", "--receipts", "--out", out)
	var stored packedResult
	n.json(&stored, "put", filepath.Join(out, "deal.data"))
	cid := strings.TrimSpace(n.ok("cid", first))
	require.Equal(t, string(content), n.ok("get", cid, "-"))

	deal := func() types.Deal { return n.dealsWith(&types.QueryDealsRequest{Cid: stored.CID})[0] }
	leaver := deal().Slots[0].Provider
	n.waitFor("the first provider lists the file", func() bool { return n.placesAt(leaver, cid) == 1 })
	n.at(n.process(leaver).Home).ok("tx", "nilstore", "leave", "--yes")
	n.waitFor("its slot has moved", func() bool { slot := deal().Slots[0]; return slot.Provider != leaver && slot.Attested })
	n.waitFor("its successor lists the file", func() bool { return n.placesAt(deal().Slots[0].Provider, cid) == 1 })
	n.waitFor("it has forgotten the file", func() bool { return n.placesAt(leaver, cid) == 0 })

	slots := deal().Slots
	n.kill(slots[11].Provider)
	require.NoError(t, os.RemoveAll(filepath.Join(n.process(slots[11].Provider).Home, "catalog")))
	for _, slot := range slots[:4] {
		n.kill(slot.Provider)
	}
	n.restart(slots[11].Provider)
	n.waitFor("a provider that lost its catalog lists the file", func() bool { return n.placesAt(slots[11].Provider, cid) == 1 })
	require.Equal(t, string(content), n.ok("get", cid, "-"))

	n.ok("aggregate", "record", filepath.Join(out, "receipts", "000000.json"))
	require.Len(t, n.recordsOf(cid), 1)
}

// restartAggregator kills it at each step, and sees no file lost and no deal paid for twice.
func restartAggregator(t *testing.T, n *network) {
	worker := *n.process("aggregator-0")
	paid := func() int { return len(n.dealsWith(&types.QueryDealsRequest{Owner: worker.Address})) }
	path, content := n.randomFile("note", 1000)
	require.Contains(t, n.fails("put", path, "--aggregator", n.Aggregator, "--aggregator-token", "wrong"), "token")
	require.Contains(t, n.fails("put", t.TempDir(), "--aggregator", n.Aggregator), "one small file")
	require.Zero(t, paid())

	// A file that is acknowledged once, and never sent again.
	_, early := n.randomFile("early", 50)
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, n.Aggregator+"/v1/files", bytes.NewReader(early))
	require.NoError(t, err)
	request.Header.Set("Authorization", "Bearer "+n.AggregatorToken)
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	var taken packedResult
	require.NoError(t, json.NewDecoder(response.Body).Decode(&taken))
	response.Body.Close()
	n.kill(worker.Name)
	n.restart(worker.Name)

	// It dies once it has paid, and later again as if it had never saved the receipts.
	n.waitFor("it has paid", func() bool { return paid() == 1 })
	n.kill(worker.Name)
	store, saved := filepath.Join(worker.Home, "aggregator-store"), filepath.Join(t.TempDir(), "store")
	require.NoError(t, os.CopyFS(saved, os.DirFS(store)))
	n.restart(worker.Name)
	n.waitFor("the deal is active", func() bool { return n.dealsWith(&types.QueryDealsRequest{Owner: worker.Address})[0].Status.Readable() })
	n.kill(worker.Name)
	require.NoError(t, os.RemoveAll(store))
	require.NoError(t, os.CopyFS(store, os.DirFS(saved)))
	n.restart(worker.Name)
	require.Equal(t, string(early), n.ok("get", taken.CID, "-"))

	var stored, again packedResult
	n.json(&stored, "put", "--aggregator", n.Aggregator, path)
	require.Equal(t, string(content), n.ok("get", stored.CID, "-"))
	n.json(&again, "put", "--aggregator", n.Aggregator, path, "--record")
	require.Equal(t, stored.DealID, again.DealID)
	require.Len(t, n.recordsOf(stored.CID), 1)
	require.Equal(t, 2, paid())

	require.Contains(t, n.ok("aggregate", "verify", stored.Receipt, "--file", path), "is active")
	text, err := os.ReadFile(stored.Receipt)
	require.NoError(t, err)
	moved := bytes.Replace(text, fmt.Appendf(nil, `"deal_id": %d`, stored.DealID), fmt.Appendf(nil, `"deal_id": %d`, stored.DealID-1), 1)
	require.NoError(t, os.WriteFile(stored.Receipt, moved, 0o600))
	require.Contains(t, n.fails("aggregate", "verify", stored.Receipt), "does not hold")
	require.Contains(t, n.ok("aggregate", "verify", stored.Receipt, "--offline"), "Not checked")
}

// placesAt returns how many places a provider names for a file, or -1 if it cannot say.
func (n *network) placesAt(provider, cid string) int {
	response, err := http.Get(n.process(provider).Endpoint + "/v1/files/" + cid + "/places")
	if err != nil {
		return -1
	}
	defer response.Body.Close()
	var answer struct{ Places []json.RawMessage }
	if json.NewDecoder(response.Body).Decode(&answer) != nil || response.StatusCode != http.StatusOK {
		return -1
	}
	return len(answer.Places)
}

// TestLostSegmentIsDealtAgain kills both holders of a segment, which only an archiver can then restore.
func TestLostSegmentIsDealtAgain(t *testing.T) {
	t.Parallel()
	n := startDevnet(t, "--providers=4", "--block-time=100ms", "--param=segment_records=1", "--param=max_misses=2")
	// A rolling node may have pruned the segment's blocks by the time that its holders are suspect.
	n.kill("validator-0")
	n.restart("validator-0", "--history-mode=archive")
	n.waitFor("the node answers", func() bool { return n.run("query", "nilstore", "epoch").code == 0 })
	n.waitFor("a segment is secured", func() bool { return n.history().Secured > 0 })
	found, err := n.chain.Nilstore().Segment(t.Context(), &types.QuerySegmentRequest{})
	require.NoError(t, err)
	first := &keptFile{DealID: uint64(found.Deal.Id), net: n}
	want, holders := n.ok("history", "get", "1"), []string{found.Deal.Slots[0].Provider, found.Deal.Slots[1].Provider}
	for _, address := range holders {
		n.kill(address)
	}
	n.fails("history", "get", "1")
	first.awaitFullWithout(holders...)
	require.Equal(t, want, n.ok("history", "get", "1"))
}
