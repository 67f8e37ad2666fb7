package keeper_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/availability/keeper"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

func TestFinalOnlyAboveTwoThirds(t *testing.T) {
	n := newNetwork(t, 6)
	p := n.pending()
	require.EqualValues(t, -int64(defaults.Cost(1000)), n.gained(n.rollup))
	n.attest(p, 0, 1, 2, 3)
	n.attest(p, 3)
	n.requireStatus(p, types.StatusPending)
	n.attest(p, 4)
	n.requireStatus(p, types.StatusAvailable)

	n.AdvanceBlocks(grace)
	n.attest(p, 5) // too late to share the fee
	n.refuses(types.ErrNothingOwed, n.member(p, 0).Account, &types.MsgWithdraw{Validator: n.member(p, 0).String()})
	n.AdvanceBlocks(int(n.candidate(p).RetainHeight - n.Height()))
	n.requireStatus(p, types.StatusAvailable)
	n.NextBlock()
	_, err := n.query().Candidate(t.Context(), &types.QueryCandidateRequest{Id: p.id})
	require.Equal(t, codes.NotFound, status.Code(err))
	require.EqualValues(t, -int64(defaults.Fee(1000)), n.gained(n.rollup))
	for i := range 5 {
		v := n.member(p, i)
		n.MustDeliver(v.Account, &types.MsgWithdraw{Validator: v.String()})
		require.EqualValues(t, defaults.Fee(1000)/5, n.gained(v.Account))
	}
	require.True(t, n.audit().Locked().IsZero())
}

func TestOneBitfieldCoversManyCandidates(t *testing.T) {
	n := newNetwork(t, 1)
	a, b, c := n.pending(), n.pending(), n.pending()
	v := n.Validators[0]
	n.refuses(types.ErrNotFound, n.stranger, &types.MsgAttest{Validator: n.stranger.String(), First: a.id, Bitfield: []byte{1}})
	n.refuses(types.ErrInvalid, v.Account, &types.MsgAttest{Validator: v.String(), Bitfield: make([]byte, types.MaxBitfieldBytes+1)})
	attest := &types.MsgAttest{Validator: v.String(), First: a.id, Bitfield: []byte{0b1111_0101}}
	result := n.NextBlock(n.Sign(v.Account, apptest.Tx{Msgs: []sdk.Msg{attest}, Mode: signing.SignMode_SIGN_MODE_LEGACY_AMINO_JSON})).TxResults[0]
	require.NoError(t, apptest.TxError(result))
	n.requireStatus(a, types.StatusAvailable)
	n.requireStatus(b, types.StatusPending)
	n.requireStatus(c, types.StatusAvailable)

	duties, err := n.query().Duties(t.Context(), &types.QueryDutiesRequest{Validator: v.String()})
	require.NoError(t, err)
	require.Equal(t, []types.Candidate{n.candidate(b)}, duties.Open)
	byRoot, err := n.query().Candidates(t.Context(), &types.QueryCandidatesRequest{Root: " 0x" + strings.ToUpper(c.coded.Root().String())})
	require.NoError(t, err)
	require.Equal(t, []types.Candidate{n.candidate(c)}, byRoot.Candidates)
	first, err := n.query().Candidates(t.Context(), &types.QueryCandidatesRequest{Pagination: &query.PageRequest{Limit: 2}})
	require.NoError(t, err)
	rest, err := n.query().Candidates(t.Context(), &types.QueryCandidatesRequest{Pagination: &query.PageRequest{Key: first.Pagination.NextKey}})
	require.NoError(t, err)
	require.Equal(t, n.audit().Candidates, slices.Concat(first.Candidates, rest.Candidates))
}

