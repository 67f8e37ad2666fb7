package e2e

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestDevnetDefaults(t *testing.T) {
	n := sharedDevnet(t)
	require.Len(t, n.withRole("validator"), 1)
	require.Len(t, n.withRole("provider"), 13)
	for _, p := range n.withRole("provider") {
		got, err := n.chain.Nilstore().Provider(t.Context(), &types.QueryProviderRequest{Address: p.Address})
		require.NoError(t, err)
		require.Equal(t, p.Endpoint, got.Provider.Endpoint)
		require.True(t, got.Provider.CanTake(1))
		resp, err := http.Get(p.Endpoint + "/healthz")
		require.NoError(t, err)
		resp.Body.Close()
		require.Equal(t, http.StatusOK, resp.StatusCode)
	}
	require.Contains(t, n.fails("devnet"), "already running")
	require.FileExists(t, filepath.Join(n.home, "devnet.json"))
}

func TestDevnetOperatorsAndResume(t *testing.T) {
	t.Parallel()
	n := startDevnet(t, "--providers", "2", "--param", " Epoch-Blocks = 7", "--param", "slash_fraction=.25", "--param", "gov.voting_period=1m")
	params, err := n.chain.Nilstore().Params(t.Context(), &types.QueryParamsRequest{})
	require.NoError(t, err)
	require.EqualValues(t, 7, params.Params.EpochBlocks)
	require.Equal(t, "0.250000000000000000", params.Params.SlashFraction.String())
	require.Equal(t, 200*time.Millisecond, params.Params.BlockTime)

	leaver := n.process("provider-1")
	hasLeft := func() bool {
		got, err := n.chain.Nilstore().Provider(t.Context(), &types.QueryProviderRequest{Address: leaver.Address})
		return chain.IsNotFound(err) || err == nil && got.Provider.Status != types.ProviderActive
	}
	require.False(t, hasLeft())
	n.at(leaver.Home).ok("tx", "nilstore", "leave", "--yes")
	n.waitFor("the provider has left", hasLeft)

	first := n.process("provider-0").PID
	n.kill("provider-0")
	n.waitFor("the devnet reports it", func() bool { return strings.Contains(logTail(n.log), "provider-0 has ended") })
	n.restart("provider-0")
	require.NotEqual(t, first, n.process("provider-0").PID)
	n.kill("provider-0")

	height, chainID := n.waitBlocks(1), n.ChainID
	n.stop()
	require.Zero(t, n.cmd.ProcessState.ExitCode())
	require.NoFileExists(t, filepath.Join(n.home, "devnet.json"))
	for _, p := range n.Processes {
		require.False(t, alive(p.PID), p.Name)
	}

	require.Contains(t, n.fails("devnet", "--providers", "3"), "--providers 2")
	require.Contains(t, n.fails("devnet", "--param", "epoch_blocks=8"), "epoch_blocks=7")
	n = n.devnet("--providers", "2", "--param", "slash_fraction=0.25", "--param", "gov.voting_period=60s")
	require.Equal(t, chainID, n.ChainID)
	require.Greater(t, n.waitBlocks(0), height)
	require.True(t, hasLeft())
}

func TestDevnetOfFourValidatorsSurvivesSIGKILL(t *testing.T) {
	t.Parallel()
	n := startDevnet(t, "--validators", "4", "--providers", "0")
	n.kill("validator-3")
	n.waitBlocks(3)

	require.NoError(t, n.cmd.Process.Kill())
	n.waitFor("devnet.json is gone", func() bool {
		_, err := os.Stat(filepath.Join(n.home, "devnet.json"))
		return os.IsNotExist(err)
	})
	// It can start only if the old processes have let go of ports and databases.
	n.devnet().waitBlocks(1)
}

func TestDevnetRefusals(t *testing.T) {
	t.Parallel()
	c, base := newCLI(t), freePorts(t)
	refusal := func(flags ...string) string {
		return c.fails(append([]string{"devnet", "--base-port", strconv.Itoa(base)}, flags...)...)
	}
	require.Contains(t, refusal("--param", "epoch_length=5"), "epoch_blocks")
	require.Contains(t, refusal("--block-time", "fast"), "--block-time")
	require.NoDirExists(t, c.home)

	taken, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(base+2))
	require.NoError(t, err)
	defer taken.Close()
	require.Contains(t, refusal(), "port "+strconv.Itoa(base+2))
	entries, err := os.ReadDir(c.home)
	require.NoError(t, err)
	require.Empty(t, entries)

	c.ok("init", "mine")
	settings := filepath.Join(c.home, "config", "client.toml")
	before, err := os.ReadFile(settings)
	require.NoError(t, err)
	require.Contains(t, refusal(), "another chain")
	c.requireFile(settings, before)
	require.NoDirExists(t, filepath.Join(c.home, "devnet"))
}
