//go:build long

package e2e

import (
	"encoding/json"
	"fmt"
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

func TestStatusPage(t *testing.T) {
	const hostile = `<img src=x onerror="window.hit=1">'</script>`
	n := startDevnet(t, "--block-time", "300ms", "--param", "fill_blocks=300", "--param", "max_misses=2", "--param", "segment_max_blocks=40")
	f, dir := keepFile(n, "film", 9<<20), t.TempDir()
	for _, size := range []int{700_000, 2_400_000, 41_000} {
		keepFile(n, fmt.Sprint("other", size), size)
	}
	f.awaitFullWithout()
	victim, named := f.deal().Slots[2].Provider, f.deal().Slots[5].Provider
	n.at(n.process(named).Home).ok("provider", "init", "--moniker", hostile)
	n.waitFor("the name has changed", func() bool { return standingOf(n, named).Moniker == hostile })

	for name, text := range map[string]string{
		"page.html":                              `<title>stored</title><script>document.title = "ran"</script><img src=x onerror="document.title = 'ran'">`,
		"image.svg":                              `<svg xmlns="http://www.w3.org/2000/svg" onload="document.title = 'ran'"><title>stored</title></svg>`,
		`<img src=x onerror="window.hit=1">.txt`: "hostile name",
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	payload, _ := n.randomFile("payload", 600_000)
	shots, err := filepath.Abs(filepath.Join("..", "..", "..", "build", "screenshots"))
	require.NoError(t, err)
	n.runScript("status-page.test.mjs", map[string]any{
		"devnet": n.Manifest, "deal": f, "owner": f.deal().Owner, "victim": n.process(victim), "named": named, "hostile": hostile, "screenshots": shots,
		"folder": strings.TrimSpace(n.ok("put", dir)), "root": strings.TrimSpace(n.ok("da", "submit", payload)),
	})
}
