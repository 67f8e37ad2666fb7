package keeper_test

import (
	"crypto/sha256"
	"fmt"
	"testing"

	"cosmossdk.io/math"
	"cosmossdk.io/store/rootmulti"
	storetypes "cosmossdk.io/store/types"
	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	epochBlocks = 4
	capacity    = 100_000 << 20
	// shardSlash is what a provider pays for each shard that it loses.
	shardSlash = 1
	bond       = 1_000_000
	deposit    = 5000
	demandBond = 700
	spares     = 24 // accounts that a test may register
)

var (
	committer = kzg.NewCommitter()
	authority = sdk.MustBech32ifyAddressBytes("nil", authtypes.NewModuleAddress("gov"))
)

// source is the data behind a deal, as its providers would hold it.
type source interface {
	// sample returns a blob and the evidence for it.
	sample(types.Sample) (*kzg.Blob, []byte)
}

// network is the real app with providers that the test plays.
type network struct {
	*apptest.Chain
	t           testing.TB
	owner, user apptest.Account
	providers   []string
	data        map[types.DealID]source
	secrets     map[string]types.Secret // by commitment
	down        map[string]bool
	sweeps      map[sweepID]*testSweep
	// skips says which shards of a sweep a provider leaves out.
	skips map[string]func(position int) bool
}

func testParams() types.Params {
	p := types.DefaultParams()
	p.EpochBlocks, p.ActivationBlocks, p.FillBlocks, p.BlocksPerMdu = epochBlocks, 40, 6, 0
	p.MinBond, p.BondPerGib, p.DealDeposit = math.NewInt(bond), math.NewInt(10*1024*shardSlash), math.NewInt(deposit)
	p.MissWindowEpochs, p.MaxMisses, p.JailEpochs, p.UnbondingEpochs, p.AbandonFeeEpochs = 5, 2, 5, 4, 2
	p.ArchiveDepth, p.SegmentRecords, p.DemandBond, p.DemandBlocks = 5, 2, demandBond, 6
	p.SweepsFromEpoch = 0 // Tests that want them say so.
	return p
}

func newNetwork(t testing.TB, providers int, edit func(*types.Params), options ...apptest.Option) *network {
	t.Helper()
	defaults := []apptest.Option{apptest.WithAccounts(2 + providers + spares), apptest.WithGenesis(types.ModuleName, func(g *types.GenesisState) {
		if g.Params = testParams(); edit != nil {
			edit(&g.Params)
		}
	})}
	// IAVL's index of the latest values changes no hash, but each iterator sorts all that it has not yet saved, so only
	// benchmarks keep it.
	_, benchmark := t.(*testing.B)
	defaults = append(defaults, apptest.WithBaseApp(baseapp.SetIAVLDisableFastNode(!benchmark)))
	chain := apptest.New(t, append(defaults, options...)...)
	n := &network{
		Chain: chain, t: t, owner: chain.Accounts[0], user: chain.Accounts[1],
		data: map[types.DealID]source{}, secrets: map[string]types.Secret{}, down: map[string]bool{},
		sweeps: map[sweepID]*testSweep{}, skips: map[string]func(int) bool{},
	}
	for range providers {
		n.join()
	}
	return n
}

