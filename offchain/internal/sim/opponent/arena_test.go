package opponent

import (
	"crypto/sha256"
	"hash"
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	availability "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	honestProviders  = 14
	leastBond        = 100_000_000
	honestBond       = 10 * leastBond
	maxBond          = 40 * leastBond
	purse            = 30_000_000_000
	epochBlocks      = 8
	activationBlocks = 48
)

// arena is a chain with an opponent, some providers that only ever attest one deal, and that deal's owner.
type arena struct {
	chain    *apptest.Chain
	opponent *Opponent
	owner    apptest.Account
	// offered hashes all that the opponent has sent.
	offered hash.Hash
	notes   []string
	// succeeded counts the opponent's messages that blocks have run, by type URL.
	succeeded map[string]int
	tb        testing.TB
}

func (a *arena) App() *app.App        { return a.chain.App }
func (a *arena) Context() sdk.Context { return a.chain.Context() }
func (a *arena) ChainID() string      { return apptest.ChainID }

func (a *arena) Offer(tx []byte) error {
	require.LessOrEqual(a.tb, len(tx), maxTxBytes)
	a.offered.Write(tx)
	return a.chain.Offer(tx)
}

func newArena(tb testing.TB, funds, bondLimit int64) *arena {
	c := apptest.New(tb, apptest.WithAccounts(honestProviders+1),
		apptest.WithBaseApp(baseapp.SetMinGasPrices("0.001unil")),
		apptest.WithGenesis(types.ModuleName, func(g *types.GenesisState) {
			p := &g.Params
			p.EpochBlocks, p.ActivationBlocks, p.FillBlocks, p.DemandBlocks = epochBlocks, activationBlocks, 16, 8
			p.UnbondingEpochs = 2
		}))
	a := &arena{
		chain: c, owner: c.Accounts[honestProviders], offered: sha256.New(), succeeded: map[string]int{}, tb: tb,
	}
	player := apptest.NewAccount("opponent")
	c.MustDeliver(a.owner, banktypes.NewMsgSend(a.owner.Address, player.Address, apptest.Coins(funds)))
	a.storeOneFile()
	a.opponent = New(a, Config{
		Name: "opponent", Key: player.Key, MaxBond: func() math.Int { return math.NewInt(bondLimit) },
		Note: func(note string) { a.notes = append(a.notes, note) },
	})
	return a
}

func (a *arena) storeOneFile() {
	c, providers := a.chain, map[string]apptest.Account{}
	var txs [][]byte
	for _, p := range c.Accounts[:honestProviders] {
		providers[p.String()] = p
		txs = append(txs, c.Sign(p, apptest.Tx{Gas: 1e6, Msgs: []sdk.Msg{&types.MsgRegisterProvider{
			Provider: p.String(), Endpoint: "http://honest.invalid", Capacity: 100_000 * mdu.ShardSize,
			Bond: types.Coin(math.NewInt(honestBond)),
		}}}))
	}
	c.NextBlock(txs...)
	roots := []types.MDURoots{types.NewMDURoots(zeroRoots())}
	cid := piece.CID{Root: zeroRoots().Piece, Size: mdu.UserBytes}
	c.MustDeliver(a.owner,
		&types.MsgCreateDeal{Owner: a.owner.String(), Cid: cid.String(), Epochs: 500, MaxPrice: apptest.Coins(1e9)[0]},
		&types.MsgCommitMDU{Owner: a.owner.String(), DealId: 1, Roots: roots})
	txs = nil
	for i, slot := range newView(a, nil).deal(1).Slots {
		attest := &types.MsgAttestSlot{Provider: slot.Provider, DealId: 1, Slots: []uint32{uint32(i)}}
		txs = append(txs, c.Sign(providers[slot.Provider], apptest.Tx{Gas: 1e6, Msgs: []sdk.Msg{attest}}))
	}
	c.NextBlock(txs...)
	require.Equal(a.tb, types.DealActive, newView(a, nil).deal(1).Status)
}

// submitOnePayload makes a candidate that the chain's validator has attested.
func (a *arena) submitOnePayload() {
	c, v := a.chain, a.chain.Validators[0]
	c.MustDeliver(v.Account, &availability.MsgRegister{
		Validator: v.String(), Endpoint: "http://honest.invalid", Key: v.Key.PubKey().Bytes(),
	})
	c.AdvanceBlocks(2)
	now := a.view()
	current := must(now.availability.Set(now.ctx, &availability.QuerySetRequest{}))
	terms := availability.Terms{
		Submitter: v.String(), Root: make([]byte, 32), PayloadSize: 1000, Set: current.Set.Id, Height: current.Height,
		ExpiryHeight: current.Height + int64(current.Params.BackingBlocks), MaxCost: current.Params.Cost(1000),
	}
	signature := must(v.Key.Sign(current.Set.Members[0].BackingBytes(terms.Digest(apptest.ChainID))))
	backings := []availability.Backing{{Signature: signature}}
	c.MustDeliver(v.Account,
		&availability.MsgSubmit{Submitter: v.String(), Terms: terms, Backings: backings},
		&availability.MsgAttest{Validator: v.String(), First: 1, Bitfield: []byte{1}})
}

func (a *arena) view() *view { return newView(a, a.opponent.wallet) }

// block lets the opponent move, and mines. An honest transaction is in each block, as on a busy chain.
func (a *arena) block() {
	a.opponent.Step()
	send := banktypes.NewMsgSend(a.owner.Address, a.owner.Address, apptest.Coins(1))
	// The opponent may have filled the mempool.
	_ = a.chain.Offer(a.chain.Sign(a.owner, apptest.Tx{Msgs: []sdk.Msg{send}, Gas: 150_000, Fee: 150_000}))
	_, results := a.chain.Mine()
	for _, result := range results {
		for _, event := range result.Events {
			if event.Type == sdk.EventTypeMessage && event.Attributes[0].Key == sdk.AttributeKeyAction {
				a.succeeded[event.Attributes[0].Value]++
			}
		}
	}
}

// play runs a tactic until it ends, and calls observe after each block.
func (a *arena) play(t *tactic, blocks int, observe func()) {
	a.opponent.plays = append(a.opponent.plays, newPlay(a.opponent, t, blocks))
	for !a.opponent.Idle() {
		a.block()
		observe()
	}
}
