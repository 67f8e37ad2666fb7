//go:build long

package e2e

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// runScript runs a test in js/. The script finds the facts in $FACTS.
func (c cli) runScript(name string, facts map[string]any) {
	c.t.Helper()
	encoded, err := json.Marshal(facts)
	require.NoError(c.t, err)
	cmd := exec.CommandContext(c.t.Context(), "node", "--test", "--test-force-exit", "--test-reporter=spec", filepath.Join("js", name))
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "FACTS="+string(encoded)), c.t.Output(), c.t.Output()
	require.NoError(c.t, cmd.Run())
}

// secretKey is the devnet's key in hex.
func (n *network) secretKey() string {
	n.t.Helper()
	key := n.runWithInput(strings.NewReader("y\n"), "keys", "export", "devnet", "--unarmored-hex", "--unsafe")
	require.Zero(n.t, key.code, key.stderr)
	return strings.TrimSpace(key.stdout)
}

func TestCosmJS(t *testing.T) {
	n := startDevnet(t, "--providers", "12", "--param", "epoch_blocks=1000")
	f := keepFile(n, "file", 1000)
	before := f.deal()
	sdkDir, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/cosmos/cosmos-sdk").Output()
	require.NoError(t, err)
	n.runScript("cosmjs.test.mjs", map[string]any{"devnet": n.Manifest, "key": n.secretKey(), "deal": f, "sdk": strings.TrimSpace(string(sdkDir))})
	require.Equal(t, before.EndEpoch+5+7, f.deal().EndEpoch)
}

func TestStandardProofs(t *testing.T) {
	newCLI(t).runScript("data-segment.test.mjs", map[string]any{"binary": binary, "folder": t.TempDir()})
}

// Both devnets prune as they go, and make their blocks by the chain's own rules.
func TestRelayer(t *testing.T) {
	var ends []map[string]string
	var networks []*network
	for range 2 {
		n := startDevnet(t, "--providers=2")
		networks, ends = append(networks, n), append(ends, map[string]string{"rpc": n.RPC, "key": n.secretKey(), "home": n.home})
	}
	newCLI(t).runScript("relayer.test.mjs", map[string]any{"binary": binary, "ends": ends})

	n := networks[1]
	require.Contains(t, n.ok("query", "ibc", "channel", "channels"), "STATE_OPEN")
	require.Contains(t, n.ok("query", "ibc", "client", "status", "07-tendermint-0"), "Active")
	require.Contains(t, n.ok("query", "ibc-transfer", "denoms"), "base: unil")
	require.Contains(t, string(n.fetch("GET", n.REST+"/ibc/apps/transfer/v1/denoms", nil).body), "channel-0")
	n.stop()
	require.Contains(t, n.at(n.process("validator-0").Home).ok("export"), `"07-tendermint-0"`)
}
