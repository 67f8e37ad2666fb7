package simulation

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"math/rand"
	"slices"

	"github.com/cosmos/gogoproto/proto"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"
	simtypes "github.com/cosmos/cosmos-sdk/types/simulation"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// providerAccounts is how many of the accounts, from the first, may be providers.
	providerAccounts = 18
	minBond          = 10_000
)

var storageOperations = []operation{
	{150, &types.MsgRegisterProvider{}, true, registerProviders},
	{20, &types.MsgUpdateProvider{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgUpdateProvider{
			Provider: w.provider(), Capacity: uint64(1+w.Intn(4)) << 30, Bond: new(unil(minBond + w.Int63n(minBond))),
			Domain: pick(w, []string{"a", "b", types.NoDomain}),
		})
	}},
	{24, &types.MsgPauseProvider{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgPauseProvider{Provider: w.provider()})
	}},
	{60, &types.MsgResumeProvider{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgResumeProvider{Provider: w.provider()})
	}},
	{8, &types.MsgLeave{}, true, func(w *world) []sdk.Msg { return one(&types.MsgLeave{Provider: w.provider()}) }},
	{30, &types.MsgWithdraw{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgWithdraw{Provider: w.provider()})
	}},
	{20, &types.MsgFundWorker{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgFundWorker{Provider: w.provider(), Worker: w.anyone(), Amount: unil(1 + w.Int63n(3))})
	}},
	{100, &types.MsgCreateDeal{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgCreateDeal{
			Owner: w.anyone(), Cid: pick(w, files()).cid.String(), Epochs: uint64(1 + w.Intn(12)),
			MaxPrice: unil(w.Int63n(100_000)), Exclusive: w.Intn(2) == 0,
			Slots: uint32(mdu.Slots + w.Intn(4)/3),
		})
	}},
	{200, &types.MsgCommitMDU{}, false, onDeal(uncommitted, func(w *world, d *types.Deal) sdk.Msg {
		roots := []types.MDURoots{types.NewMDURoots(fileOf(d).unit.Header.Roots())}
		count := max(int(d.Mdus-d.CommittedMdus)-w.Intn(2), 1)
		return &types.MsgCommitMDU{
			Owner: d.Owner, DealId: d.Id, FirstIndex: d.CommittedMdus, Roots: slices.Repeat(roots, count),
		}
	})},
	{20, &types.MsgExtendDeal{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgExtendDeal{Owner: d.Owner, DealId: d.Id, Epochs: uint64(w.Intn(6))}
	})},
	{20, &types.MsgTopUpDeal{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgTopUpDeal{Sender: w.anyone(), DealId: d.Id, Amount: unil(w.Int63n(1000))}
	})},
	{30, &types.MsgSetRenewal{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgSetRenewal{Owner: d.Owner, DealId: d.Id, Epochs: uint64(w.Intn(6))}
	})},
	{30, &types.MsgFundRenewals{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgFundRenewals{Sender: w.anyone(), Owner: d.Owner, Amount: unil(1 + w.Int63n(1000))}
	})},
	{30, &types.MsgWithdrawRenewals{}, true, onDeal(nil, func(_ *world, d *types.Deal) sdk.Msg {
		return &types.MsgWithdrawRenewals{Owner: d.Owner, Amount: new(unil(1))}
	})},
	{10, &types.MsgCancelDeal{}, true, onDeal(nil, func(_ *world, d *types.Deal) sdk.Msg {
		return &types.MsgCancelDeal{Owner: d.Owner, DealId: d.Id}
	})},
	{30, &types.MsgResizeDeal{}, true, onDeal(readable, func(_ *world, d *types.Deal) sdk.Msg {
		return &types.MsgResizeDeal{Owner: d.Owner, DealId: d.Id, Slots: mdu.Slots + 1}
	})},
	{30, &types.MsgReassignSlots{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgReassignSlots{Owner: d.Owner, DealId: d.Id, Slots: []uint32{uint32(w.Intn(mdu.Slots))}}
	})},
	{40, &types.MsgDemandBlob{}, true, onDeal(readable, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgDemandBlob{
			Sender: w.anyone(), DealId: d.Id, Slot: uint32(w.Intn(len(d.Slots))), Row: uint32(w.Intn(mdu.Rows)),
		}
	})},
	{10, &types.MsgRefuseDeal{}, true, onDeal(nil, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgRefuseDeal{Provider: cmp.Or(pick(w, d.Slots).Provider, w.provider()), DealId: d.Id}
	})},
	{40, &types.MsgAnswerDemand{}, false, answerDemands},
	{150, &types.MsgAttestSlot{}, false, attestSlots},
	{300, &types.MsgSubmitProof{}, false, submitProofs},
	{80, &types.MsgRecordInclusion{}, false, onDeal(packed, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgRecordInclusion{
			Sender: w.anyone(), DealId: d.Id, Proof: must(fileOf(d).packed.Prove(w.Intn(2))).Bytes(),
		}
	})},
	{30, &types.MsgVoidDeal{}, false, onDeal(voidable, func(w *world, d *types.Deal) sdk.Msg {
		return &types.MsgVoidDeal{Sender: w.anyone(), DealId: d.Id, Proof: fileOf(d).mismatch}
	})},
	{20, &types.MsgSubmitSegment{}, true, submitSegment},
}

