package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

const soloChainID = "solo-1"

// soloNode is a node set up by hand, as docs/operate/node.md says.
type soloNode struct {
	cli
	// The ports from base on are those of RPC, peers, gRPC and REST.
	base int
	rpc  *rpchttp.HTTP
}

func newSoloNode(t *testing.T) *soloNode {
	t.Helper()
	n := &soloNode{cli: newCLI(t), base: freePorts(t)}
	n.ok("config", "set", "keyring-backend", "test")
	n.ok("config", "set", "node", n.address(0))
	n.ok("init", "solo", "--chain-id", soloChainID)
	n.edit("config.toml", `timeout_commit = ".*"`, `timeout_commit = "200ms"`)
	var err error
	n.rpc, err = rpchttp.New("tcp://"+n.address(0), "/websocket")
	require.NoError(t, err)
	return n
}

// newSoloValidator is the only validator of a new chain; its key is "operator".
func newSoloValidator(t *testing.T) *soloNode {
	t.Helper()
	n := newSoloNode(t)
	n.ok("keys", "add", "operator")
	n.ok("config", "set", "keyring-default-keyname", "operator")
	n.ok("genesis", "add-genesis-account", "operator", "1000000000000unil")
	n.ok("genesis", "gentx", "operator", "1000000000unil", "--ip", "127.0.0.1")
	n.ok("genesis", "collect-gentxs")
	return n
}

func (n *soloNode) address(service int) string { return "127.0.0.1:" + strconv.Itoa(n.base+service) }
func (n *soloNode) config(name string) string  { return filepath.Join(n.home, "config", name) }

func (n *soloNode) edit(name, pattern, replacement string) {
	n.t.Helper()
	text, err := os.ReadFile(n.config(name))
	require.NoError(n.t, err)
	require.Regexp(n.t, pattern, string(text))
	require.NoError(n.t, os.WriteFile(n.config(name), regexp.MustCompile(pattern).ReplaceAll(text, []byte(replacement)), 0o600))
}

func (n *soloNode) copyConfig(from *soloNode, name string) {
	n.t.Helper()
	text, err := os.ReadFile(from.config(name))
	require.NoError(n.t, err)
	require.NoError(n.t, os.WriteFile(n.config(name), text, 0o600))
}

// start runs the node until it has a height, and returns what stops it.
func (n *soloNode) start(height int64, flags ...string) (stop func()) {
	n.t.Helper()
	logPath := filepath.Join(n.t.TempDir(), "node.log")
	log, err := os.Create(logPath)
	require.NoError(n.t, err)
	defer log.Close()
	cmd := nilchaind(n.t.Context(), slices.Concat([]string{
		"start", "--home", n.home, "--rpc.laddr", "tcp://" + n.address(0), "--p2p.laddr", "tcp://" + n.address(1),
		"--grpc.address", n.address(2), "--api.address", "tcp://" + n.address(3),
	}, flags)...)
	cmd.Stderr = log
	require.NoError(n.t, cmd.Start())
	ended := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(ended)
	}()
	n.t.Cleanup(func() {
		if <-ended; n.t.Failed() {
			n.t.Log(logTail(logPath))
		}
	})
	n.waitFor(fmt.Sprint("the node is at height ", height), func() bool {
		require.True(n.t, alive(cmd.Process.Pid), "the node has ended")
		// REST starts last.
		return n.height() >= height && n.rest("/cosmos/base/node/v1beta1/config") != ""
	})
	return func() {
		require.NoError(n.t, cmd.Process.Signal(syscall.SIGTERM))
		<-ended
		require.Zero(n.t, cmd.ProcessState.ExitCode())
	}
}

// height is that of the committed state, or zero while the node does not answer.
func (n *soloNode) height() int64 {
	info, err := n.rpc.ABCIInfo(n.t.Context())
	if err != nil {
		return 0
	}
	return info.Response.LastBlockHeight
}

