//go:build long

package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// TestDealsSurviveStateSyncAndUpgrade has a node join from a snapshot, and then takes the chain
// through a vote to a binary of the next release.
func TestDealsSurviveStateSyncAndUpgrade(t *testing.T) {
	next := filepath.Join(t.TempDir(), "nilchaind")
	out, err := exec.Command("go", "build", "-tags", "pebbledb", "-ldflags", "-w -X github.com/cosmos/cosmos-sdk/version.Version=v9.1.0", "-o", next, "..").CombinedOutput()
	require.NoError(t, err, "%s", out)
	n := startDevnet(t, "--providers", "12", quickVote, "--param", "epoch_blocks=40")
	n.kill("validator-0")
	n.restart("validator-0", "--state-sync.snapshot-interval=50")
	f := keepFile(n, "file", 2<<20)
	f.awaitFullWithout()
	before := f.deal()
	n.joinByStateSync(f)

	height := n.voteForUpgrade("v9.1")
	n.switchTo(next, "validator-0")
	holder := before.Slots[0].Provider
	n.waitFor("a proof is accepted after the upgrade", func() bool {
		got, err := n.chain.Nilstore().Provider(t.Context(), &types.QueryProviderRequest{Address: holder})
		return err == nil && got.Provider.LastProofHeight > height
	})
	require.Contains(t, n.ok("query", "upgrade", "applied", "v9.1"), fmt.Sprint(height))
	after := f.deal()
	require.True(t, after.Escrow.LT(before.Escrow))
	after.Escrow = before.Escrow
	require.Equal(t, before, after)
	f.requireReadable()
	keepFile(n, "later", 1000).requireReadable()
}

func (n *network) joinByStateSync(f *keptFile) {
	t, source := n.t.(*testing.T), &soloNode{cli: n.at(n.process("validator-0").Home)}
	trusted := n.waitBlocks(1)
	n.waitBlocks(55)
	header, err := cometRPC(t, n.RPC).Header(t.Context(), &trusted)
	require.NoError(t, err)
	status, err := cometRPC(t, n.RPC).Status(t.Context())
	require.NoError(t, err)

	joiner := newSoloNode(t)
	joiner.copyConfig(source, "genesis.json")
	joiner.ok("config", "set", "chain-id", n.ChainID)
	joiner.edit("config.toml", `rpc_servers = ""`, fmt.Sprintf(`rpc_servers = "%s,%[1]s"`, n.RPC))
	joiner.edit("config.toml", `trust_height = 0`, fmt.Sprint("trust_height = ", trusted))
	joiner.edit("config.toml", `trust_hash = ""`, fmt.Sprintf(`trust_hash = "%s"`, header.Header.Hash()))
	joiner.edit("config.toml", `(?m)^enable = false`, "enable = true")
	joiner.edit("config.toml", `discovery_time = ".*"`, `discovery_time = "5s"`)
	peer := fmt.Sprintf("%s@%s", status.NodeInfo.ID(), strings.TrimPrefix(status.NodeInfo.ListenAddr, "tcp://"))
	// It has run two epochs' proofs by then, and agreed on their results.
	defer joiner.start(status.SyncInfo.LatestBlockHeight+80, "--p2p.persistent_peers", peer, "--p2p.pex=false")()
	require.Greater(t, syncInfo(t, "tcp://"+joiner.address(0)).EarliestBlockHeight, trusted)
	path := filepath.Join(t.TempDir(), "copy")
	joiner.ok("get", f.CID, path, "--allow-private-endpoints")
	n.requireFile(path, f.content)
}

func TestNodeStartsFromASnapshot(t *testing.T) {
	t.Parallel()
	source := newSoloValidator(t)
	source.edit("config.toml", `allow_duplicate_ip = false`, `allow_duplicate_ip = true`)
	source.start(3)()
	var height, format string
	_, err := fmt.Sscanf(regexp.MustCompile(`height \d+, format \d+`).FindString(source.ok("snapshots", "export")), "height %s format %s", &height, &format)
	require.NoError(t, err)
	height = strings.TrimSuffix(height, ",")
	archive := filepath.Join(t.TempDir(), "snapshot.tar.gz")
	source.ok("snapshots", "dump", height, format, "--output", archive)
	require.Contains(t, source.ok("snapshots", "list"), "height: "+height)
	peer := source.text("comet", "show-node-id") + "@" + source.address(1)

	snapshotHeight, err := strconv.ParseInt(height, 10, 64)
	require.NoError(t, err)
	defer source.start(snapshotHeight + 4)()
	trusted, err := source.rpc.Block(t.Context(), &snapshotHeight)
	require.NoError(t, err)

	for _, way := range []string{"from a file", "from a peer"} {
		n := newSoloNode(t)
		n.copyConfig(source, "genesis.json")
		n.edit("config.toml", `rpc_servers = ""`, fmt.Sprintf(`rpc_servers = "%s,%[1]s"`, source.address(0)))
		n.edit("config.toml", `trust_height = 0`, "trust_height = "+height)
		n.edit("config.toml", `trust_hash = ""`, fmt.Sprintf(`trust_hash = "%s"`, trusted.BlockID.Hash))
		if way == "from a file" {
			n.ok("snapshots", "load", archive)
			n.ok("snapshots", "restore", height, format)
			n.ok("comet", "bootstrap-state")
		} else {
			n.edit("config.toml", `(?m)^enable = false`, "enable = true")
			n.edit("config.toml", `discovery_time = ".*"`, `discovery_time = "5s"`)
		}
		stop := n.start(source.height()+1, "--p2p.persistent_peers", peer)
		status, err := n.rpc.Status(t.Context())
		require.NoError(t, err)
		require.Equal(t, snapshotHeight+1, status.SyncInfo.EarliestBlockHeight, way)
		require.Contains(t, n.ok("query", "staking", "pool"), `bonded_tokens: "1000000000"`, way)
		stop()
	}
}
