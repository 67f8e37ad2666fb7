//go:build long

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// noHistory keeps segments from taking providers' time, and from making dead ones suspect.
const noHistory = "--param=archive_depth=1000000"

func holdersOf(deal *types.Deal) (addresses []string) {
	for _, slot := range deal.Slots {
		addresses = append(addresses, slot.Provider)
	}
	return addresses
}

func TestWideDeals(t *testing.T) {
	n := startDevnet(t, "--providers=24", noHistory, "--param=epoch_blocks=200")
	require.Contains(t, n.fails("put", "-", "--slots", "33"), "from 12 to 32")

	t.Log("a deal of 12 widens to 16 with nothing from its owner but the message")
	narrow := keepFile(n, "narrow", mdu.UserBytes+1000)
	narrow.awaitFullWithout()
	n.ok("tx", "nilstore", "resize-deal", strconv.FormatUint(narrow.DealID, 10), "16", "--yes")
	n.waitFor("it is wider", func() bool { return len(narrow.deal().Slots) == 16 })
	narrow.awaitFullWithout()
	require.Contains(t, n.ok("status", narrow.CID), "16/16 slots attested")
	require.Contains(t, n.ok("audit", narrow.CID), "16 of 16 slots are served")

	t.Log("the gateway takes a width, and the aggregator has one")
	n.upload(n.Gateway+"/piece?slots=11", n.GatewayToken, []byte("small")).requireRefusal(http.StatusBadRequest, "from 12 to 32")
	var stored dealview.Put
	n.upload(n.Gateway+"/piece?slots=14", n.GatewayToken, []byte("small")).decode(http.StatusOK, &stored)
	require.Equal(t, 14, stored.Width)
	note, _ := n.randomFile("note", 100)
	packer := n.withRole("aggregator")[0]
	require.Contains(t, n.fails("put", note, "--aggregator", packer.Endpoint, "--slots", "13"), "its deals have 12 slots")
	n.kill(packer.Name)
	n.restart(packer.Name, "--slots=13")
	n.json(&stored, "put", note, "--aggregator", packer.Endpoint, "--slots", "13")
	require.Equal(t, 13, stored.Width)
	n.waitFor("the packed file is audited in its aggregate", func() bool { return n.run("audit", stored.CID).code == 0 })

	t.Log("a file of 24 slots comes back from its last 8")
	path, content := n.randomFile("wide", mdu.UserBytes+1000)
	wide := &keptFile{content: content, net: n}
	put := n.run("put", path, "--slots", "24", "--output", "json")
	require.Contains(t, put.stderr, "survives the loss of any 16 providers")
	require.NoError(t, json.Unmarshal([]byte(put.stdout), wide))
	wide.awaitFullWithout()
	holders := holdersOf(wide.deal())
	n.waitFor("the last slot is proved", func() bool { return standingOf(n, holders[23]).ProofsAccepted > 0 })
	for _, address := range holders[:16] {
		n.kill(address)
	}
	wide.requireReadable()
	require.Contains(t, n.fails("audit", wide.CID), "16 slots failed, though enough")
	n.kill(holders[20])
	require.Contains(t, n.fails("get", wide.CID, "-"), "takes 8 of 24")
}

func TestUploadsSucceedAmongDeadProviders(t *testing.T) {
	n := startDevnet(t, "--providers=22", noHistory)
	var dead []string
	for _, p := range n.withRole("provider")[:9] {
		dead = append(dead, p.Address)
		n.kill(p.Name)
	}
	absent := func() bool {
		return !slices.ContainsFunc(dead, func(address string) bool { return !standingOf(n, address).Absent })
	}
	for i := 0; i < 5 || !absent(); i++ {
		require.Less(t, i, 40, "the dead stay in the pool")
		began := time.Now()
		f := keepFile(n, strconv.Itoa(i), 100_000)
		t.Logf("upload %d took %s, with %d slots attested", i, time.Since(began).Round(100*time.Millisecond), f.deal().Attested())
		f.awaitFullWithout(dead...)
		f.requireReadable()
	}
	n.restart(dead[0])
	n.waitFor("the one that is back rejoins the pool", func() bool { return !standingOf(n, dead[0]).Absent })
}

func TestDroppedDealIsLostToADemand(t *testing.T) {
	// Proofs that happen to sample the small deal are not what is to catch the cheat.
	n := startDevnet(t, "--providers=13", noHistory, "--param=miss_window_epochs=256", "--param=max_misses=255", "--param=demand_blocks=30")
	spare := n.withRole("provider")[12].Address
	var files []*keptFile
	for i, size := range []int{1000, 4 * mdu.UserBytes, 2000, 3000, 4000} {
		path, content := n.randomFile(strconv.Itoa(i), size)
		f := &keptFile{content: content, net: n}
		n.json(f, "put", path, "--avoid", spare)
		f.awaitFullWithout(spare)
		files = append(files, f)
	}
	small := keepFile(n, "small", 5000)
	small.awaitFullWithout()
	slot := slices.IndexFunc(holdersOf(small.deal()), func(address string) bool { return address != spare })
	cheat := holdersOf(small.deal())[slot]
	bond := standingOf(n, cheat).Bond

	n.kill(cheat)
	dropDeal(t, filepath.Join(n.process(cheat).Home, "store"), small.DealID)
	// It cannot get the data back from its peers either.
	n.restart(cheat, "--allow-private-endpoints=false")
	for _, f := range files {
		n.ok("audit", f.CID, "--samples", "2")
	}
	require.Contains(t, n.fails("audit", small.CID), "1 slot failed")
	demanded := n.run("audit", small.CID, "--demand")
	require.Regexp(t, fmt.Sprintf(`%d +%s +FAILED`, slot, cheat), demanded.stdout)
	require.Contains(t, demanded.stderr, "Demanded a blob")
	require.Regexp(t, "already have a demand|has lapsed", n.run("audit", small.CID, "--demand").stderr)

	// An honest provider answers, and keeps its slot.
	n.ok("tx", "nilstore", "demand-blob", strconv.FormatUint(files[1].DealID, 10), "9", "3", "7", "--yes")
	honest := n.process(files[1].deal().Slots[9].Provider).Endpoint
	n.waitFor("it is answered", func() bool { return n.metric(honest, "nilstore_provider_demands_answered_total") == 1 })

	small.awaitFullWithout(cheat)
	n.ok("audit", small.CID)
	require.True(t, standingOf(n, cheat).Bond.LT(bond))
	for _, f := range files {
		require.Equal(t, types.DealActive, f.deal().Status)
		require.Contains(t, holdersOf(f.deal()), cheat)
	}
}

// dropDeal deletes a deal's shards from the store of a provider that is not running.
func dropDeal(t *testing.T, dir string, deal uint64) {
	store, err := pack.Open(dir, pack.Options{})
	require.NoError(t, err)
	keys, err := store.Keys([]byte("shard/"), nil, 0)
	require.NoError(t, err)
	var batch pack.Batch
	dropped := 0
	for _, key := range keys {
		if id, _ := strconv.ParseUint(strings.Split(string(key), "/")[1], 10, 64); id == deal {
			batch.Delete(key)
			dropped++
		}
	}
	require.NoError(t, store.Commit(&batch))
	require.NoError(t, store.Close())
	require.Equal(t, 1, dropped)
}
