package opponent

import (
	"slices"
	"sync"
	"time"

	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"

	storetypes "cosmossdk.io/store/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/app"
	availabilitykeeper "github.com/nilchain/nilchain/x/nilstore/availability/keeper"
	availability "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxRecords bounds each list that is read from the chain.
const maxRecords = 320

// view is the chain after one block. It reads only what is asked for, and that once. A query that fails is taken to
// have found nothing.
type view struct {
	ctx          sdk.Context
	height       int64
	app          *app.App
	wallet       *wallet
	storage      types.QueryServer
	availability availability.QueryServer

	params    func() types.Params
	epoch     func() types.EpochState
	providers func() []types.Provider
	limits    func() []limit
	// ownDeals and otherDeals are live, and the newest come first.
	ownDeals, otherDeals func() []*types.Deal
	deals                map[types.DealID]*types.Deal
	challenges           map[string]*types.Challenge
	headers              map[headerKey]*ibctm.Header
}

type headerKey struct {
	chain *foreignChain
	age   time.Duration
}

func newView(c Chain, w *wallet) *view {
	ctx, _ := c.Context().CacheContext()
	v := &view{
		ctx: ctx.WithGasMeter(storetypes.NewInfiniteGasMeter()), height: ctx.BlockHeight(), app: c.App(), wallet: w,
		storage:      keeper.NewQueryServer(c.App().NilstoreKeeper),
		availability: availabilitykeeper.NewQueryServer(c.App().AvailabilityKeeper),
		deals:        map[types.DealID]*types.Deal{},
		challenges:   map[string]*types.Challenge{},
		headers:      map[headerKey]*ibctm.Header{},
	}
	v.params = sync.OnceValue(func() types.Params {
		return found(v.storage.Params(v.ctx, &types.QueryParamsRequest{})).Params
	})
	v.epoch = sync.OnceValue(func() types.EpochState {
		return found(v.storage.Epoch(v.ctx, &types.QueryEpochRequest{})).Epoch
	})
	v.providers = sync.OnceValue(func() []types.Provider {
		all := &types.QueryProvidersRequest{Pagination: &query.PageRequest{Limit: types.MaxPageSize}}
		return found(v.storage.Providers(v.ctx, all)).Providers
	})
	v.limits = sync.OnceValue(v.readLimits)
	v.ownDeals, v.otherDeals = sync.OnceValue(v.readOwnDeals), sync.OnceValue(v.readOtherDeals)
	return v
}

// found returns a query's answer, which is empty if it failed.
func found[T any](answer *T, err error) *T {
	if err != nil || answer == nil {
		return new(T)
	}
	return answer
}

// nextEpochHeight is that of the next epoch's first block.
func (v *view) nextEpochHeight() int64 { return v.epoch().StartHeight + int64(v.epoch().Blocks) }

func newest(count uint64) *query.PageRequest { return &query.PageRequest{Limit: count, Reverse: true} }

func (v *view) liveDeals(request *types.QueryDealsRequest) (live []*types.Deal) {
	deals := found(v.storage.Deals(v.ctx, request)).Deals
	for i := range deals {
		if d := &deals[i]; d.Status.Live() {
			live, v.deals[d.Id] = append(live, d), d
		}
	}
	return live
}

func (v *view) readOwnDeals() (deals []*types.Deal) {
	for _, a := range v.wallet.accounts {
		deals = append(deals, v.liveDeals(&types.QueryDealsRequest{Owner: a.name, Pagination: newest(maxRecords)})...)
	}
	slices.SortFunc(deals, func(a, b *types.Deal) int { return int(b.Id) - int(a.Id) })
	return deals
}

// readOtherDeals looks at both ends of the list, since the opponent's own deals may fill either.
func (v *view) readOtherDeals() []*types.Deal {
	const count = 48
	deals := slices.Concat(v.liveDeals(&types.QueryDealsRequest{Pagination: newest(count)}),
		v.liveDeals(&types.QueryDealsRequest{Pagination: &query.PageRequest{Limit: count}}))
	deals = slices.DeleteFunc(deals, func(d *types.Deal) bool { return v.wallet.owns(d.Owner) })
	slices.SortFunc(deals, func(a, b *types.Deal) int { return int(b.Id) - int(a.Id) })
	return slices.CompactFunc(deals, func(a, b *types.Deal) bool { return a.Id == b.Id })
}

func (v *view) deal(id types.DealID) *types.Deal {
	if v.deals[id] == nil {
		v.deals[id] = &found(v.storage.Deal(v.ctx, &types.QueryDealRequest{DealId: uint64(id)})).Deal
	}
	return v.deals[id]
}

// providersOf lists the opponent's providers, or everyone else's.
func (v *view) providersOf(own bool) (providers []*types.Provider) {
	for i := range v.providers() {
		if p := &v.providers()[i]; v.wallet.owns(p.Address) == own {
			providers = append(providers, p)
		}
	}
	return providers
}

func (v *view) validators() (addresses []string) {
	for _, member := range found(v.availability.Set(v.ctx, &availability.QuerySetRequest{})).Set.Members {
		addresses = append(addresses, member.Validator)
	}
	return addresses
}

// strangers lists addresses that are not the opponent's: those of providers, owners, validators and governance.
func (v *view) strangers() []string {
	addresses := append(v.validators(), app.Authority())
	for _, p := range v.providersOf(false) {
		addresses = append(addresses, p.Address)
	}
	for _, d := range v.otherDeals() {
		addresses = append(addresses, d.Owner)
	}
	return addresses
}

// challenge returns what a provider has to prove now, or nil.
func (v *view) challenge(provider string) *types.Challenge {
	challenge, ok := v.challenges[provider]
	if !ok {
		challenge = found(v.storage.Challenge(v.ctx, &types.QueryChallengeRequest{Address: provider})).Challenge
		v.challenges[provider] = challenge
	}
	return challenge
}

// foreignHeader returns a made-up chain's block of this height, signed that long ago.
func (v *view) foreignHeader(c *foreignChain, age time.Duration) *ibctm.Header {
	key := headerKey{c, age}
	if v.headers[key] == nil {
		v.headers[key] = c.header(v.height+1, v.ctx.BlockTime().Add(-age))
	}
	return v.headers[key]
}
