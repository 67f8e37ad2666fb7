package keeper_test

import (
	"testing"

	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktestutil "github.com/cosmos/cosmos-sdk/x/bank/testutil"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// everyMessage brings a network to where a message of each type would be accepted.
func everyMessage(n *network) []sdk.Msg {
	owner, user := n.owner.String(), n.user.String()
	packed, built := n.storeAggregate(aggregate.Layout{})
	forged := forgery()
	void, active := n.store(forged, 20), n.store(zeros(3), 20)
	history := n.archive(zeroPieces())
	n.repair()
	n.mustSend(&types.MsgExtendDeal{Owner: owner, DealId: packed, Epochs: 20})
	header := n.nextHeader(zeroPieces())
	n.live(2)
	n.nextEpoch()
	uncommitted, unattested := n.create(zeros(5), 5), n.create(zeros(2), 5)
	n.mustSend(n.commitment(unattested, zeros(2)))
	n.attest(unattested, upTo(9)...)
	provider := n.deal(history).Slots[0].Provider
	demand := n.demand(user, active, 9)
	n.mustSend(&types.MsgFundRenewals{Sender: owner, Amount: unil(50)})
	named := &types.MsgSetName{Owner: owner, Label: "old", Cid: zeros(3).cid.String()}
	n.mustSend(named)
	n.mustSend(&types.MsgRecordFolder{Owner: owner, DealId: packed, Cid: named.Cid})
	r := n.reader(user, "a", 5000)
	wide := n.creation(zeros(8), 3)
	wide.Slots, wide.Avoid = 12, &types.ProviderList{Providers: []string{provider}}
	return []sdk.Msg{
		wide, &types.MsgUpdateProvider{Provider: provider, Domain: "rack-1"}, &types.MsgSetName{Owner: owner, Label: "old", PreviousSequence: 1, PreviousCid: named.Cid},
		&types.MsgDemandBlob{Sender: owner, DealId: active, Slot: 1, Mdu: 2, Row: 7}, n.answer(demand),
		&types.MsgResizeDeal{Owner: owner, DealId: active, Slots: 13}, &types.MsgReassignSlots{Owner: owner, DealId: unattested, Slots: []uint32{10}},
		n.registration(), &types.MsgUpdateProvider{Provider: provider, Endpoint: "http://[::1]:80/a", Capacity: capacity, Bond: new(unil(2 * bond))},
		&types.MsgPauseProvider{Provider: provider}, &types.MsgResumeProvider{Provider: provider}, &types.MsgLeave{Provider: provider},
		&types.MsgWithdraw{Provider: provider}, &types.MsgFundWorker{Provider: n.deal(active).Slots[0].Provider, Worker: user, Amount: unil(1)},
		n.creation(zeros(7), 3), n.commitment(uncommitted, zeros(5)),
		&types.MsgExtendDeal{Owner: owner, DealId: active, Epochs: 2}, &types.MsgTopUpDeal{Sender: user, DealId: active, Amount: unil(500)},
		&types.MsgCancelDeal{Owner: owner, DealId: active},
		&types.MsgAttestSlot{Provider: n.deal(unattested).Slots[9].Provider, DealId: unattested, Slots: []uint32{9}},
		n.proof(provider, n.challenge(provider)), &types.MsgRecordInclusion{Sender: user, DealId: packed, Proof: must(built.Prove(0, 2)).Bytes()},
		&types.MsgVoidDeal{Sender: user, DealId: void, Proof: must(mismatch.Prove(committer, &forged.unit.Header, 0, forged.unit.Blob(0)))},
		n.vote(0, header), &types.MsgUpdateParams{Authority: authority, Params: testParams()},
		&types.MsgSetRenewal{Owner: owner, DealId: active, Epochs: 3, MaxPrice: new(unil(5000))}, &types.MsgFundRenewals{Sender: user, Owner: owner, Amount: unil(90)},
		&types.MsgWithdrawRenewals{Owner: owner, Amount: new(unil(20))}, &types.MsgSetName{Owner: owner, Label: "site", Cid: zeros(1).cid.String()},
		&types.MsgRecordFolder{Owner: owner, DealId: active, Cid: zeros(1).cid.String(), Parts: []types.DealID{packed}},
		&types.MsgPinDeals{Owner: owner, Pin: types.PinRef{Label: "old"}, DealIds: []types.DealID{packed, active}},
		&types.MsgRenewPin{Owner: owner, Pin: types.PinRef{Label: "old"}, Epochs: 4},
		&types.MsgUnpin{Owner: owner, Pin: types.PinRef{Label: "old"}, Cancel: true},
		&types.MsgRenameName{Owner: owner, Label: "old", NewLabel: "new"},
		n.naming("old", zeros(1).cid.String(), &types.PinMove{RenewalEpochs: 3, KeepPrevious: true}),
		&types.MsgRefuseDeal{Provider: n.deal(active).Slots[3].Provider, DealId: active}, &types.MsgFundReads{Sender: owner, Owner: user, Amount: unil(9)},
		&types.MsgSetReadingKey{Owner: user, PublicKey: r.private[32:], Cap: 50, ExpiryEpoch: 9, Deposit: 2 * deposit},
		&types.MsgWithdrawReads{Owner: user}, n.redemption(provider, r.voucher(provider, 6000)),
	}
}

// FuzzMessages also runs the block hook some epochs on, and checks the records and the money.
func FuzzMessages(f *testing.F) {
	if testing.Short() {
		f.Skip("it is slow")
	}
	n := newNetwork(f, 13, nil)
	seeds, k := everyMessage(n), n.App.NilstoreKeeper
	for _, msg := range seeds {
		branch, _ := n.Context().CacheContext()
		_, err := n.run(branch, msg)
		require.NoError(f, err, "%T", msg)
	}
	owner, page := n.owner.String(), &query.PageRequest{Limit: 1, CountTotal: true, Reverse: true}
	requests := []proto.Message{
		&types.QueryQuoteRequest{FileSize: 1, Epochs: 2, Slots: 13}, &types.QueryDealsRequest{Owner: owner, Pagination: page},
		&types.QueryMDUsRequest{DealId: 3, FirstIndex: 1}, &types.QueryWindowRequest{DealId: 3}, &types.QueryRenewalsRequest{Owner: owner},
		&types.QueryNameRequest{Owner: owner, Label: "old"}, &types.QueryNamesRequest{Owner: owner, Pagination: page}, &types.QueryFoldersRequest{Owner: owner, Pagination: page},
		&types.QueryHoldingsRequest{Address: n.providers[0], FirstDealId: 2}, &types.QueryDemandsRequest{Address: n.providers[0], DealId: 3, Pagination: page},
	}
	n.Fuzz(f, "nilchain.nilstore.v1", seeds, func(t *testing.T, ctx sdk.Context) {
		for range 3 {
			ctx = ctx.WithBlockHeight(ctx.BlockHeight() + epochBlocks)
			require.NoError(t, k.BeginBlock(ctx))
		}
		g := must(k.ExportGenesis(ctx))
		require.NoError(t, g.Validate())
		require.Equal(t, g.Locked().String(), n.App.BankKeeper.GetBalance(ctx, authtypes.NewModuleAddress(types.ModuleName), types.Denom).Amount.String())
	}, requests...)
}

// FuzzGenesis also loads a state that is valid, which then has to export as a valid one with the same money.
func FuzzGenesis(f *testing.F) {
	n := newNetwork(f, 13, nil)
	everyMessage(n)
	f.Add(must(n.export().Marshal()))
	f.Add(must(types.DefaultGenesis().Marshal()))
	_, _, old := oldNetwork(f, 1)
	f.Add(must(old.Marshal()))
	empty := apptest.New(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		var g, again types.GenesisState
		if g.Unmarshal(data) != nil || g.Validate() != nil {
			return
		}
		require.NoError(t, again.Unmarshal(must(g.Marshal())))
		require.NoError(t, again.Validate())
		locked, k := g.Complete().Locked(), empty.App.NilstoreKeeper
		ctx, _ := empty.Context().WithBlockHeight(n.Height()).CacheContext()
		if locked.BigInt().BitLen() > 200 {
			return // The bank cannot make that much.
		}
		require.NoError(t, banktestutil.FundModuleAccount(ctx, empty.App.BankKeeper, types.ModuleName, sdk.NewCoins(types.Coin(locked))))
		require.NoError(t, k.InitGenesis(ctx, &again))
		exported := must(k.ExportGenesis(ctx))
		require.NoError(t, exported.Validate())
		require.Equal(t, locked.String(), exported.Locked().String())
	})
}
