package chain_test

import (
	"slices"
	"testing"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	cryptocodec "github.com/cosmos/cosmos-sdk/crypto/codec"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
)

// rogue is a validator with a quarter of the stake and no node. The test makes its proposals.
type rogue struct {
	*chaintest.Chain
	t   *testing.T
	key cmted25519.PrivKey
}

func newRogue(t *testing.T) *rogue {
	r := &rogue{t: t, key: cmted25519.GenPrivKeyFromSecret([]byte("rogue"))}
	r.Chain = chaintest.Start(t, chaintest.Config{
		// The honest node waits for the test, however long it takes.
		Comet: func(c *cmtconfig.Config) {
			c.Consensus.TimeoutPropose, c.Consensus.TimeoutPrecommit = time.Hour, 10*time.Millisecond
		},
		Genesis: func(b *genesis.Builder) {
			operator := secp256k1.GenPrivKeyFromSecret([]byte("rogue"))
			key, err := cryptocodec.FromCmtPubKeyInterface(r.key.PubKey())
			require.NoError(t, err)
			b.AddAccount(sdk.AccAddress(operator.PubKey().Address()), chaintest.Balance)
			b.AddValidator(operator, "rogue", key, chaintest.Balance/3000)
		},
	})
	return r
}

// propose waits for the rogue's turn, sends a block of txs with extra bytes after its encoding, and
// reports whether that block was committed. Either way the chain must go on.
func (r *rogue) propose(txs func(now time.Time) [][]byte, extra ...byte) bool {
	t, consensus := r.t, r.Node().Consensus
	require.Eventually(t, func() bool {
		round := consensus.GetRoundState()
		return slices.Equal(round.Validators.GetProposer().Address, r.key.PubKey().Address()) && round.Proposal == nil
	}, time.Minute, time.Millisecond)
	round, state := consensus.GetRoundState(), consensus.GetState()
	block, err := state.MakeBlock(round.Height, cmttypes.ToTxs(txs(state.LastBlockTime)), r.Node().BlockStore().LoadSeenCommit(round.Height-1), nil, r.key.PubKey().Address())
	require.NoError(t, err)
	message, err := block.ToProto()
	require.NoError(t, err)
	encoded, err := message.Marshal()
	require.NoError(t, err)
	parts := cmttypes.NewPartSetFromData(append(encoded, extra...), cmttypes.BlockPartSizeBytes)

	proposal := cmttypes.NewProposal(round.Height, round.Round, -1, cmttypes.BlockID{Hash: block.Hash(), PartSetHeader: parts.Header()})
	proposal.Signature, err = r.key.Sign(cmttypes.ProposalSignBytes(chaintest.ChainID, proposal.ToProto()))
	require.NoError(t, err)
	require.NoError(t, consensus.SetProposalAndBlock(proposal, block, parts, "rogue"))

	_, err = r.Client.WaitHeight(t.Context(), round.Height)
	require.NoError(t, err)
	return slices.Equal(r.Node().BlockStore().LoadBlock(round.Height).Hash(), block.Hash())
}

func TestBadProposerLosesItsRound(t *testing.T) {
	t.Parallel()
	r := newRogue(t)
	user := apptest.Account{Key: r.Accounts[0].Key, Address: r.Accounts[0].AccAddress()}
	info, err := authtypes.NewQueryClient(r.Client).AccountInfo(t.Context(), &authtypes.QueryAccountInfoRequest{Address: user.String()})
	require.NoError(t, err)
	sends := func(count int, life time.Duration, gas uint64, fee int64) func(time.Time) [][]byte {
		return func(now time.Time) (txs [][]byte) {
			for i := range count {
				txs = append(txs, apptest.SignFor(t, chaintest.ChainID, user, info.Info.AccountNumber, apptest.Tx{
					Msgs: []sdk.Msg{banktypes.NewMsgSend(user.Address, user.Address, apptest.Coins(1))}, Gas: gas, Fee: fee, Timeout: now.Add(life + time.Duration(i)),
				}))
			}
			return txs
		}
	}
	good := sends(2, time.Minute, 200_000, 1)

	require.True(t, r.propose(good))
	require.False(t, r.propose(func(time.Time) [][]byte { return slices.Repeat([][]byte{{}}, 200_000) }), "junk")
	require.False(t, r.propose(sends(1, -time.Second, app.BlockGasLimit, 1)), "expired")
	require.False(t, r.propose(sends(1, time.Minute, 200_000, chaintest.Balance+1)), "unpaid")
	require.False(t, r.propose(sends(2, time.Minute, app.BlockGasLimit, 1)), "oversized")
	require.False(t, r.propose(good, 0x78, 0x01), "with an unknown field")
	require.True(t, r.propose(good))
}
