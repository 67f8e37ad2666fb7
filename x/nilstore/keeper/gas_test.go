package keeper_test

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	dbm "github.com/cosmos/cosmos-db"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const undone = "none"

func (n *network) account(address string) apptest.Account {
	return n.Accounts[slices.IndexFunc(n.Accounts, func(a apptest.Account) bool { return a.String() == address })]
}

// BenchmarkGas runs a full block of each message in its dearest form, on a database on disk. Only
// governance can send MsgUpdateParams.
func BenchmarkGas(b *testing.B) {
	n := newNetwork(b, 40, func(p *types.Params) {
		fullSize(p)
		p.EpochBlocks, p.FillBlocks, p.ActivationBlocks, p.MaxTermEpochs = 200, 1<<20, 1<<20, 1<<20
		p.DemandBlocks, p.MissWindowEpochs, p.MaxMisses = 1<<20, 256, 255
	}, apptest.WithValidators(100), apptest.WithDB(must(dbm.NewPebbleDB("application", b.TempDir(), nil))))
	owner, user := n.owner.String(), n.user.String()
	held := n.deal(n.store(dense(), 1000))
	// This provider holds parity alone, for which each sample's commitment is derived from eight.
	parity := held.Slots[11].Provider
	n.nextEpoch()
	n.nextEpoch()
	n.FullBlock(b, "SubmitProof", undone, n.Undone(n.account(parity), n.proof(parity, n.challenge(parity))))
	n.mustSend(n.proof(parity, n.challenge(parity)))

	wide := n.deal(n.storeWide(dense(), 32))
	n.FullBlock(b, "DemandBlob", undone, n.Undone(n.user, &types.MsgDemandBlob{Sender: user, DealId: wide.Id, Slot: 31}))
	answer := n.answer(n.demand(user, wide.Id, 31))
	n.FullBlock(b, "AnswerDemand", undone, n.Undone(n.account(answer.Provider), answer))
	n.FullBlock(b, "ResizeDeal", undone, n.Undone(n.owner, &types.MsgResizeDeal{Owner: owner, DealId: held.Id, Slots: 32}))
	// From slot 16 on, deriving a commitment has no short cut.
	farthest := wide.Slots[16+slices.IndexFunc(holders(wide)[16:], func(a string) bool { return !slices.Contains(holders(held), a) })].Provider
	n.freeze()
	n.FullBlock(b, "SubmitProof/wide", undone, n.Undone(n.account(farthest), n.proof(farthest, n.challenge(farthest))))

	many := func(signer apptest.Account, msgs ...sdk.Msg) apptest.Load {
		return func(int) (apptest.Account, []sdk.Msg) { return signer, slices.Repeat(msgs, 100/len(msgs)) }
	}
	first := n.account(n.providers[0])
	n.FullBlock(b, "RegisterProvider", undone, n.Undone(n.account(n.registration().Provider), n.registration()))
	n.FullBlock(b, "UpdateProvider", "", many(first, &types.MsgUpdateProvider{Provider: first.String(), Endpoint: "https://a.example" + strings.Repeat("/a", 110)}))
	n.FullBlock(b, "PauseAndResumeProvider", "", many(first, &types.MsgPauseProvider{Provider: first.String()}, &types.MsgResumeProvider{Provider: first.String()}))
	n.FullBlock(b, "Leave", undone, n.Undone(n.account(parity), slices.Repeat([]sdk.Msg{&types.MsgLeave{Provider: parity}}, 100)...))
	n.FullBlock(b, "Withdraw", undone, n.Undone(n.account(parity), &types.MsgWithdraw{Provider: parity}))
	n.FullBlock(b, "FundWorker", undone, n.Undone(n.account(parity), &types.MsgFundWorker{Provider: parity, Worker: user, Amount: unil(1)}))
	n.FullBlock(b, "ExtendDeal", "", many(n.owner, &types.MsgExtendDeal{Owner: owner, DealId: held.Id, Epochs: 1}))
	n.FullBlock(b, "TopUpDeal", "", many(n.user, &types.MsgTopUpDeal{Sender: user, DealId: held.Id, Amount: unil(12)}))
	n.FullBlock(b, "SetRenewal", "", many(n.owner, &types.MsgSetRenewal{Owner: owner, DealId: held.Id, Epochs: 1}))
	n.FullBlock(b, "FundRenewals", "", many(n.owner, &types.MsgFundRenewals{Sender: owner, Amount: unil(5)}))
	n.FullBlock(b, "WithdrawRenewals", "", many(n.owner, &types.MsgWithdrawRenewals{Owner: owner, Amount: new(unil(1))}))
	n.FullBlock(b, "SetName", undone, n.Undone(n.owner, &types.MsgSetName{Owner: owner, Label: "site", Cid: held.Cid}))
	n.FullBlock(b, "RecordFolder", "", many(n.owner, &types.MsgRecordFolder{Owner: owner, DealId: held.Id, Cid: held.Cid}))
	n.FullBlock(b, "CancelDeal", undone, n.Undone(n.owner, &types.MsgCancelDeal{Owner: owner, DealId: held.Id}))

	reader := n.reader(user, "gas", 1<<30)
	vouchers := slices.Repeat([]types.Voucher{reader.voucher(parity, 1)}, types.MaxVouchersPerMessage)
	n.FullBlock(b, "RedeemVouchers", undone, n.Undone(n.owner, n.redemption(parity, vouchers...)))
	n.FullBlock(b, "FundReads", "", many(n.user, &types.MsgFundReads{Sender: user, Amount: unil(1)}))
	n.FullBlock(b, "RefuseDeal", undone, n.Undone(n.account(parity), &types.MsgRefuseDeal{Provider: parity, DealId: held.Id}))

	n.benchmarkPins(b)

	large := n.create(zeros(1<<16), 5)
	roots := slices.Repeat([]types.MDURoots{zeros(1).root}, types.MaxRootsPerCommit)
	n.FullBlock(b, "CommitMDU", "", func(i int) (apptest.Account, []sdk.Msg) {
		return n.owner, []sdk.Msg{&types.MsgCommitMDU{Owner: owner, DealId: large, FirstIndex: uint64(i * len(roots)), Roots: roots}}
	})
	n.FullBlock(b, "CommitMDU/repeated", "", func(int) (apptest.Account, []sdk.Msg) {
		return n.owner, []sdk.Msg{&types.MsgCommitMDU{Owner: owner, DealId: large, Roots: roots}}
	})

	forged := forgery()
	void := &types.MsgVoidDeal{Sender: user, DealId: n.store(forged, 100), Proof: must(mismatch.Prove(committer, &forged.unit.Header, 0, forged.unit.Blob(0)))}
	n.FullBlock(b, "VoidDeal", undone, n.Undone(n.user, void))
	n.benchmarkInclusions(b)

	pending := n.create(zeros(2), 5)
	n.mustSend(n.commitment(pending, zeros(2)))
	n.attest(pending, upTo(9)...)
	attestation := func(id types.DealID, slot uint32) apptest.Load {
		provider := n.deal(id).Slots[slot].Provider
		return n.Undone(n.account(provider), &types.MsgAttestSlot{Provider: provider, DealId: id, Slots: []uint32{slot}})
	}
	n.FullBlock(b, "AttestSlot/activating", undone, attestation(pending, 9))
	n.FullBlock(b, "ReassignSlots", undone, n.Undone(n.owner, n.reassignment(pending, 9, 10, 11)))
	order := n.creation(zeros(3), 5)
	order.Slots, order.Avoid = 32, new(types.ProviderList)
	for i := range types.MaxAvoided {
		order.Avoid.Providers = append(order.Avoid.Providers, n.Validators[i].String())
	}
	pending = must(n.tryCreate(zeros(3), order))
	n.mustSend(n.commitment(pending, zeros(3)))
	n.attest(pending, upTo(26)...)
	n.FullBlock(b, "AttestSlot/activating-wide", undone, attestation(pending, 26))

	header := n.nextHeader(zeroPieces())
	for i := range 66 {
		n.mustSend(n.vote(i, header))
	}
	n.FullBlock(b, "SubmitSegment/deciding", undone, n.Undone(n.Validators[66].Account, n.vote(66, header)))
	history := n.archive(zeroPieces())
	n.attest(history, upTo(213)...)
	n.FullBlock(b, "AttestSlot/history", undone, attestation(history, 213))
	n.FullBlock(b, "ExtendDeal/history", "history", func(int) (apptest.Account, []sdk.Msg) {
		return n.owner, []sdk.Msg{&types.MsgExtendDeal{Owner: owner, DealId: history, Epochs: 1}}
	})

	n.FullBlock(b, "CreateDeal", "", func(i int) (apptest.Account, []sdk.Msg) {
		return n.owner, []sdk.Msg{n.creation(zeros(uint64(10+i)), 5)}
	})
	n.FullBlock(b, "bank.Send", "", many(n.user, banktypes.NewMsgSend(n.user.Address, n.owner.Address, apptest.Coins(1))))
}

