package e2e

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/devnet"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// keptFile is a file in a deal.
type keptFile struct {
	DealID  uint64 `json:"deal_id"`
	CID     string `json:"cid"`
	content []byte
	net     *network
}

func keepFile(n *network, name string, size int) *keptFile {
	n.t.Helper()
	path, content := n.randomFile(name, size)
	f := &keptFile{content: content, net: n}
	n.json(f, "put", path)
	return f
}

func (f *keptFile) deal() *types.Deal {
	f.net.t.Helper()
	got, err := f.net.chain.Nilstore().Deal(f.net.t.Context(), &types.QueryDealRequest{DealId: f.DealID})
	require.NoError(f.net.t, err)
	return &got.Deal
}

// awaitFullWithout waits until all slots are attested, and none by those providers.
func (f *keptFile) awaitFullWithout(providers ...string) {
	f.net.t.Helper()
	f.net.waitFor("all slots are attested by others", func() bool {
		deal := f.deal()
		require.True(f.net.t, deal.Status.Live(), "the deal is %s", deal.Status.Word())
		return !slices.ContainsFunc(deal.Slots, func(s types.Slot) bool { return !s.Attested || slices.Contains(providers, s.Provider) })
	})
}

func (f *keptFile) requireReadable() {
	f.net.t.Helper()
	path := filepath.Join(f.net.t.TempDir(), "copy")
	f.net.ok("get", f.CID, path)
	f.net.requireFile(path, f.content)
}

func standingOf(n *network, address string) *provider.Status {
	n.t.Helper()
	status, err := provider.ReadStatus(n.t.Context(), n.chain, address)
	require.NoError(n.t, err)
	return status
}

func TestProviderOperation(t *testing.T) {
	// No outage here is to cost a provider its slots, and no history is to take disk or deal ids.
	n := startDevnet(t, "--providers", "12", "--param", "archive_depth=1000000",
		"--param", "fill_blocks=300", "--param", "miss_window_epochs=256", "--param", "max_misses=255")
	kept := keepFile(n, "kept", mdu.UserBytes+1000)
	kept.awaitFullWithout()
	victim := kept.deal().Slots[0].Provider

	large := killInMidUpload(n, victim, kept.DealID+1)
	killInMidCollection(n, victim, large)
	kept.requireReadable()
	healByJoining(n, victim)
	kept.awaitFullWithout(victim)
	kept.requireReadable()
}

// heldShards returns the bitmap of what a provider has synced of a slot of at most 8 MDUs.
func heldShards(n *network, address string, deal uint64, slot int) byte {
	response, err := http.Get(n.process(address).Endpoint + "/v1/deals/" + strconv.FormatUint(deal, 10) + "/slots/" + strconv.Itoa(slot))
	require.NoError(n.t, err)
	defer response.Body.Close()
	held, err := io.ReadAll(response.Body)
	require.NoError(n.t, err)
	require.Equal(n.t, http.StatusOK, response.StatusCode)
	return append(held, 0)[0]
}

func killInMidUpload(n *network, victim string, id uint64) *keptFile {
	t := n.t
	path, content := n.randomFile("large", 5*mdu.UserBytes)
	f := &keptFile{DealID: id, content: content, net: n}
	put := n.command("put", path)
	require.NoError(t, put.Start())
	n.waitFor("the deal exists", func() bool {
		_, err := n.chain.Nilstore().Deal(t.Context(), &types.QueryDealRequest{DealId: id})
		return err == nil
	})
	f.CID = f.deal().Cid
	slot := slices.IndexFunc(f.deal().Slots, func(s types.Slot) bool { return s.Provider == victim })
	var synced byte
	for began := time.Now(); synced == 0; time.Sleep(10 * time.Millisecond) {
		require.Less(t, time.Since(began), patience)
		synced = heldShards(n, victim, id, slot)
	}
	n.kill(victim)
	require.NoError(t, put.Wait(), "the upload succeeds with the other 11")
	require.False(t, f.deal().Slots[slot].Attested, "the slot was not yet whole")

	n.restart(victim, "--collect-rate", "32KiB", "--repair-delay", "0")
	require.Equal(t, synced, heldShards(n, victim, id, slot)&synced)
	f.awaitFullWithout()
	f.requireReadable()
	return f
}