func unil(amount int64) sdk.Coin { return sdk.NewInt64Coin(types.Denom, amount) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// send runs a message through the app's router in the last block, keeping its writes only if it
// succeeds. It skips signatures, which cost more than most handlers.
func (n *network) send(msg sdk.Msg) error {
	_, err := n.run(n.Context(), msg)
	return err
}

func (n *network) run(ctx sdk.Context, msg sdk.Msg) (*sdk.Result, error) {
	ctx, commit := ctx.CacheContext()
	result, err := n.App.MsgServiceRouter().Handler(msg)(ctx, msg)
	if err == nil {
		commit()
	}
	return result, err
}

func (n *network) mustSend(msg sdk.Msg) {
	n.t.Helper()
	require.NoError(n.t, n.send(msg))
}

// refuse checks that the chain rejects the message with that error.
func (n *network) refuse(msg sdk.Msg, want error, text string) {
	n.t.Helper()
	err := n.send(msg)
	require.ErrorIs(n.t, err, want)
	require.ErrorContains(n.t, err, text)
}

func (n *network) queries() types.QueryServer { return keeper.NewQueryServer(n.App.NilstoreKeeper) }

func (n *network) epoch() types.EpochState {
	return must(n.queries().Epoch(n.Context(), &types.QueryEpochRequest{})).Epoch
}

func (n *network) deal(id types.DealID) *types.Deal {
	n.t.Helper()
	response, err := n.queries().Deal(n.Context(), &types.QueryDealRequest{DealId: uint64(id)})
	if status.Code(err) == codes.NotFound {
		return nil
	}
	require.NoError(n.t, err)
	return &response.Deal
}

func (n *network) provider(address string) types.Provider {
	return must(n.queries().Provider(n.Context(), &types.QueryProviderRequest{Address: address})).Provider
}

func (n *network) holdings(address string, filling bool) []types.Holding {
	request := &types.QueryHoldingsRequest{Address: address, Filling: filling, Pagination: &query.PageRequest{Limit: types.MaxPageSize}}
	return must(n.queries().Holdings(n.Context(), request)).Holdings
}

func (n *network) challenge(address string) *types.Challenge {
	return must(n.queries().Challenge(n.Context(), &types.QueryChallengeRequest{Address: address})).Challenge
}

func (n *network) export() *types.GenesisState {
	return must(n.App.NilstoreKeeper.ExportGenesis(n.Context()))
}

func (n *network) balance(address string) int64 {
	return n.Balance(sdk.MustAccAddressFromBech32(address)).Int64()
}

func (n *network) registration() *types.MsgRegisterProvider {
	i := len(n.providers)
	return &types.MsgRegisterProvider{
		Provider: n.Accounts[2+i].String(), Endpoint: fmt.Sprintf("https://p%d.example", i), Capacity: capacity, Bond: unil(bond),
	}
}

func (n *network) join() string {
	msg := n.registration()
	n.mustSend(msg)
	n.providers = append(n.providers, msg.Provider)
	return msg.Provider
}

func (n *network) creation(f *file, epochs uint64) *types.MsgCreateDeal {
	return &types.MsgCreateDeal{Owner: n.owner.String(), Cid: f.cid.String(), Epochs: epochs, MaxPrice: unil(1 << 50)}
}

func (n *network) tryCreate(f *file, msg *types.MsgCreateDeal) (types.DealID, error) {
	result, err := n.run(n.Context(), msg)
	if err != nil {
		return 0, err
	}
	var response types.MsgCreateDealResponse
	require.NoError(n.t, response.Unmarshal(result.MsgResponses[0].Value))
	n.data[response.DealId] = f
	return response.DealId, nil
}

func (n *network) create(f *file, epochs uint64) types.DealID {
	return must(n.tryCreate(f, n.creation(f, epochs)))
}

func (n *network) commitment(id types.DealID, f *file) *types.MsgCommitMDU {
	return &types.MsgCommitMDU{Owner: n.owner.String(), DealId: id, Roots: f.roots()}
}

// attest has the fillers of those slots attest them.
func (n *network) attest(id types.DealID, slots ...uint32) {
	n.t.Helper()
	d := must(n.App.NilstoreKeeper.StoredDeal(n.Context(), id))
	for _, slot := range slots {
		n.mustSend(&types.MsgAttestSlot{Provider: d.Slots[slot].Filler(), DealId: id, Slots: []uint32{slot}})
	}
}

func upTo(n uint32) (slots []uint32) {
	for i := range n {
		slots = append(slots, i)
	}
	return slots
}

// store makes an active deal with all 12 slots attested.
func (n *network) store(f *file, epochs uint64) types.DealID {
	id := n.create(f, epochs)
	n.mustSend(n.commitment(id, f))
	n.attest(id, upTo(12)...)
	return id
}

// proof answers a challenge honestly.
func (n *network) proof(address string, c *types.Challenge) *types.MsgSubmitProof {
	return n.proofWith(address, c, func(*kzg.Blob) {})
}

// proofWith answers a challenge after damage has been done to a copy of the last blob.
func (n *network) proofWith(address string, c *types.Challenge, damage func(*kzg.Blob)) *types.MsgSubmitProof {
	if len(c.Samples) == 0 {
		return n.withSweeps(&types.MsgSubmitProof{Provider: address, Epoch: c.Epoch}, c)
	}
	next := secretFor(address, c.Epoch)
	msg := &types.MsgSubmitProof{Provider: address, Epoch: c.Epoch, NextSecretCommitment: next.Commitment(address)}
	n.secrets[string(msg.NextSecretCommitment)] = next
	if secret, ok := n.secrets[string(c.SecretCommitment)]; ok {
		msg.Secret = secret[:]
	}
	var blobs []*kzg.Blob
	for _, sample := range c.Samples {
		blob, evidence := n.data[sample.DealId].sample(sample)
		blobs, msg.Evidence = append(blobs, blob), append(msg.Evidence, evidence)
	}
	last := *blobs[len(blobs)-1]
	damage(&last)
	blobs[len(blobs)-1] = &last
	proof, value := open(blobs, c.Weight, c.Point)
	msg.Proof, msg.Value = proof[:], value[:]
	return n.withSweeps(msg, c)
}

func secretFor(address string, epoch types.Epoch) types.Secret {
	return sha256.Sum256(fmt.Appendf(nil, "%s %d", address, epoch))
}

// open spares the arithmetic for blobs of zeros, whose opening is the same at every point.
func open(blobs []*kzg.Blob, weight, point []byte) (kzg.Proof, kzg.Scalar) {
	for _, blob := range blobs {
		if *blob != (kzg.Blob{}) {
			proof, value, err := possession.Prove(committer, blobs, kzg.Scalar(weight), kzg.Scalar(point))
			return must(proof, err), value
		}
	}
	return kzg.Proof(kzg.ZeroCommitment()), kzg.Scalar{}
}

func (n *network) nextEpoch() { n.AdvanceBlocks(int(n.epoch().End() - n.Height())) }

// prove has every provider that is up answer its challenge.
func (n *network) prove() {
	n.t.Helper()
	for _, address := range n.providers {
		if n.down[address] {
			continue
		}
		if c := n.challenge(address); c != nil {
			n.mustSend(n.proof(address, c))
		}
	}
}

// repair has every provider that is up attest what it has been assigned.
func (n *network) repair() {
	n.t.Helper()
	for _, address := range n.providers {
		for _, h := range n.holdings(address, true) {
			if d := n.deal(h.DealId); !n.down[address] && (d.History || d.CommittedMdus == d.Mdus) {
				n.mustSend(&types.MsgAttestSlot{Provider: address, DealId: h.DealId, Slots: []uint32{h.Slot}})
			}
		}
	}
}

// live runs epochs in which providers prove but fill no slots.
func (n *network) live(epochs int) {
	n.t.Helper()
	for range epochs {
		n.nextEpoch()
		n.prove()
		n.audit()
	}
}

func (n *network) liveUntil(done func() bool) {
	n.t.Helper()
	for epochs := 0; !done(); epochs++ {
		require.Less(n.t, epochs, 40, "the condition never held")
		n.live(1)
	}
}

// repairUntil is liveUntil with providers that also fill their slots.
func (n *network) repairUntil(done func() bool) {
	n.t.Helper()
	n.liveUntil(func() bool {
		n.repair()
		return done()
	})
}

// audit checks that the records agree with each other, and that the module's balance is exactly
// the bonds, the escrows, the unpaid earnings and history's pool.
func (n *network) audit() {
	n.t.Helper()
	g := n.export()
	require.NoError(n.t, g.Validate())
	owed := g.History.Pool
	for _, p := range g.Providers {
		owed = owed.Add(p.Locked())
	}
	for _, b := range g.RenewalBalances {
		owed = owed.Add(b.Balance)
	}
	for _, name := range g.Names {
		owed = owed.Add(name.Deposit)
	}
	for _, d := range g.Demands {
		owed = owed.AddRaw(int64(d.Bond))
	}
	for _, sweep := range g.Sweeps {
		owed = owed.Add(sweep.Pay)
	}
	for _, b := range g.ReadingBalances {
		owed = owed.AddRaw(int64(b.Balance))
	}
	for _, key := range g.ReadingKeys {
		owed = owed.AddRaw(int64(key.Deposit))
	}
	for _, d := range g.Deals {
		current := n.deal(d.Id)
		require.False(n.t, current.Escrow.IsNegative(), "deal %d", d.Id)
		owed = owed.Add(current.Locked())
	}
	require.Equal(n.t, owed.String(), g.Locked().String())
	require.Equal(n.t, owed.String(), n.Balance(authtypes.NewModuleAddress(types.ModuleName)).String())
}

func (n *network) storeKey() storetypes.StoreKey {
	return n.App.CommitMultiStore().(*rootmulti.Store).StoreKeysByName()[types.StoreKey]
}
