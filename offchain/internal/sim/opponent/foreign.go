package opponent

import (
	"fmt"
	"sync"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmtversion "github.com/cometbft/cometbft/proto/tendermint/version"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	commitmenttypes "github.com/cosmos/ibc-go/v10/modules/core/23-commitment/types"
	ibcexported "github.com/cosmos/ibc-go/v10/modules/core/exported"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"
)

// The opponent holds all the keys of some made-up chains, so it can make light clients of them and sign any header.

const foreignChainID = "foreign"

var firstForeignHeight = clienttypes.NewHeight(0, 1)

// foreignChain is the validators of one.
type foreignChain struct {
	set  *cmttypes.ValidatorSet
	hash []byte
	keys map[string]ed25519.PrivKey
}

var foreignChains = sync.OnceValue(func() (chains []*foreignChain) {
	for _, size := range []int{1, 16, 150} {
		c := &foreignChain{keys: map[string]ed25519.PrivKey{}}
		var validators []*cmttypes.Validator
		for i := range size {
			key := ed25519.GenPrivKeyFromSecret(fmt.Append(nil, foreignChainID, i))
			validators = append(validators, cmttypes.NewValidator(key.PubKey(), 1))
			c.keys[string(key.PubKey().Address())] = key
		}
		c.set = cmttypes.NewValidatorSet(validators)
		c.hash = c.set.Hash()
		chains = append(chains, c)
	}
	return chains
})

// header returns a block that all have signed.
func (c *foreignChain) header(height int64, at time.Time) *ibctm.Header {
	header := cmttypes.Header{
		Version: cmtversion.Consensus{Block: version.BlockProtocol}, ChainID: foreignChainID, Height: height, Time: at,
		ValidatorsHash: c.hash, NextValidatorsHash: c.hash, AppHash: c.hash, ProposerAddress: c.set.Proposer.Address,
	}
	block := cmttypes.BlockID{Hash: header.Hash(), PartSetHeader: cmttypes.PartSetHeader{Total: 1, Hash: c.hash}}
	vote := cmtproto.Vote{Type: cmtproto.PrecommitType, Height: height, BlockID: block.ToProto(), Timestamp: at}
	signed, commit := cmttypes.VoteSignBytes(foreignChainID, &vote), cmttypes.Commit{Height: height, BlockID: block}
	for _, v := range c.set.Validators {
		commit.Signatures = append(commit.Signatures, cmttypes.CommitSig{
			BlockIDFlag: cmttypes.BlockIDFlagCommit, ValidatorAddress: v.Address, Timestamp: at,
			Signature: must(c.keys[string(v.Address)].Sign(signed)),
		})
	}
	set := must(c.set.ToProto())
	return &ibctm.Header{
		SignedHeader: &cmtproto.SignedHeader{Header: header.ToProto(), Commit: commit.ToProto()},
		ValidatorSet: set, TrustedHeight: firstForeignHeight, TrustedValidators: set,
	}
}

func fitClient(d *draft, _ field) ([]value, bool) { return data(d.clientID()), true }

func (d *draft) clientID() string {
	if d.subject.client == "" {
		return clienttypes.FormatClientIdentifier(ibcexported.Tendermint, 0)
	}
	return d.subject.client
}

func fitClientState(*draft, field) ([]value, bool) {
	const day = 24 * time.Hour
	return encoded(mustPack(ibctm.NewClientState(foreignChainID, ibctm.DefaultTrustLevel, 14*day, 21*day, time.Minute,
		firstForeignHeight, commitmenttypes.GetSDKSpecs(), nil))), true
}

func fitConsensusState(d *draft, f field) ([]value, bool) {
	c := oneOf(f.dice, foreignChains()...)
	at := d.now.ctx.BlockTime().Add(-time.Minute)
	return encoded(mustPack(ibctm.NewConsensusState(at, commitmenttypes.NewMerkleRoot(c.hash), c.hash))), true
}

// fitClientMessage gives a header, or a report of two at one height.
func fitClientMessage(d *draft, f field) ([]value, bool) {
	c := oneOf(f.dice, foreignChains()...)
	trusted, _ := d.now.app.IBCKeeper.ClientKeeper.GetClientConsensusState(d.now.ctx, d.clientID(), firstForeignHeight)
	for _, other := range foreignChains() {
		if state, ok := trusted.(*ibctm.ConsensusState); ok && string(state.NextValidatorsHash) == string(other.hash) {
			c = other
		}
	}
	first := d.now.foreignHeader(c, 0)
	if f.name != "misbehaviour" && f.chance(50) {
		return encoded(mustPack(first)), true
	}
	d.extreme(f, fmt.Sprintf("a fork by %d validators", c.set.Size()))
	return encoded(mustPack(ibctm.NewMisbehaviour(d.clientID(), first, d.now.foreignHeader(c, time.Second)))), true
}
