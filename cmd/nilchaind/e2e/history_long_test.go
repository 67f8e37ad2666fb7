//go:build long

package e2e

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/stretchr/testify/require"

	"github.com/cosmos/cosmos-sdk/client/tx"
	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const longMemos = "--param=auth.max_memo_characters=1000000"

func cometRPC(t testing.TB, address string) *rpchttp.HTTP {
	rpc, err := rpchttp.New(address, "/websocket")
	require.NoError(t, err)
	return rpc
}

func syncInfo(t testing.TB, address string) coretypes.SyncInfo {
	status, err := cometRPC(t, address).Status(t.Context())
	if err != nil {
		return coretypes.SyncInfo{}
	}
	return status.SyncInfo
}

// filler returns a function that puts a transaction with that many bytes of memo in the mempool.
func (n *network) filler() func(size int) {
	enc, random, rpc := app.NewEncoding(), rand.NewChaCha8([32]byte{}), cometRPC(n.t, n.RPC)
	keys, err := keyring.New(app.Name, keyring.BackendTest, n.home, nil, enc.Codec)
	require.NoError(n.t, err)
	records, err := keys.List()
	require.NoError(n.t, err)
	sender, err := records[0].GetAddress()
	require.NoError(n.t, err)
	account, err := authtypes.NewQueryClient(n.chain).AccountInfo(n.t.Context(), &authtypes.QueryAccountInfoRequest{Address: sender.String()})
	require.NoError(n.t, err)
	factory := tx.Factory{}.WithTxConfig(enc.TxConfig).WithKeybase(keys).WithChainID(n.ChainID).WithAccountNumber(account.Info.AccountNumber)
	sequence := account.Info.Sequence
	return func(size int) {
		memo := make([]byte, size*3/4)
		_, _ = random.Read(memo)
		f := factory.WithSequence(sequence).WithGas(uint64(200_000 + 10*size)).WithMemo(base64.StdEncoding.EncodeToString(memo))
		builder, err := f.BuildUnsignedTx(banktypes.NewMsgSend(sender, sender, sdk.NewCoins(sdk.NewInt64Coin(app.Denom, 1))))
		require.NoError(n.t, err)
		require.NoError(n.t, tx.Sign(n.t.Context(), f, records[0].Name, builder, true))
		encoded, err := enc.TxConfig.TxEncoder()(builder.GetTx())
		require.NoError(n.t, err)
		result, err := rpc.BroadcastTxSync(n.t.Context(), encoded)
		require.NoError(n.t, err)
		require.Zero(n.t, result.Code, result.Log)
		sequence++
	}
}

func (n *network) history() types.HistoryState {
	response, err := n.chain.Nilstore().History(n.t.Context(), &types.QueryHistoryRequest{})
	require.NoError(n.t, err)
	return response.History
}

// largeBlocks makes a block that is larger than a record, and more bytes than a segment of three
// records holds. It returns that block's height and the hashes of all blocks so far.
func (n *network) largeBlocks() (largest int64, hashes map[int64]string) {
	fill, rpc, hashes := n.filler(), cometRPC(n.t, n.RPC), map[int64]string{}
	for next := int64(1); largest == 0; {
		// With half of the stake stopped, the transactions gather for one block.
		for _, sig := range []os.Signal{syscall.SIGSTOP, syscall.SIGCONT} {
			n.signal("validator-2", sig)
			n.signal("validator-3", sig)
			for i := 0; sig == syscall.SIGSTOP && i < 6; i++ {
				fill(600_000)
			}
		}
		n.waitFor("the transactions are in blocks", func() bool {
			waiting, err := rpc.NumUnconfirmedTxs(n.t.Context())
			return err == nil && waiting.TotalBytes < 100_000
		})
		for last := n.waitBlocks(1); next <= last; next++ {
			got, err := rpc.Block(n.t.Context(), &next)
			require.NoError(n.t, err)
			if hashes[next] = got.BlockID.Hash.String(); got.Block.Size() > segment.Capacity(1) {
				largest = next
			}
		}
	}
	return largest, hashes
}

