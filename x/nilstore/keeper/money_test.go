package keeper_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestProvedEpochsArePaidAndTheRestRefunded(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.live(2)
	before := n.balance(n.owner.String())
	entries, _ := n.stateSize()
	id := n.store(zeros(7), 6)
	absent, present := n.providers[0], n.providers[1]

	n.live(3)
	require.EqualValues(t, 2*7, n.provider(present).Earnings.Int64())
	require.EqualValues(t, 4*7*12, n.deal(id).Escrow.Int64())
	n.down[absent] = true
	n.live(1)
	n.down[absent] = false
	n.liveUntil(func() bool { return n.deal(id) == nil })

	require.EqualValues(t, 6*7, n.provider(present).Earnings.Int64())
	require.EqualValues(t, 5*7, n.provider(absent).Earnings.Int64())
	require.EqualValues(t, 1, n.provider(absent).ProofsMissed)
	require.EqualValues(t, bond, n.provider(absent).Bond.Int64())
	require.EqualValues(t, (6*12-1)*7, before-n.balance(n.owner.String()))

	n.live(3)
	require.Zero(t, n.provider(present).Used)
	require.Empty(t, n.holdings(present, false))
	after, _ := n.stateSize()
	require.Equal(t, entries+13+1, after, "only a record of each run of proofs is left, and the owner's count of deals")

	held := n.balance(present)
	n.mustSend(&types.MsgWithdraw{Provider: present})
	require.EqualValues(t, 6*7, n.balance(present)-held)
	n.refuse(&types.MsgWithdraw{Provider: present}, types.ErrNothingOwed, "no earnings")
}

func TestExtendAndTopUp(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.MaxTermEpochs = 20 })
	owner, user := n.owner.String(), n.user.String()
	id := n.store(zeros(1), 2)
	n.live(1)

	n.refuse(&types.MsgExtendDeal{Owner: user, DealId: id, Epochs: 1}, types.ErrUnauthorized, "belongs to")
	n.refuse(&types.MsgExtendDeal{Owner: owner, DealId: id}, types.ErrInvalid, "at least 1")
	n.refuse(&types.MsgExtendDeal{Owner: owner, DealId: id, Epochs: math.MaxUint64}, types.ErrInvalid, "room for 19")
	n.refuse(&types.MsgExtendDeal{Owner: owner, DealId: 99, Epochs: 1}, types.ErrDealNotFound, "99")
	n.refuse(&types.MsgTopUpDeal{Sender: user, DealId: id, Amount: unil(11)}, types.ErrInvalid, "12unil each")
	n.mustSend(&types.MsgExtendDeal{Owner: owner, DealId: id, Epochs: 1})
	before := n.balance(user)
	n.mustSend(&types.MsgTopUpDeal{Sender: user, DealId: id, Amount: unil(30)})
	require.EqualValues(t, 24, before-n.balance(user))

	n.liveUntil(func() bool { return n.deal(id).Status == types.DealExpired })
	n.refuse(&types.MsgExtendDeal{Owner: owner, DealId: id, Epochs: 1}, types.ErrDealStatus, "expired")
	n.liveUntil(func() bool { return n.deal(id) == nil })
	require.EqualValues(t, 2+1+2, n.provider(n.providers[0]).Earnings.Int64())
}

func TestCancelPaysForTheEpochsBegun(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner := n.owner.String()
	before := n.balance(owner)
	id := n.store(zeros(1), 100)
	n.live(3)
	n.refuse(&types.MsgCancelDeal{Owner: n.user.String(), DealId: id}, types.ErrUnauthorized, "belongs to")
	n.mustSend(&types.MsgCancelDeal{Owner: owner, DealId: id})
	require.EqualValues(t, 3*12+deposit, before-n.balance(owner), "the rest of the term comes back at once")
	n.refuse(&types.MsgCancelDeal{Owner: owner, DealId: id}, types.ErrDealStatus, "cancelled")
	n.liveUntil(func() bool { return n.deal(id) == nil })
	require.EqualValues(t, 3*12, before-n.balance(owner))
	require.EqualValues(t, 3, n.provider(n.providers[0]).Earnings.Int64())

	before = n.balance(owner)
	n.mustSend(&types.MsgCancelDeal{Owner: owner, DealId: n.store(zeros(1), 100)})
	require.EqualValues(t, 2*12+deposit, before-n.balance(owner), "an upload is never free")
}