func TestBackingsBindEveryTerm(t *testing.T) {
	n := newNetwork(t, 12)
	n.MustDeliver(n.Validators[0].Account, register(n.Validators[0], workerKey(n.Validators[0].String())))
	groups := func(p *payload) [][]uint32 { return p.set.Groups(n.currentSet().Params, p.Terms.Height) }
	cases := map[string]struct {
		want   error
		tamper func(*payload)
	}{
		"root":     {types.ErrNotBacked, func(p *payload) { p.Terms.Root[0] ^= 1 }},
		"size":     {types.ErrNotBacked, func(p *payload) { p.Terms.PayloadSize-- }},
		"expiry":   {types.ErrNotBacked, func(p *payload) { p.Terms.ExpiryHeight-- }},
		"height":   {types.ErrNotBacked, func(p *payload) { p.Terms.Height++ }},
		"cost":     {types.ErrNotBacked, func(p *payload) { p.Terms.MaxCost++ }},
		"set":      {types.ErrExpired, func(p *payload) { p.Terms.Set-- }},
		"no set":   {types.ErrNotFound, func(p *payload) { p.Terms.Set++ }},
		"chain":    {types.ErrNotBacked, func(p *payload) { n.sign(p, "other", groups(p)[0]...) }},
		"minority": {types.ErrNotBacked, func(p *payload) { p.Backings = p.Backings[:1] }},
		"nobody":   {types.ErrNotBacked, func(p *payload) { p.Backings = nil }},
		"twice":    {types.ErrNotBacked, func(p *payload) { p.Backings[1] = p.Backings[0] }},
		"member":   {types.ErrNotBacked, func(p *payload) { p.Backings[1].Member = 1 << 31 }},
		"swapped":  {types.ErrNotBacked, func(p *payload) { p.Backings[1].Signature = p.Backings[0].Signature }},
		"two groups": {types.ErrNotBacked, func(p *payload) {
			n.sign(p, apptest.ChainID, slices.Sorted(slices.Values([]uint32{groups(p)[0][0], groups(p)[1][0]}))...)
		}},
		"off duty": {types.ErrNotBacked, func(p *payload) {
			n.sign(p, apptest.ChainID, p.set.Groups(n.currentSet().Params, p.Terms.Height+rotation)[2]...)
		}},
		"future":     {types.ErrExpired, func(p *payload) { p.Terms.Height += 2 }},
		"long life":  {types.ErrInvalid, func(p *payload) { p.Terms.ExpiryHeight++ }},
		"short root": {types.ErrInvalid, func(p *payload) { p.Terms.Root = nil }},
		"huge":       {types.ErrInvalid, func(p *payload) { p.Terms.PayloadSize = stripe.MaxPayload + 1 }},
		"dear":       {types.ErrCostTooHigh, func(p *payload) { p.Terms.MaxCost--; n.sign(p, apptest.ChainID, groups(p)[0]...) }},
	}
	// In this order, the earlier set is tried before it is retired.
	for _, name := range slices.Sorted(maps.Keys(cases)) {
		c, p := cases[name], n.prepare(1000, false)
		require.Len(t, p.Backings, 2)
		c.tamper(p)
		n.refuses(c.want, n.rollup, p.MsgSubmit, name)
	}
	stolen := n.prepare(1000, false)
	stolen.Submitter = n.stranger.String()
	n.refuses(types.ErrUnauthorized, n.stranger, stolen.MsgSubmit)
	stolen.Terms.Submitter = n.stranger.String()
	n.refuses(types.ErrNotBacked, n.stranger, stolen.MsgSubmit)
	require.Empty(t, n.audit().Candidates)

	standIn := n.prepare(1000, false)
	n.sign(standIn, apptest.ChainID, groups(standIn)[2]...)
	n.requireStatus(n.submit(standIn), types.StatusPending)
}

func TestBackingsAreUsedOnce(t *testing.T) {
	n := newNetwork(t, 1, func(p *types.Params) { p.RetentionBlocks = grace })
	p := n.pending()
	n.attest(p, 0)
	for n.Height() < p.Terms.ExpiryHeight {
		require.EqualValues(t, 1, n.submit(p).id)
	}
	n.refuses(types.ErrExpired, n.rollup, p.MsgSubmit)
	require.EqualValues(t, -int64(defaults.Fee(1000)), n.gained(n.rollup))
}

func TestPendingBytesAreBounded(t *testing.T) {
	n := newNetwork(t, 1, func(p *types.Params) { p.MaxPendingBytes = stripe.MaxPayload })
	small, large := n.pending(), n.prepare(1, false)
	large.Terms.PayloadSize, large.Terms.MaxCost = stripe.MaxPayload, defaults.Cost(stripe.MaxPayload)
	n.sign(large, apptest.ChainID, 0)
	n.refuses(types.ErrBusy, n.rollup, large.MsgSubmit)
	n.attest(small, 0)
	n.submit(large)
}

