//go:build long && linux

package e2e

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
)

const hostsChainID = "nilchain-1"

// hostNetwork is a network of several machines, set up as docs/operate/network.md says.
type hostNetwork struct {
	// network runs a user's commands on the front host, and asks the first validator.
	*network
	validators, providers []*host
	// front has the aggregator and the gateway.
	front *host
}

// startHosts makes a chain whose genesis has those edits, as patterns and their replacements. Its hosts run
// that program, or this build if it is empty.
func startHosts(t *testing.T, program string, providers int, genesisEdits ...string) *hostNetwork {
	n := &hostNetwork{front: newHost(t, "front", 2)}
	for i := range 4 {
		n.validators = append(n.validators, newHost(t, fmt.Sprint("validator", i), 10+i))
	}
	for i := range providers {
		n.providers = append(n.providers, newHost(t, fmt.Sprint("provider", i), 100+i))
	}
	for _, h := range n.hosts() {
		h.program = program
	}
	n.network = &network{cli: n.front.cli, devnetRun: &devnetRun{}}
	n.RPC, n.Gateway, n.GatewayToken = n.validators[0].url("node"), n.front.url("gateway"), rand.Text()
	n.ChainID = hostsChainID
	n.startChain(genesisEdits)
	var err error
	n.chain, err = chain.Dial(t.Context(), n.RPC)
	require.NoError(t, err)
	t.Cleanup(func() { n.chain.Close() })

	for _, v := range n.validators {
		v.ok("archiver", "init", "--from", "operator", "--worker-home", v.disk+"/archiver", "--allow-private-endpoints", "--listen", "0.0.0.0:26681")
		v.ok("da", "init", "--from", "operator", "--worker-home", v.disk+"/da", "--allow-private-endpoints", "--listen", "0.0.0.0:26690", "--endpoint", v.url("da"))
		v.start("archiver")
		v.start("da")
	}
	return n
}

func (n *hostNetwork) hosts() []*host {
	return slices.Concat([]*host{n.front}, n.providers, n.validators)
}

func (h *host) newOperator(node string) string {
	h.ok("config", "set", "keyring-backend", "test")
	h.ok("config", "set", "node", node)
	h.ok("config", "set", "gas-prices", "0.001unil")
	h.ok("config", "set", "chain-id", hostsChainID)
	h.ok("config", "set", "keyring-default-keyname", "operator")
	var key struct{ Address string }
	h.json(&key, "keys", "add", "operator")
	h.operator = key.Address
	return h.operator
}

func (n *hostNetwork) startChain(genesisEdits []string) {
	first := &soloNode{cli: n.validators[0].cli}
	var peers []string
	for _, v := range n.validators {
		v.ok("init", v.name, "--chain-id", hostsChainID)
		first.ok("genesis", "add-genesis-account", v.newOperator("tcp://127.0.0.1:26657"), "1000000000000unil")
		peers = append(peers, strings.TrimSpace(v.ok("comet", "show-node-id"))+"@"+v.ip+":26656")
	}
	// Operators of providers trust different nodes.
	for i, h := range append([]*host{n.front}, n.providers...) {
		first.ok("genesis", "add-genesis-account", h.newOperator(n.validators[i%4].url("node")), "1000000000000unil")
	}
	for edit := range slices.Chunk(genesisEdits, 2) {
		first.edit("genesis.json", edit[0], edit[1])
	}
	for _, v := range n.validators {
		(&soloNode{cli: v.cli}).copyConfig(first, "genesis.json")
		v.ok("genesis", "gentx", "operator", "1000000000unil", "--ip", v.ip)
		shell(n.t, v.home, `[ "$PWD" = "$1" ] || cp config/gentx/* "$1/config/gentx/"`, first.home)
	}
	first.ok("genesis", "collect-gentxs")
	first.ok("genesis", "validate")
	for i, v := range n.validators {
		(&soloNode{cli: v.cli}).copyConfig(first, "genesis.json")
		v.start("node", "NILCHAIN_P2P_LADDR=tcp://0.0.0.0:26656", "NILCHAIN_RPC_LADDR=tcp://0.0.0.0:26657", "NILCHAIN_MINIMUM_GAS_PRICES=0.001unil",
			// A proposer that is down costs each fourth block this long.
			"NILCHAIN_CONSENSUS_TIMEOUT_PROPOSE=1s",
			"NILCHAIN_P2P_ADDR_BOOK_STRICT=false", "NILCHAIN_P2P_PERSISTENT_PEERS="+strings.Join(slices.Delete(slices.Clone(peers), i, i+1), ","))
	}
	for _, v := range n.validators {
		n.waitFor(v.name+" has blocks", func() bool { return syncInfo(n.t, v.url("node")).LatestBlockHeight > 1 })
	}
}

func (h *host) initProvider(scheme string, flags ...string) outcome {
	return h.run(append([]string{
		"provider", "init", "--from", "operator", "--worker-home", h.disk + "/provider", "--capacity", "1GiB", "--moniker", h.name,
		"--listen", "0.0.0.0:26680", "--endpoint", scheme + "://" + h.ip + ":26680", "--allow-private-endpoints",
	}, flags...)...)
}