func TestPriceChangeLeavesRunningDealsAlone(t *testing.T) {
	n := newNetwork(t, 12, nil)
	old := n.store(zeros(1), 3)
	params := testParams()
	params.Price = params.Price.MulRaw(10)
	n.refuse(&types.MsgUpdateParams{Authority: n.owner.String(), Params: params}, types.ErrUnauthorized, "only")
	n.refuse(&types.MsgUpdateParams{Authority: authority, Params: types.Params{}}, types.ErrInvalid, "")
	deeper := params
	deeper.ArchiveDepth++
	n.refuse(&types.MsgUpdateParams{Authority: authority, Params: deeper}, types.ErrInvalid, "fixed at genesis")
	params.EpochBlocks, params.BlockTime = 2*epochBlocks, params.BlockTime/2
	n.mustSend(&types.MsgUpdateParams{Authority: authority, Params: params})
	require.EqualValues(t, epochBlocks, n.epoch().Blocks)

	n.store(zeros(1), 3)
	n.liveUntil(func() bool { return n.deal(old) == nil })
	require.EqualValues(t, 2*epochBlocks, n.epoch().Blocks)
	require.EqualValues(t, 3*1+3*10, n.provider(n.providers[0]).Earnings.Int64())
}

func TestShortTermCannotDodgeTheFee(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.AbandonFeeEpochs = 24 })
	owner := n.owner.String()
	before := n.balance(owner)
	quote := must(n.queries().Quote(n.Context(), &types.QueryQuoteRequest{FileSize: 1, Epochs: 1}))
	id := n.create(zeros(1), 1)
	require.EqualValues(t, 12, quote.Cost.Amount.Int64())
	require.Equal(t, quote.Cost.Add(quote.Deposit).Amount.Int64(), before-n.balance(owner))
	n.mustSend(&types.MsgCancelDeal{Owner: owner, DealId: id})
	require.EqualValues(t, 24*12, before-n.balance(owner))

	before = n.balance(owner)
	id = n.store(zeros(1), 1)
	n.liveUntil(func() bool { return n.deal(id) == nil })
	require.EqualValues(t, 12, before-n.balance(owner), "a deal that runs pays for its term alone")
}

func TestEpochLengthCannotChangeUnderPaidTerms(t *testing.T) {
	n := newNetwork(t, 12, nil)
	longer := &types.MsgUpdateParams{Authority: authority, Params: testParams()}
	longer.Params.EpochBlocks *= 2
	id := n.create(zeros(1), 3)
	n.refuse(longer, types.ErrInvalid, "would rescale the terms")
	n.mustSend(n.commitment(id, zeros(1)))
	n.attest(id, upTo(12)...)
	n.refuse(longer, types.ErrInvalid, "would rescale the terms")
	n.liveUntil(func() bool { return n.deal(id).Status == types.DealExpired })
	n.mustSend(longer)
}

func TestProposalFromAnOlderProgramKeepsTheNewParameter(t *testing.T) {
	n := newNetwork(t, 0, func(p *types.Params) { p.LostAfterEpochs = 50 })
	params := testParams()
	params.LostAfterEpochs = 0
	n.mustSend(&types.MsgUpdateParams{Authority: authority, Params: params})
	require.EqualValues(t, 50, n.export().Params.LostAfterEpochs)
}

func TestWorkerIsFundedFromEarningsAlone(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(5), 100)
	n.live(3)
	provider, key := n.providers[0], n.user.String()
	before := n.balance(key)
	n.refuse(&types.MsgFundWorker{Provider: provider, Worker: key, Amount: unil(11)}, types.ErrNothingOwed, "earnings of 10unil")
	n.refuse(&types.MsgFundWorker{Provider: provider, Worker: "key", Amount: unil(1)}, types.ErrInvalid, "not an address")
	n.mustSend(&types.MsgFundWorker{Provider: provider, Worker: key, Amount: unil(7)})
	require.EqualValues(t, 7, n.balance(key)-before)
	require.EqualValues(t, 3, n.provider(provider).Earnings.Int64())
	n.audit()
}