// killInMidCollection needs the victim to collect slowly, and to have live shards beside the doomed.
func killInMidCollection(n *network, victim string, doomed *keptFile) {
	t, home := n.t, n.process(victim).Home
	dir := filepath.Join(home, "store")
	stats := func() pack.Stats {
		store, err := pack.Open(dir, pack.Options{ReadOnly: true})
		require.NoError(t, err)
		defer store.Close()
		stats, err := store.Stat()
		require.NoError(t, err)
		return stats
	}
	n.ok("tx", "nilstore", "cancel-deal", strconv.FormatUint(doomed.DealID, 10), "--yes")
	n.waitFor("a dense copy is being written", func() bool {
		copies, err := filepath.Glob(filepath.Join(dir, "*.pack"))
		require.NoError(t, err)
		now := stats()
		return now.LiveBytes < 3*mdu.ShardSize && len(copies) > now.DenseChunks
	})
	n.kill(victim)
	require.Greater(t, stats().DeadBytes, int64(mdu.ShardSize), "the collection had not finished")

	proofs := standingOf(n, victim).ProofsAccepted
	n.restart(victim)
	n.waitFor("the disk is given back", func() bool { return stats().DiskBytes < 3*mdu.ShardSize })
	n.at(home).ok("store", "check")
	n.waitFor("it proves again", func() bool { return standingOf(n, victim).ProofsAccepted > proofs+1 })
}

func healByJoining(n *network, victim string) {
	t := n.t
	n.kill(victim)
	f := keepFile(n, "degraded", 1000)
	n.at(n.process(victim).Home).ok("tx", "nilstore", "leave", "--yes")
	n.waitFor("the deal is degraded", func() bool { return f.deal().Status == types.DealDegraded })

	home, listen := filepath.Join(t.TempDir(), "new provider"), "127.0.0.1:"+strconv.Itoa(freePorts(t))
	require.Contains(t, n.at(home).fails("provider", "start"), "provider init")
	var first, second provider.Enrolment
	n.json(&first, "provider", "init", "--worker-home", home, "--listen", listen, "--endpoint", "http://"+listen+"/", "--capacity", "1 GiB", "--repair-delay", "0")
	n.json(&second, "provider", "init", "--worker-home", home)
	require.NotEmpty(t, first.Changes)
	require.Empty(t, second.Changes)
	require.NoDirExists(t, filepath.Join(home, "keyring-test"))

	log, err := os.Create(filepath.Join(t.TempDir(), "provider.log"))
	require.NoError(t, err)
	defer log.Close()
	n.Processes = append(n.Processes, devnet.Process{Name: "newcomer", Log: log.Name()})
	start := n.at(home).command("provider", "start")
	start.Stderr = log
	require.NoError(t, start.Start())
	f.awaitFullWithout(victim)
	require.Equal(t, types.DealActive, f.deal().Status)
	// The slot that the victim has attested stays its own until it proves again.
	n.restart(victim)
	n.waitFor("the newcomer holds both deals and has earned", func() bool {
		status := standingOf(n, first.Provider)
		return status.Holdings.Held.Slots == 2 && status.Earnings.IsPositive()
	})

	var status provider.Status
	n.at(home).json(&status, "provider", "status")
	require.Equal(t, provider.Tally{Slots: 2, Bytes: 3 * mdu.ShardSize}, status.Holdings.Held)
	require.Positive(t, status.NextDeadlineHeight)
	require.Equal(t, first.Worker, status.Worker.Key)
	require.Regexp(t, `Slots +2 held, 0 filling`, n.ok("provider", "status", first.Provider))

	require.NoError(t, start.Process.Signal(syscall.SIGTERM))
	require.NoError(t, start.Wait())
}