// startProviders registers them all at once, under that scheme and with any further flags.
func (n *hostNetwork) startProviders(scheme string, flags ...string) {
	outcomes := make([]outcome, len(n.providers))
	var all sync.WaitGroup
	for i, p := range n.providers {
		all.Go(func() { outcomes[i] = p.initProvider(scheme, flags...) })
	}
	all.Wait()
	for i, p := range n.providers {
		require.Zero(n.t, outcomes[i].code, outcomes[i].stderr)
		p.start("provider")
	}
}

func (n *hostNetwork) startFront() {
	h := n.front
	h.ok("config", "set", "allow-private-endpoints", "true")
	common := []string{"init", "--node", n.RPC, "--allow-private-endpoints"}
	var payers [2]struct{ Worker string }
	h.at(h.disk+"/aggregator").json(&payers[0], slices.Concat([]string{"aggregator"}, common, []string{"--listen", "0.0.0.0:26691", "--seal-age", "3s"})...)
	token, err := os.ReadFile(h.disk + "/aggregator/aggregator.token")
	require.NoError(n.t, err)
	h.at(h.disk+"/gateway").json(&payers[1], slices.Concat([]string{"gateway"}, common, []string{
		"--listen", "0.0.0.0:26670", "--token", n.GatewayToken, "--aggregator", "http://127.0.0.1:26691", "--aggregator-token", string(token),
	})...)
	h.ok("tx", "bank", "multi-send", "operator", payers[0].Worker, payers[1].Worker, "10000000000unil", "--yes")
	n.waitBlocks(3)
	for _, role := range []string{"aggregator", "gateway"} {
		h.start(role)
		n.waitFor("the "+role+" is healthy", func() bool { return n.healthy(h.url(role)) })
	}
}

// quickGenesis shortens epochs and segments.
var quickGenesis = []string{
	`"max_term_epochs": "\d+"`, `"max_term_epochs": "1000000"`,
	`"epoch_blocks": "\d+"`, `"epoch_blocks": "20"`, `"archive_depth": "\d+"`, `"archive_depth": "10"`,
	`"segment_records": "?\d+"?`, `"segment_records": 4`, `"segment_max_blocks": "\d+"`, `"segment_max_blocks": "40"`,
}

// trustedCertificate returns the flags for a certificate of all providers, which every later process trusts.
func (n *hostNetwork) trustedCertificate() []string {
	var addresses []string
	for _, p := range n.providers {
		addresses = append(addresses, p.ip)
	}
	flags, _ := writeCertificate(n.t, "/run", addresses...)
	return flags
}

func TestNetworkOfHosts(t *testing.T) {
	if !isolate(t) {
		return
	}
	t.Setenv("SSL_CERT_FILE", "/run/chain.pem")
	n := startHosts(t, "", 12, quickGenesis...)
	n.startProviders("https", n.trustedCertificate()...)
	n.startFront()

	f := keepFile(n.network, "file", 3<<20)
	f.awaitFullWithout()
	_, small := n.randomFile("small", 1000)
	n.fetch("GET", n.Gateway+n.upload(n.Gateway+"/piece", n.GatewayToken, small).header.Get("Location"), nil).requireBody(http.StatusOK, small)
	path, payload := n.randomFile("payload", 1<<20)
	require.True(t, string(payload) == n.ok("da", "get", n.ok("da", "submit", path), "-"))
	n.waitFor("a proof is accepted", func() bool { return standingOf(n.network, f.deal().Slots[0].Provider).ProofsAccepted > 0 })
	n.waitFor("history is secured", func() bool { return n.history().Secured > 0 })
	n.ok("history", "get", "1")

	// Every service stops as systemd would stop it, and the network comes back whole.
	hosts := n.hosts()
	for _, h := range hosts {
		for role := range h.services {
			require.Zero(t, h.stop(role, syscall.SIGTERM), "%s on %s", role, h.name)
		}
	}
	for _, h := range hosts {
		for role := range h.services {
			h.start(role)
		}
	}
	n.waitFor("the gateway serves the file", func() bool {
		got, err := n.tryFetch("GET", n.Gateway+"/piece/"+f.CID, nil)
		return err == nil && bytes.Equal(f.content, got.body)
	})
	n.waitBlocks(2)
}

func TestNetworkUnitsAreValid(t *testing.T) {
	if _, err := exec.LookPath("systemd-analyze"); err != nil {
		t.Skip("systemd is not installed")
	}
	complaints := shell(t, t.TempDir(), `for unit in "$1"/*; do sed "s,/usr/local/bin/nilchaind,$2," "$unit" >"${unit##*/}"; done
		systemd-analyze verify ./nilchaind.service ./nilstore@provider.service ./nilstore-alt-da.service`, shell(t, unitsDir, "pwd"), binary)
	require.Empty(t, complaints)
}
