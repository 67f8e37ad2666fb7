package history

import (
	"testing"
	"time"

	cmtlog "github.com/cometbft/cometbft/libs/log"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	sm "github.com/cometbft/cometbft/state"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

// The block has a wrong app hash, so one whose commit passes stops at the next check.
func TestForgedCommitIsRefused(t *testing.T) {
	const chainID = "restored"
	validators, keys := cmttypes.RandValidatorSet(4, 10)
	strangers, strangersKeys := cmttypes.RandValidatorSet(4, 10)
	genesis := &cmttypes.GenesisDoc{ChainID: chainID, GenesisTime: time.Unix(1, 0)}
	for _, v := range validators.Validators {
		genesis.Validators = append(genesis.Validators, cmttypes.GenesisValidator{PubKey: v.PubKey, Power: v.VotingPower})
	}
	state, err := sm.MakeGenesisState(genesis)
	require.NoError(t, err)
	node := &Node{state: state, executor: sm.NewBlockExecutor(nil, cmtlog.NewNopLogger(), nil, nil, nil, nil)}

	makeBlock := func(tx string) *cmttypes.Block {
		block := cmttypes.MakeBlock(1, []cmttypes.Tx{cmttypes.Tx(tx)}, &cmttypes.Commit{}, nil)
		block.Populate(state.Version.Consensus, chainID, genesis.GenesisTime, cmttypes.BlockID{}, validators.Hash(), validators.Hash(),
			state.ConsensusParams.Hash(), []byte("wrong"), nil, validators.Validators[0].Address)
		return block
	}
	block := makeBlock("archived")
	sign := func(block *cmttypes.Block, chainID string, height int64, set *cmttypes.ValidatorSet, keys []cmttypes.PrivValidator) *cmttypes.Commit {
		parts, err := block.MakePartSet(cmttypes.BlockPartSizeBytes)
		require.NoError(t, err)
		votes := cmttypes.NewVoteSet(chainID, height, 0, cmtproto.PrecommitType, set)
		commit, err := cmttypes.MakeExtCommit(cmttypes.BlockID{Hash: block.Hash(), PartSetHeader: parts.Header()}, height, 0, votes, keys, time.Unix(2, 0), false)
		require.NoError(t, err)
		return commit.ToCommit()
	}
	edited := func(edit func(*cmttypes.Commit)) *cmttypes.Commit {
		commit := sign(block, chainID, 1, validators, keys)
		edit(commit)
		return commit
	}

	require.ErrorContains(t, node.apply(block, edited(func(*cmttypes.Commit) {})), "AppHash")
	// Under format 1 a proposer could add an unknown field, and validators then signed those bytes.
	message, err := block.ToProto()
	require.NoError(t, err)
	sent, err := message.Marshal()
	require.NoError(t, err)
	odd := cmttypes.BlockID{Hash: block.Hash(), PartSetHeader: cmttypes.NewPartSetFromData(append(sent, 0x78, 0x01), cmttypes.BlockPartSizeBytes).Header()}
	ofOddBytes, err := cmttypes.MakeExtCommit(odd, 1, 0, cmttypes.NewVoteSet(chainID, 1, 0, cmtproto.PrecommitType, validators), keys, time.Unix(2, 0), false)
	require.NoError(t, err)
	require.ErrorContains(t, node.apply(block, ofOddBytes.ToCommit()), "AppHash")

	for name, commit := range map[string]*cmttypes.Commit{
		"none":             nil,
		"another block":    sign(makeBlock("forged"), chainID, 1, validators, keys),
		"another chain":    sign(block, "other", 1, validators, keys),
		"another height":   sign(block, chainID, 2, validators, keys),
		"other validators": sign(block, chainID, 1, strangers, strangersKeys),
		"another round":    edited(func(c *cmttypes.Commit) { c.Round++ }),
		"other parts":      edited(func(c *cmttypes.Commit) { c.BlockID = odd }),
		"a bad signature":  edited(func(c *cmttypes.Commit) { c.Signatures[0].Signature[0] ^= 1 }),
		"half of the stake": edited(func(c *cmttypes.Commit) {
			c.Signatures[0], c.Signatures[1] = cmttypes.NewCommitSigAbsent(), cmttypes.NewCommitSigAbsent()
		}),
	} {
		require.ErrorContains(t, node.apply(block, commit), "did not commit it", name)
	}
}