func uncommitted(d *types.Deal) bool { return d.CommittedMdus < d.Mdus }
func packed(d *types.Deal) bool      { return d.Status.Readable() && fileOf(d).packed != nil }
func voidable(d *types.Deal) bool    { return d.CommittedMdus > 0 && fileOf(d).mismatch != nil }

func storageGenesis(r *rand.Rand) proto.Message {
	g := types.DefaultGenesis()
	p := &g.Params
	p.EpochBlocks, p.ActivationBlocks = uint64(4+r.Intn(4)), uint64(10+r.Intn(10))
	p.FillBlocks, p.BlocksPerMdu = uint64(3+r.Intn(6)), uint64(r.Intn(3))
	p.MinBond, p.BondPerGib = math.NewInt(minBond), math.NewInt(r.Int63n(minBond/4))
	p.DealDeposit = math.NewInt(r.Int63n(1000))
	p.MissWindowEpochs, p.MaxMisses, p.JailEpochs, p.UnbondingEpochs = 6, uint64(2+r.Intn(2)), uint64(r.Intn(3)), 2
	p.LostAfterEpochs, p.DemandBond, p.DemandBlocks = uint64(1+r.Intn(4)), uint64(1+r.Intn(1000)), uint64(2+r.Intn(8))
	p.SweepsFromEpoch = 0 // Its providers keep no state between blocks. The deterministic simulator covers sweeps.
	p.AbandonFeeEpochs = uint64(r.Intn(4))
	p.ArchiveDepth, p.SegmentRecords, p.HistoryMinProviders = 2, uint64(1+r.Intn(8)), 2
	return g
}

func storageProposal(w *world, authority string) sdk.Msg {
	p := must(w.storage.Params(w.ctx, &types.QueryParamsRequest{})).Params
	p.Price, p.FillBlocks = math.NewInt(1+w.Int63n(5000)), uint64(3+w.Intn(6))
	p.SlashFraction = math.LegacyNewDecWithPrec(w.Int63n(101), 2)
	return &types.MsgUpdateParams{Authority: authority, Params: p}
}

func (w *world) provider() string {
	return pick(w, w.accounts[:min(len(w.accounts), providerAccounts)]).Address.String()
}

// running lists the providers that are up. Two at a time are down, for long enough to be slashed.
func (w *world) running() []types.Provider {
	turn := uint64(w.ctx.BlockHeight() / 40)
	return slices.DeleteFunc(must(w.storage.Providers(w.ctx, &types.QueryProvidersRequest{})).Providers,
		func(p types.Provider) bool { return p.Number%(providerAccounts/2) == turn%(providerAccounts/2) })
}

// onDeal makes a message about a recent file's deal that is live, and is as wanted.
func onDeal(wanted func(*types.Deal) bool, message func(*world, *types.Deal) sdk.Msg) func(*world) []sdk.Msg {
	return func(w *world) []sdk.Msg {
		newest := &types.QueryDealsRequest{Pagination: &query.PageRequest{Limit: 16, Reverse: true}}
		deals := must(w.storage.Deals(w.ctx, newest)).Deals
		deals = slices.DeleteFunc(deals, func(d types.Deal) bool { return !w.live(&d) || wanted != nil && !wanted(&d) })
		if len(deals) == 0 {
			return nil
		}
		return one(message(w, new(pick(w, deals))))
	}
}

func readable(d *types.Deal) bool { return d.Status.Readable() }

// live also leaves out a deal whose expiry is still in the queue.
func (w *world) live(d *types.Deal) bool {
	return d.Status == types.DealPending ||
		d.Status.Readable() && d.EndEpoch > must(w.storage.Epoch(w.ctx, &types.QueryEpochRequest{})).Epoch.Number
}

func registerProviders(w *world) (msgs []sdk.Msg) {
	for range 6 {
		msgs = append(msgs, &types.MsgRegisterProvider{
			Provider: w.provider(), Endpoint: "https://provider.example",
			Moniker: simtypes.RandStringOfLength(w.Rand, 8), Capacity: 1 << 30, Bond: unil(2 * minBond),
		})
	}
	return msgs
}

