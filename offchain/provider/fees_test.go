package provider

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// reserve is what a node keeps after payFees: the fees of 20 proofs.
const reserve = 20 * fees.ProofGas / 1000

// payFees has the node pay for gas, out of that much.
func (n *node) payFees(balance int64) {
	params, err := n.Client.Nilstore().Params(n.t.Context(), &types.QueryParamsRequest{})
	require.NoError(n.t, err)
	n.config.GasPrices, n.config.FeeReserve = "0.001unil", worker.Duration(20*params.Params.EpochDuration())
	key := n.account.Worker
	n.send(key, banktypes.NewMsgSend(key.AccAddress(), n.Accounts[1].AccAddress(), sdk.NewCoins(types.Coin(math.NewInt(n.feeBalance()-balance)))))
}

func (n *node) feeBalance() int64 {
	balance, err := n.Client.Balance(n.t.Context(), n.account.Worker.Address)
	require.NoError(n.t, err)
	return balance.Int64()
}

func TestAttestationsLeaveTheMoneyForProofs(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, nil)
	node := firstNode(net)
	node.payFees(reserve + 500)
	p := node.open()
	runLoop(t, p.surveyor.run)
	runLoop(t, p.budget.Run)
	runLoop(t, p.monitor.Run)
	eventually(t, "the reserve is known", func() bool { return node.metric("fee_reserve_unil") == reserve })
	require.ErrorContains(t, p.Health(), "running out of money for fees")
	node.activate(1000)

	deal := net.deal(net.createDeal(1000, 2))
	id := disks.NewSlot(deal.Id, uint32(slices.IndexFunc(deal.Slots, func(s types.Slot) bool { return s.Provider == node.account.Address })))
	node.fill(id)
	eventually(t, "it has declined to attest", func() bool { return node.metric("repair_failures_total") > 0 })
	require.False(t, net.deal(id.Deal).Slots[id.Index].Attested)
	require.GreaterOrEqual(t, node.feeBalance(), int64(reserve))
	runLoop(t, p.prover.Run)
	node.awaitProofs(2)
	require.Less(t, reserve-node.feeBalance(), int64(reserve/20*node.record().ProofsAccepted+reserve/20), "a proof costs no more than is kept for it")

	rich := net.Accounts[0]
	net.send(rich, banktypes.NewMsgSend(rich.AccAddress(), node.account.Worker.AccAddress(), sdk.NewCoins(types.Coin(math.NewInt(10*reserve)))))
	// News of a shard ends the back-off.
	p.repairer.Uploaded(id.Shard(0), 0)
	net.awaitAttested(id)
	eventually(t, "it is healthy", func() bool { return p.Health() == nil })
}

func TestKeyIsRefilledFromEarnings(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, func(p *types.Params) { p.Price = p.Price.MulRaw(10 * reserve) })
	node := firstNode(net)
	node.payFees(reserve + 1000)
	enrol := func() []string {
		done, err := Enrol(t.Context(), net.Client, net.Signer(node.account.Account), node.home, node.config, Terms{})
		require.NoError(t, err)
		return done.Changes
	}
	node.config.RefillFromEarnings = true
	require.Equal(t, []string{"granted /nilchain.nilstore.v1.MsgFundWorker to the worker's key"}, enrol())
	p := node.start()
	node.activate(1000)
	eventually(t, "the key is refilled", func() bool { return node.feeBalance() > 3*reserve && p.Health() == nil })
	require.LessOrEqual(t, node.feeBalance(), int64(4*reserve))

	node.config.RefillFromEarnings = false
	require.Equal(t, []string{"revoked /nilchain.nilstore.v1.MsgFundWorker from the worker's key"}, enrol())
	_, err := net.WorkerSigner(node.account).Send(t.Context(), &types.MsgFundWorker{Provider: node.account.Address, Worker: node.account.Worker.Address, Amount: types.Coin(math.OneInt())})
	require.ErrorContains(t, err, "authorization not found")
}
