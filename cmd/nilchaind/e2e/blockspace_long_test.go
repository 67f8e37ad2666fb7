//go:build long

package e2e

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/offchain/availability"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Workers offer 0.001unil and may not raise it. The flood offers ten times that, and users twenty.
func TestDutiesGetThroughAFlood(t *testing.T) {
	const epochs, epochBlocks, floodPrice, userPrice = 10, 20, 10, "0.02unil"
	c := newCLI(t)
	c.within = []string{"env", "NILCHAIN_MINIMUM_GAS_PRICES=0.001unil", "NILCHAIN_MAX_GAS_PRICE=0.001unil"}
	n := &daNetwork{network: c.startDevnet("--validators=4", "--providers=13", "--block-time=500ms",
		"--param=answer_blocks=20", "--param=demand_blocks=20", "--param=miss_window_epochs=256", "--param=max_misses=255")}
	n.within = nil
	n.ok("config", "set", "gas-prices", userPrice)
	var err error
	n.set, err = n.query().Set(t.Context(), &datypes.QuerySetRequest{})
	require.NoError(t, err)
	key := devnetKey(t, n.home)
	key.GasPrices = userPrice
	n.rollup, err = n.chain.NewSigner(key)
	require.NoError(t, err)

	first := keepFile(n.network, "first", 1000)
	first.awaitFullWithout()
	rogue := first.deal().Slots[0].Provider
	n.kill(rogue)
	n.waitFor("the first proofs are in", func() bool { return standingOf(n.network, first.deal().Slots[1].Provider).ProofsAccepted > 0 })
	stake := n.stake(1).Tokens

	full, stop := n.flood(rogue, floodPrice)
	n.waitFor("the mempool is full", func() bool { return full.Load() > 0 })
	honest := slices.DeleteFunc(holdersOf(first.deal()), func(address string) bool { return address == rogue })
	record := func(address string) types.Provider {
		got, err := n.chain.Nilstore().Provider(t.Context(), &types.QueryProviderRequest{Address: address})
		require.NoError(t, err)
		return got.Provider
	}
	before := map[string]types.Provider{}
	for _, address := range honest {
		before[address] = record(address)
	}
	start, began, segments, fullBefore := n.waitBlocks(1), time.Now(), n.history().Segments, full.Load()

	var waits []int64
	for round := 0; n.waitBlocks(1) < start+epochs*epochBlocks; round++ {
		waits = append(waits, n.blocksToLand(2*floodPrice))
		path, content := n.randomFile(strconv.Itoa(round), 300_000)
		f := &keptFile{content: content, net: n.network}
		n.json(f, "put", path, "--avoid", rogue)
		var payload availability.Receipt
		n.json(&payload, "da", "submit", path)
		f.awaitFullWithout()
		n.send(&types.MsgDemandBlob{Sender: n.rollup.Address(), DealId: types.DealID(f.DealID), Slot: 9})
		n.waitFor("every validator has attested", func() bool { return !n.candidate(payload.Candidate).Open })
		require.Equal(t, 4, datypes.Bitfield(n.candidate(payload.Candidate).Attested).Count())
		n.challenge(payload.Candidate, 1)
		n.waitChallenges()
		n.waitFor("the demand is answered", func() bool {
			got, err := n.chain.Nilstore().Demands(t.Context(), &types.QueryDemandsRequest{Address: f.deal().Slots[9].Provider})
			require.NoError(t, err)
			require.False(t, slices.ContainsFunc(got.Demands, func(d types.Demand) bool { return d.Lapsed() }))
			return len(got.Demands) == 0
		})
	}
	blocks, fullBlocks := n.waitBlocks(1)-start, full.Load()-fullBefore
	stop()
	t.Logf("%d blocks of %s each, after %d of which the mempool refused the flood; ordinary transactions landed after %v blocks",
		blocks, time.Since(began)/time.Duration(blocks), fullBlocks, waits)
	require.Greater(t, fullBlocks, blocks/2)
	require.LessOrEqual(t, slices.Max(waits), int64(3))
	for _, address := range honest {
		require.Equal(t, before[address].ProofsMissed, record(address).ProofsMissed, address)
		require.GreaterOrEqual(t, record(address).ProofsAccepted, before[address].ProofsAccepted+epochs-1, address)
	}
	require.Equal(t, stake, n.stake(1).Tokens)
	require.Greater(t, n.history().Segments, segments)
}