func attestSlots(w *world) (msgs []sdk.Msg) {
	for _, p := range w.running() {
		filling := &types.QueryHoldingsRequest{Address: p.Address, Filling: true}
		for _, h := range must(w.storage.Holdings(w.ctx, filling)).Holdings {
			d := must(w.storage.Deal(w.ctx, &types.QueryDealRequest{DealId: uint64(h.DealId)})).Deal
			if w.live(&d) && (d.History || d.CommittedMdus == d.Mdus) && w.Intn(8) > 0 {
				msgs = append(msgs, &types.MsgAttestSlot{
					Provider: p.Address, DealId: h.DealId, Slots: []uint32{h.Slot},
				})
			}
		}
	}
	return msgs
}

func secret(provider string, epoch types.Epoch) types.Secret {
	return sha256.Sum256(fmt.Append(nil, provider, epoch))
}

func submitProofs(w *world) (msgs []sdk.Msg) {
	for _, p := range w.running() {
		c := must(w.storage.Challenge(w.ctx, &types.QueryChallengeRequest{Address: p.Address})).Challenge
		if c == nil {
			continue
		}
		msg := &types.MsgSubmitProof{
			Provider: p.Address, Epoch: c.Epoch, NextSecretCommitment: secret(p.Address, c.Epoch).Commitment(p.Address),
		}
		if len(c.SecretCommitment) > 0 {
			last := secret(p.Address, p.LastProofEpoch)
			msg.Secret = last[:]
		}
		var blobs []*kzg.Blob
		for _, sample := range c.Samples {
			blob, evidence := w.sample(sample)
			blobs, msg.Evidence = append(blobs, blob), append(msg.Evidence, evidence)
		}
		// Blobs of zeros have the same opening at every point.
		proof, value := kzg.Proof(kzg.ZeroCommitment()), kzg.Scalar{}
		if slices.ContainsFunc(blobs, func(b *kzg.Blob) bool { return *b != kzg.Blob{} }) {
			var err error
			proof, value, err = possession.Prove(committer, blobs, kzg.Scalar(c.Weight), kzg.Scalar(c.Point))
			must(0, err)
		}
		msg.Proof, msg.Value = proof[:], value[:]
		msgs = append(msgs, msg)
	}
	return msgs
}

func (w *world) sample(s types.Sample) (blob *kzg.Blob, evidence []byte) {
	if s.DealId.IsHistory() {
		_, header := zeroSegment()
		return files()[0].unit.Blob(0), header
	}
	unit := fileOf(&must(w.storage.Deal(w.ctx, &types.QueryDealRequest{DealId: uint64(s.DealId)})).Deal).unit
	return blobOf(unit, s.Slot, s.Row), possession.NewEvidence(&unit.Header, int(s.Row)).Bytes()
}

func blobOf(unit *mdu.MDU, slot, row uint32) *kzg.Blob {
	if slot < mdu.Slots {
		return &unit.Shards[slot][row]
	}
	shard := new(mdu.Shard)
	return must(&shard[row], unit.Derive(mdu.Slot(slot), shard))
}

func answerDemands(w *world) (msgs []sdk.Msg) {
	for _, p := range w.running() {
		for _, d := range must(w.storage.Demands(w.ctx, &types.QueryDemandsRequest{Address: p.Address})).Demands {
			found, err := w.storage.Deal(w.ctx, &types.QueryDealRequest{DealId: uint64(d.DealId)})
			if err != nil {
				continue // The deal has been pruned.
			}
			unit := fileOf(&found.Deal).unit
			disclosure := must(
				possession.Disclose(committer, &unit.Header, int(d.Row), mdu.Slot(d.Slot), blobOf(unit, d.Slot, d.Row)))
			msgs = append(msgs, &types.MsgAnswerDemand{
				Provider: p.Address, DealId: d.DealId, Slot: d.Slot, Sender: d.Sender, Disclosure: disclosure,
			})
		}
	}
	return msgs
}

// submitSegment has most validators vote for a segment of the next two blocks, deep enough or not.
func submitSegment(w *world) (msgs []sdk.Msg) {
	state := must(w.storage.History(w.ctx, &types.QueryHistoryRequest{}))
	header := segment.Header{Index: state.History.Segments, FirstHeight: state.InitialHeight}
	header.Commitment, _ = zeroSegment()
	if header.Index > 0 {
		last := must(w.storage.Segment(w.ctx, &types.QuerySegmentRequest{Index: header.Index - 1})).Segment.Header
		header.Previous, header.FirstHeight = must(last.Parse()).Hash(), last.NextHeight()
	}
	header.LastHeight = header.FirstHeight + 1
	for _, member := range w.currentSet().Set.Members {
		if w.Intn(8) > 0 {
			msgs = append(msgs,
				&types.MsgSubmitSegment{Validator: member.Validator, Header: types.NewSegmentHeader(header)})
		}
	}
	return msgs
}