// benchmarkPins has each message on pins visit as many deals as it can.
func (n *network) benchmarkPins(b *testing.B) {
	owner, ref := n.owner.String(), types.PinRef{Label: "www", Cid: content(1)}
	var ids []types.DealID
	for range types.MaxDealsPerPinMessage {
		ids = append(ids, n.storePinned(1, ref))
	}
	n.mustSend(n.naming(ref.Label, ref.Cid, &types.PinMove{}))
	n.FullBlock(b, "PinDeals", undone, n.Undone(n.owner, &types.MsgPinDeals{Owner: owner, Pin: types.PinRef{Cid: ref.Cid}, DealIds: ids}))
	n.FullBlock(b, "RenewPin", undone, n.Undone(n.owner, &types.MsgRenewPin{Owner: owner, Pin: ref, Epochs: 9}))
	n.FullBlock(b, "Unpin", undone, n.Undone(n.owner, &types.MsgUnpin{Owner: owner, Pin: ref, Cancel: true}))
	n.FullBlock(b, "RenameName", undone, n.Undone(n.owner, &types.MsgRenameName{Owner: owner, Label: ref.Label, NewLabel: "site"}))
}

func (n *network) benchmarkInclusions(b *testing.B) {
	const files, batch = 16384, 512
	content := func(i int) []byte { return fmt.Appendf(nil, "file %08d", i) }
	var digests []aggregate.Digest
	for i := range files {
		digests = append(digests, must(aggregate.Sum(bytes.NewReader(content(i)), uint64(len(content(i))))))
	}
	layout := aggregate.Layout{IndexEntries: files}
	built := must(aggregate.Build(digests, aggregate.Options{Size: 4 << 20, Layout: layout}))
	f := encode(must(io.ReadAll(built.Reader(func(i int, p []byte, offset uint64) error {
		copy(p, content(i)[offset:])
		return nil
	}))))
	order := n.creation(f, 100)
	order.Layout = &types.AggregateLayout{IndexEntries: files}
	id := must(n.tryCreate(f, order))
	n.mustSend(n.commitment(id, f))
	n.attest(id, upTo(12)...)
	record := func(i int) (apptest.Account, []sdk.Msg) {
		var chosen []int
		for j := range batch {
			chosen = append(chosen, (i*batch+j)%files)
		}
		return n.user, []sdk.Msg{&types.MsgRecordInclusion{Sender: n.user.String(), DealId: id, Proof: must(built.Prove(chosen...)).Bytes()}}
	}
	n.FullBlock(b, "RecordInclusion", "", record)
	n.FullBlock(b, "RecordInclusion/repeated", "", func(int) (apptest.Account, []sdk.Msg) { return record(0) })
}