// flood keeps the mempool full of whole-block transactions, of ones that expire, and of duties that
// would fail, from a provider that does owe proofs. It counts the blocks after which it was refused.
func (n *daNetwork) flood(rogue string, price int64) (full *atomic.Int64, stop func()) {
	// One payer may have only a part of the mempool.
	var flooders []*rawSender
	for i := range 9 {
		attacker := apptest.NewAccount(fmt.Sprint("flood-", i))
		n.send(banktypes.NewMsgSend(sdk.MustAccAddressFromBech32(n.rollup.Address()), attacker.Address, apptest.Coins(apptest.Balance/9)))
		flooders = append(flooders, n.rawSenderOf(attacker))
	}
	rich, provider, rpc := flooders[0], n.rawSender(n.process(rogue).Home), cometRPC(n.t, n.RPC)
	full = new(atomic.Int64)
	return full, n.eachBlock(rpc, func(ctx context.Context, now time.Time) {
		broadcast := func(tx []byte) (taken bool) {
			answer, err := rpc.BroadcastTxSync(ctx, tx)
			if err == nil && answer.Code == sdkerrors.ErrMempoolIsFull.ABCICode() {
				return false
			}
			return ctx.Err() == nil
		}
		open, err := n.chain.Nilstore().Challenge(ctx, &types.QueryChallengeRequest{Address: rogue})
		for range 3 {
			broadcast(rich.sign(now.Add(time.Millisecond), app.BlockGasLimit, 100*price))
			broadcast(rich.sign(now.Add(5*time.Second), 2_000_000, price+1, &datypes.MsgAnswer{Sender: rich.String(), Challenge: 1 << 40, Proof: make([]byte, 50_000)}))
			if err == nil && open.Challenge != nil {
				broadcast(provider.sign(now.Add(5*time.Second), 2_500_000, price+1, &types.MsgSubmitProof{
					Provider: rogue, Epoch: open.Challenge.Epoch, Evidence: make([][]byte, len(open.Challenge.Samples)),
				}))
			}
		}
		for _, flooder := range flooders[1:] {
			for broadcast(flooder.sign(now.Add(9*time.Minute), app.BlockGasLimit, price)) {
			}
		}
		full.Add(1)
	})
}

// blocksToLand sends an ordinary transaction to a node other than the flood's, and counts the blocks
// from that node's last until the one that holds it.
func (n *daNetwork) blocksToLand(price int64) int64 {
	rpc := cometRPC(n.t, n.process("validator-2").Endpoint)
	tx := n.rawSender(n.process("validator-2").Home).sign(time.Now().Add(time.Minute), 200_000, price)
	answer, err := rpc.BroadcastTxSync(n.t.Context(), tx)
	require.NoError(n.t, err)
	require.Zero(n.t, answer.Code, answer.Log)
	last, err := rpc.Header(n.t.Context(), nil)
	require.NoError(n.t, err)
	var height int64
	n.waitFor("the transaction is in a block", func() bool {
		found, err := rpc.Tx(n.t.Context(), answer.Hash, false)
		if err == nil {
			require.Zero(n.t, found.TxResult.Code, found.TxResult.Log)
			height = found.Height
		}
		return err == nil
	})
	return height - last.Header.Height
}

func TestNodeExitsWhenItsDiskIsFull(t *testing.T) {
	if !isolate(t) {
		return
	}
	h := newHost(t, "solo", 2)
	h.ok("config", "set", "keyring-backend", "test")
	h.ok("init", "solo", "--chain-id", soloChainID)
	h.ok("keys", "add", "operator")
	h.ok("genesis", "add-genesis-account", "operator", "1000000000000unil")
	h.ok("genesis", "gentx", "operator", "1000000000unil", "--ip", h.ip)
	h.ok("genesis", "collect-gentxs")
	reaches := func(height int) {
		h.waitFor(fmt.Sprint("the node has block ", height), func() bool { return h.run("query", "block", strconv.Itoa(height)).code == 0 })
	}
	h.start("node")
	reaches(2)

	shell(t, "", `until mount -o remount,size=$(df -k --output=used $1 | tail -1 | tr -d ' ')k $1; do :; done`, h.disk)
	h.waitFor("the node has ended", func() bool { return !h.services["node"].running() })
	require.NotZero(t, h.services["node"].cmd.ProcessState.ExitCode())
	log, err := os.ReadFile(h.logOf("node"))
	require.NoError(t, err)
	require.Regexp(t, "is full|no space left", string(log))
	require.Regexp(t, "is full|no space left", h.fails("start"))

	shell(t, "", "mount -o remount,size=2G $1", h.disk)
	h.start("node")
	reaches(6)
}