func TestHistoryOutlivesPruningAndProviders(t *testing.T) {
	t.Parallel()
	n := startDevnet(t, "--validators=4", "--providers=6", longMemos,
		"--param=archive_depth=3", "--param=segment_records=3", "--param=segment_max_blocks=15")
	largest, hashes := n.largeBlocks()
	require.Contains(t, n.fails("history", "get", "1000000"), "block 1000000 is not archived")
	require.Contains(t, n.fails("history", "get", "first"), "whole number")

	// An archiver that loses its files is set up anew, and its vote is then needed.
	first := n.process("archiver-0")
	n.kill("archiver-0")
	n.kill("archiver-3")
	require.NoError(t, os.RemoveAll(filepath.Join(first.Home, "segments")))
	require.NoError(t, os.Remove(filepath.Join(first.Home, "archiver.key")))
	var enrolled struct{ Changes []string }
	for _, changes := range []int{2, 0} {
		n.at(n.process("validator-0").Home).json(&enrolled, "archiver", "init", "--worker-home", first.Home)
		require.Len(t, enrolled.Changes, changes)
	}
	require.Contains(t, n.fails("archiver", "init", "--worker-home", t.TempDir()), "does not operate a validator")
	n.restart("archiver-0", "--mode=archive")
	segments := n.history().Segments
	n.waitFor("more segments are secured", func() bool { return n.history().Secured > segments })
	for _, v := range n.withRole("validator") {
		n.waitFor(v.Name+" has pruned", func() bool { return syncInfo(t, v.Endpoint).EarliestBlockHeight > int64(len(hashes)) })
	}

	// An archive keeps the copies that a rolling archiver deletes.
	hasCopy := func(name string, index uint64) bool {
		store, err := pack.Open(filepath.Join(n.process(name).Home, "segments"), pack.Options{ReadOnly: true})
		require.NoError(t, err)
		defer store.Close()
		has, err := store.Has(fmt.Appendf(nil, "v1/head/%020d", index))
		require.NoError(t, err)
		return has
	}
	// Its vote was needed for this one, so it has sealed it.
	sealed := segments + 1
	n.waitFor("a rolling archiver has deleted its copy", func() bool { return n.history().Secured > sealed+1 && !hasCopy("archiver-1", sealed) })
	require.True(t, hasCopy("archiver-0", sealed))

	// Half of the stake cannot store a segment, so from here the archive stands still.
	n.kill("archiver-2")
	all, err := n.chain.Nilstore().Segments(t.Context(), &types.QuerySegmentsRequest{})
	require.NoError(t, err)
	split := slices.IndexFunc(all.Segments, func(s types.Segment) bool { return s.Header.LastBytes != 0 })
	require.GreaterOrEqual(t, split, 0, "no block spans segments")
	found, err := n.chain.Nilstore().Segment(t.Context(), &types.QuerySegmentRequest{Index: uint64(split)})
	require.NoError(t, err)
	for _, slot := range []int{0, 2} {
		n.kill(found.Deal.Slots[slot].Provider)
	}
	for _, height := range []int64{1, largest, found.Segment.Header.LastHeight} {
		var got struct {
			Height int64
			Hash   string
		}
		n.json(&got, "history", "get", fmt.Sprint(height))
		require.Equal(t, height, got.Height)
		require.Equal(t, hashes[height], got.Hash)
	}

	n.restoreAndJoin()
	for _, v := range n.withRole("validator") {
		require.LessOrEqual(t, syncInfo(t, v.Endpoint).EarliestBlockHeight, n.history().RetainHeight)
	}
}

func (n *network) restoreAndJoin() {
	t, fresh, peer := n.t, newCLI(n.t), n.process("validator-0")
	restore := []string{"history", "restore", "--node", n.RPC, "--allow-private-endpoints"}
	fresh.ok("init", "restored")
	require.Contains(t, fresh.fails(restore...), "is the genesis of chain")

	genesis, err := os.ReadFile(filepath.Join(peer.Home, "config", "genesis.json"))
	require.NoError(t, err)
	path := filepath.Join(fresh.home, "config", "genesis.json")
	require.NoError(t, os.WriteFile(path, []byte(strings.Replace(string(genesis), `"max_gas": "100000000"`, `"max_gas": "100000001"`, 1)), 0o600))
	require.Contains(t, fresh.fails(restore...), "block 1: it does not follow")
	require.NoError(t, os.WriteFile(path, genesis, 0o600))

	// The first run is killed once it has reported a block.
	killed := fresh.command(restore...)
	progress, err := killed.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, killed.Start())
	for lines := bufio.NewScanner(progress); !strings.HasPrefix(lines.Text(), "Restored block"); {
		require.True(t, lines.Scan(), "restore reported no block")
	}
	_ = killed.Process.Kill()
	_ = killed.Wait()

	var done struct {
		Blocks, Height int64
		AppHash        string `json:"app_hash"`
	}
	retain := n.history().RetainHeight
	fresh.json(&done, restore...)
	require.Less(t, done.Blocks, done.Height)
	require.GreaterOrEqual(t, done.Height, retain-1)
	next, err := cometRPC(t, n.RPC).Header(t.Context(), new(done.Height+1))
	require.NoError(t, err)
	require.Equal(t, next.Header.AppHash.String(), done.AppHash)

	status, err := cometRPC(t, n.RPC).Status(t.Context())
	require.NoError(t, err)
	base := freePorts(t)
	address := func(i int) string { return "tcp://127.0.0.1:" + strconv.Itoa(base+i) }
	node := fresh.command("start", "--history-mode=archive", "--rpc.laddr", address(0), "--p2p.laddr", address(1), "--grpc.enable=false", "--api.enable=false", "--p2p.pex=false",
		"--p2p.persistent_peers", fmt.Sprintf("%s@%s", status.NodeInfo.ID(), strings.TrimPrefix(status.NodeInfo.ListenAddr, "tcp://")))
	require.NoError(t, node.Start())
	defer func() {
		_ = node.Process.Kill()
		_ = node.Wait()
	}()
	goal := n.waitBlocks(1) + 5
	n.waitFor("the restored node follows the chain", func() bool { return syncInfo(t, address(0)).LatestBlockHeight >= goal })
	require.Contains(t, fresh.fails(restore...), "is in use")
}