// rest returns the body of an answer, or nothing unless it is a success.
func (n *soloNode) rest(path string) string {
	res, err := http.Get("http://" + n.address(3) + path)
	if err != nil {
		return ""
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil || res.StatusCode != http.StatusOK {
		return ""
	}
	return string(body)
}

// tx sends a transaction that must succeed in its block, and returns its hash.
func (n *soloNode) tx(args ...string) string {
	n.t.Helper()
	var sent struct{ TxHash string }
	n.json(&sent, slices.Concat([]string{"tx"}, args, []string{"--yes"})...)
	var answer string
	n.waitFor("the transaction is in a block", func() bool {
		answer = n.rest("/cosmos/tx/v1beta1/txs/" + sent.TxHash)
		return answer != ""
	})
	require.Contains(n.t, answer, `"code":0`, args)
	return sent.TxHash
}

func (n *soloNode) text(args ...string) string {
	n.t.Helper()
	return strings.TrimSpace(n.ok(args...))
}

func (n *soloNode) tempFile(content string) string {
	n.t.Helper()
	path := filepath.Join(n.t.TempDir(), "file.json")
	require.NoError(n.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestNodeGovernanceAndOfflineSigning(t *testing.T) {
	t.Parallel()
	n := newSoloValidator(t)
	n.edit("genesis.json", `"voting_period": "172800s"`, `"voting_period": "5s"`)
	n.edit("genesis.json", `"expedited_voting_period": "86400s"`, `"expedited_voting_period": "1s"`)
	defer n.start(2, "--minimum-gas-prices", "0.001unil")()

	require.Contains(t, n.fails("tx", "nilstore", "cancel-deal", "7", "--yes"), "no such deal")
	require.Contains(t, n.fails("tx", "distribution", "fund-community-pool", "1unil", "--yes", "--node", n.address(0)), "insufficient fee")
	n.ok("config", "set", "gas-prices", "0.001unil")
	require.Contains(t, n.run("tx", "distribution", "fund-community-pool", "1unil", "--dry-run").stderr, "gas estimate")

	// The proposal and the vote go in one transaction, so that the vote is in
	// time however slow the machine.
	params := strings.Replace(n.ok("query", "nilstore", "params", "--output", "json"), `"max_misses":"6"`, `"max_misses":"7"`, 1)
	type unsignedTx struct {
		Body struct {
			Messages []json.RawMessage `json:"messages"`
		} `json:"body"`
		AuthInfo json.RawMessage `json:"auth_info"`
	}
	var proposal, vote unsignedTx
	n.json(&proposal, "tx", "nilstore", "update-params-proposal", params,
		"--title", "t", "--summary", "s", "--deposit", "10000000unil", "--gas", "1000000", "--generate-only")
	n.json(&vote, "tx", "gov", "vote", "1", "yes", "--generate-only")
	proposal.Body.Messages = append(proposal.Body.Messages, vote.Body.Messages...)
	unsigned, err := json.Marshal(proposal)
	require.NoError(t, err)

	require.NotContains(t, n.rest("/nilchain/nilstore/v1/params"), `"max_misses":"7"`)
	n.tx("broadcast", n.tempFile(n.ok("tx", "sign", n.tempFile(string(unsigned)), "--from", "operator", "--sign-mode", "amino-json")))
	n.waitFor("the proposal takes effect", func() bool {
		return strings.Contains(n.rest("/nilchain/nilstore/v1/params"), `"max_misses":"7"`)
	})
	require.Contains(t, n.ok("query", "gov", "proposals", "--proposal-status", "passed"), "MsgUpdateParams")
	require.Contains(t, n.ok("query", "nilstore", "params", "--grpc-addr", n.address(2), "--grpc-insecure", "--height", "1"), `max_misses: "6"`)
}

func TestNodePunishesDoubleSigningAndGoesOn(t *testing.T) {
	t.Parallel()
	n := newSoloValidator(t)
	defer n.start(4)()

	height := int64(2)
	block, err := n.rpc.Block(t.Context(), &height)
	require.NoError(t, err)
	validators, err := n.rpc.Validators(t.Context(), &height, nil, nil)
	require.NoError(t, err)
	key := privval.LoadFilePVEmptyState(n.config("priv_validator_key.json"), "").Key
	vote := func(id cmttypes.BlockID) *cmttypes.Vote {
		v := &cmttypes.Vote{Type: cmtproto.PrecommitType, Height: height, BlockID: id, Timestamp: block.Block.Time, ValidatorAddress: key.Address}
		v.Signature, err = key.PrivKey.Sign(cmttypes.VoteSignBytes(soloChainID, v.ToProto()))
		require.NoError(t, err)
		return v
	}
	evidence, err := cmttypes.NewDuplicateVoteEvidence(vote(block.BlockID), vote(cmttypes.BlockID{}),
		block.Block.Time, cmttypes.NewValidatorSet(validators.Validators))
	require.NoError(t, err)
	_, err = n.rpc.BroadcastEvidence(t.Context(), evidence)
	require.NoError(t, err)

	n.waitFor("the validator is tombstoned", func() bool {
		return strings.Contains(n.rest("/cosmos/slashing/v1beta1/signing_infos"), `"tombstoned":true`)
	})
	require.Contains(t, n.ok("query", "staking", "validator", "operator"), `tokens: "950000000"`)
	later := n.height() + 3
	n.waitFor("the chain goes on", func() bool { return n.height() >= later })
}

func TestNodeMaintenanceAndExport(t *testing.T) {
	t.Parallel()
	n := newSoloValidator(t)
	stop := n.start(5)
	n.tx("nilstore", "register-provider", "https://a.example", "1GiB", "1000000000unil")
	height := n.height()
	stop()
	require.Contains(t, n.fails("query", "nilstore", "params"), "cannot reach the node")

	require.Contains(t, n.ok("rollback"), "Rolled back")
	stop = n.start(height + 3)
	stop()
	require.Contains(t, n.ok("export", "--height", "2"), `"initial_height":3`)
	n.ok("prune", "everything")
	require.Contains(t, n.fails("export", "--height", "2"), "version")
	n.start(height + 5)()

	for _, flags := range [][]string{{"export"}, {"export", "--for-zero-height"}} {
		next := newSoloNode(t)
		next.copyConfig(n, "priv_validator_key.json")
		require.NoError(t, os.WriteFile(next.config("genesis.json"), []byte(n.ok(flags...)), 0o600))
		next.ok("genesis", "validate")
		stop = next.start(2)
		next.waitFor("the provider is on the new chain", func() bool {
			return strings.Contains(next.rest("/nilchain/nilstore/v1/providers"), "https://a.example")
		})
		status, err := next.rpc.Status(t.Context())
		require.NoError(t, err)
		require.Equal(t, len(flags) == 2, status.SyncInfo.EarliestBlockHeight == 1, flags)
		stop()
	}

	n.ok("comet", "unsafe-reset-all")
	require.Contains(t, n.fails("export"), "not committed a block")
}
