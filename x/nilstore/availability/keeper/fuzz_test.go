package keeper_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// FuzzMessages also runs the block hook past every deadline, and checks the records and the money.
func FuzzMessages(f *testing.F) {
	n := newNetwork(f, 4, func(p *types.Params) { p.AnswerBlocks = 100 })
	paid := n.pending()
	n.attest(paid, 0, 1, 2, 3)
	n.AdvanceBlocks(retention)
	pending, final, forged := n.pending(), n.pending(), n.submit(n.prepare(1000, true))
	n.attest(final, 0, 1, 2)
	n.MustDeliver(n.stranger, n.challenge(final, 1))
	n.AdvanceBlocks(grace)
	n.claim(pending, 0, 1)
	v, k := n.member(pending, 2), n.App.AvailabilityKeeper
	seeds := []sdk.Msg{
		register(v, n.stranger), n.prepare(500, false).MsgSubmit, n.challenge(final, 0), n.answer(final, 1, 1, 0), n.fraudProof(forged),
		&types.MsgAttest{Validator: v.String(), First: pending.id, Bitfield: []byte{7}}, &types.MsgClaim{Validator: v.String(), First: pending.id, Bitfield: []byte{1}},
		&types.MsgWithdraw{Validator: v.String()}, &types.MsgUpdateParams{Authority: app.Authority(), Params: defaults},
	}
	for _, msg := range seeds {
		branch, _ := n.Context().CacheContext()
		_, err := n.App.MsgServiceRouter().Handler(msg)(branch, msg)
		require.NoError(f, err, "%T", msg)
	}
	n.Fuzz(f, "nilchain.availability.v1", seeds, func(t *testing.T, ctx sdk.Context) {
		for range 3 {
			g, err := k.ExportGenesis(ctx)
			require.NoError(t, err)
			require.NoError(t, g.Validate())
			require.Equal(t, g.Locked().String(), n.App.BankKeeper.GetBalance(ctx, authtypes.NewModuleAddress(types.ModuleName), app.Denom).Amount.String())
			ctx = ctx.WithBlockHeight(ctx.BlockHeight() + 100)
			require.NoError(t, k.BeginBlock(ctx))
		}
	})
}

func FuzzGenesis(f *testing.F) {
	n := newNetwork(f, 4)
	p := n.pending()
	n.attest(p, 0, 1, 2)
	n.MustDeliver(n.stranger, n.challenge(p, 1))
	seed, err := n.audit().Marshal()
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		var g types.GenesisState
		if g.Unmarshal(data) == nil && g.Validate() == nil {
			require.False(t, g.Locked().IsNegative())
		}
	})
}
