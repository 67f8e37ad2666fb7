//go:build long

package e2e

import (
	"net/http"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// missLimit is the miss that makes a provider suspect on these devnets.
const missLimit = 3

// startOutageDevnet has short epochs, and no history: others would rightly refill the pieces of a
// provider that is away, at its expense.
func startOutageDevnet(t *testing.T, flags ...string) *network {
	return startDevnet(t, append(flags, "--param=epoch_blocks=14", "--param=max_misses="+strconv.Itoa(missLimit-1), "--param=archive_depth=1000000")...)
}

func (f *keptFile) holders() (addresses []string) {
	for _, slot := range f.deal().Slots {
		addresses = append(addresses, slot.Provider)
	}
	return addresses
}

func (f *keptFile) awaitWord(word string) {
	f.net.t.Helper()
	f.net.waitFor("the deal is "+word, func() bool { return f.deal().Word() == word })
}

func TestOutagesLoseNothing(t *testing.T) {
	t.Parallel()
	n := startOutageDevnet(t)
	f := keepFile(n, "file", mdu.UserBytes+1000)
	f.awaitFullWithout()
	holders := f.holders()
	bond := standingOf(n, holders[0]).Bond
	var everyone []string
	for _, p := range n.withRole("provider") {
		everyone = append(everyone, p.Address)
	}

	for _, away := range [][]string{holders[:5], everyone} {
		missed := standingOf(n, holders[0]).ProofsMissed
		for _, address := range away {
			n.kill(address)
		}
		n.waitFor("they have missed three times the limit", func() bool { return standingOf(n, holders[0]).ProofsMissed >= missed+3*missLimit })
		n.requireShownAsStalled(f, min(len(away), mdu.Slots))
		for _, address := range away {
			n.restart(address)
		}
		f.awaitWord("active")
		require.Equal(t, holders, f.holders())
		f.requireReadable()
	}
	// A successor that slipped in would have taken its slot by now.
	n.waitBlocks(3 * 14)
	for _, address := range everyone {
		n.waitFor("it is active", func() bool { return standingOf(n, address).Status == "active" })
		require.Equal(t, bond, standingOf(n, address).Bond)
	}
	require.Equal(t, holders, f.holders())
	keepFile(n, "afterwards", 1000).requireReadable()
}

func (n *network) requireShownAsStalled(f *keptFile, suspects int) {
	t := n.t
	require.Regexp(t, `stalled +12/12 \(`+strconv.Itoa(suspects)+` suspect\)`, n.ok("ls"))
	require.Regexp(t, `(?s)stalled since epoch \d+.*\n0 +nil1\w+ +suspect`, n.ok("status", f.CID))
	var page struct {
		Repairs struct {
			StalledDeals int `json:"stalled_deals"`
		}
		Deals []dealview.Detail
	}
	n.fetch("GET", n.Gateway+"/api/overview", nil).decode(http.StatusOK, &page)
	require.Equal(t, []int{1, suspects}, []int{page.Repairs.StalledDeals, page.Deals[0].Suspect})
	n.waitFor("the metrics show it", func() bool {
		return n.metric(n.Gateway, "nilstore_network_stalled_deals") == 1 && n.metric(n.Gateway, "nilstore_network_suspect_slots") == float64(suspects)
	})
}

func TestDealIsLostOnlyWhenItsHoldersNeverReturn(t *testing.T) {
	t.Parallel()
	const lostAfter = 8
	n := startOutageDevnet(t, "--providers=12", "--param=lost_after_epochs="+strconv.Itoa(lostAfter))
	f := keepFile(n, "file", mdu.UserBytes)
	f.awaitFullWithout()
	gone, owner := f.holders()[:5], f.deal().Owner
	bond := standingOf(n, gone[0]).Bond
	balance := func() math.Int {
		amount, err := n.chain.Balance(t.Context(), owner)
		require.NoError(t, err)
		return amount
	}

	// At first they only fail to prove, for a gas price that their keys cannot pay.
	for _, address := range gone {
		n.kill(address)
		n.restart(address, "--gas-prices=1000000000unil")
	}
	f.awaitWord("stalled")
	f.requireReadable()
	require.Contains(t, string(n.fetch("GET", n.process(gone[0]).Endpoint+"/healthz", nil).body), "money for fees")
	for _, address := range gone {
		n.kill(address)
	}

	path, _ := n.randomFile("file", mdu.UserBytes)
	require.Contains(t, n.fails("put", path), "is stalled with 7 of the 8 slots")
	stalled, before := f.deal(), balance()
	f.awaitWord("lost")
	require.Greater(t, standingOf(n, gone[0]).Epoch, stalled.StalledEpoch+lostAfter)
	slash := types.DefaultParams().Slash(1)
	for _, address := range gone {
		require.Equal(t, bond.Sub(slash), standingOf(n, address).Bond)
	}
	n.waitFor("the escrow is empty", func() bool { return f.deal().Escrow.IsZero() })
	// The seven others were paid while it was stalled.
	owed := stalled.Escrow.Add(stalled.Deposit).Add(slash.MulRaw(5).QuoRaw(2))
	require.InDelta(t, owed.Int64(), balance().Sub(before).Int64(), float64(7*(lostAfter+4)*stalled.SlotRate.Int64()))
	require.Equal(t, types.DealLost, f.deal().Status)
	require.Contains(t, n.fails("get", f.CID, "-"), "is lost")
}