func TestOneSubmitterLeavesRoomForOthers(t *testing.T) {
	for name, c := range map[string]struct {
		size uint64
		half int
	}{
		"bytes":      {stripe.MaxPayload, int(defaults.MaxPendingBytes / stripe.MaxPayload / 2)},
		"candidates": {1, types.MaxOpenCandidates / 2},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 1)
			p := n.prepare(1, false)
			submit := func(submitter apptest.Account) error {
				p.Submitter, p.Terms.Submitter, p.Terms.PayloadSize = submitter.String(), submitter.String(), c.size
				// The cost makes each a new request.
				p.Terms.MaxCost = max(p.Terms.MaxCost, defaults.Cost(c.size)) + 1
				n.sign(p, apptest.ChainID, 0)
				_, err := n.App.MsgServiceRouter().Handler(p.MsgSubmit)(n.Context(), p.MsgSubmit)
				return err
			}
			for range c.half {
				require.NoError(t, submit(n.rollup))
			}
			require.ErrorIs(t, submit(n.rollup), types.ErrBusy)
			require.NoError(t, submit(n.stranger))
			require.NoError(t, submit(n.stranger))
			require.ErrorIs(t, submit(n.rollup), types.ErrBusy)
			n.audit()
		})
	}
}

func TestStakeIsFixedPerCandidate(t *testing.T) {
	n := newNetwork(t, 4)
	p := n.pending()
	n.AdvanceBlocks(rotation - int(n.Height()))
	require.Equal(t, p.set, n.currentSet().Set, "an unchanged set is not stored again")
	old := n.prepare(1000, false)
	whale := n.member(p, 0)
	n.MustDeliver(n.stranger, stakingtypes.NewMsgDelegate(n.stranger.String(), whale.Operator().String(), apptest.Coins(100 * apptest.Stake)[0]))
	n.MustDeliver(whale.Account, register(whale, workerKey(whale.String())))
	n.NextBlock()

	fresh := n.pending()
	require.Equal(t, p.set.Id+1, fresh.set.Id)
	for _, c := range []*payload{p, n.submit(old), fresh} {
		n.attest(c, 0)
	}
	n.requireStatus(p, types.StatusPending)
	n.requireStatus(old, types.StatusPending)
	n.requireStatus(fresh, types.StatusAvailable)

	n.MustDeliver(whale.Account, register(whale, n.stranger))
	n.MustDeliver(whale.Account, register(whale, n.rollup))
	n.AdvanceBlocks(backing + 2)
	var ids []uint64
	for _, set := range n.audit().Sets {
		ids = append(ids, set.Id-p.set.Id)
	}
	require.Equal(t, []uint64{0, 1, 3}, ids, "a set with no candidate does not wait for older ones")
	n.AdvanceBlocks(timeout + retention - backing)
	require.Len(t, n.audit().Sets, 1)
}

func TestRegistrationAndParams(t *testing.T) {
	n := newNetwork(t, 1)
	v := n.Validators[0]
	n.refuses(types.ErrUnauthorized, n.stranger, register(apptest.Validator{Account: n.stranger}, n.stranger))
	n.refuses(types.ErrInvalid, v.Account, &types.MsgRegister{Validator: v.String(), Endpoint: "https://da.example.org", Key: []byte{2}})
	n.refuses(types.ErrUnauthorized, n.stranger, &types.MsgUpdateParams{Authority: n.stranger.String(), Params: defaults})

	server := keeper.NewMsgServer(n.App.AvailabilityKeeper)
	hasty := defaults
	hasty.AnswerBlocks = 1
	_, err := server.UpdateParams(n.Context(), &types.MsgUpdateParams{Authority: app.Authority(), Params: hasty})
	require.ErrorContains(t, err, "answer_blocks")
	_, err = server.UpdateParams(n.Context(), &types.MsgUpdateParams{Authority: app.Authority(), Params: defaults})
	require.NoError(t, err)
	require.EqualValues(t, defaults.AnswerBlocks, n.currentSet().Params.AnswerBlocks)
}
