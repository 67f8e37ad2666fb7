// Package keeper holds x/nilstore's state and runs its messages, queries and block hook.
package keeper

import (
	"context"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	corestore "cosmossdk.io/core/store"
	storetypes "cosmossdk.io/store/types"
	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/pins"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type (
	holdingKey   = collections.Triple[string, types.DealID, uint32] // provider, deal, slot
	mduKey       = collections.Pair[types.DealID, uint64]
	shelfKey     = collections.Triple[string, uint32, uint64] // provider, class, position
	scheduleKey  = collections.Pair[string, types.Epoch]
	inclusionKey = collections.Pair[types.DealID, string]                 // deal, CID
	nameKey      = collections.Pair[string, string]                       // owner, label
	demandKey    = collections.Quad[string, types.DealID, uint32, string] // provider, deal, slot, sender
)

var (
	dealIDCodec    = collcodec.NewUint64Key[types.DealID]()
	epochCodec     = collcodec.NewUint64Key[types.Epoch]()
	holdingCodec   = collections.TripleKeyCodec(collections.StringKey, dealIDCodec, collections.Uint32Key)
	shelfCodec     = collections.TripleKeyCodec(collections.StringKey, collections.Uint32Key, collections.Uint64Key)
	scheduleCodec  = collections.PairKeyCodec(collections.StringKey, epochCodec)
	demandCodec    = collections.QuadKeyCodec(collections.StringKey, dealIDCodec, collections.Uint32Key, collections.StringKey)
	inclusionCodec = collections.PairKeyCodec(dealIDCodec, collections.StringKey)
)

// Keeper is x/nilstore's state.
type Keeper struct {
	accounts  types.AccountKeeper
	bank      types.BankKeeper
	staking   types.StakingKeeper
	authority string

	params          collections.Item[types.Params]
	epoch           collections.Item[types.EpochState]
	nextDeal        collections.Sequence
	nextProvider    collections.Sequence
	migrationHeight collections.Item[int64]
	format3Height   collections.Item[int64]
	cursors         queue.Cursors

	providers *collections.IndexedMap[string, types.Provider, providerIndexes]
	deals     *collections.IndexedMap[types.DealID, types.Deal, dealIndexes]
	holdings  *collections.IndexedMap[holdingKey, types.Holding, holdingIndexes]
	mdus      collections.Map[mduKey, types.MDURoots]
	// groups has the piece root of each whole group of a deal's MDUs. It follows from mdus.
	groups collections.Map[mduKey, []byte]

	pool       snapshotMap[poolNodeID, types.PoolNode]
	numbered   collections.Map[uint64, string]
	dealCounts collections.Map[string, uint64]
	// Format 1 kept its pool in numbered, with this size.
	oldPoolSize collections.Item[uint64]
	// evictions has the next deal to review of each provider whose standing has changed.
	evictions collections.Map[string, uint64]

	inventories snapshotMap[string, types.Inventory]
	shelves     snapshotMap[shelfKey, types.ShelfItem]
	rateChanges collections.Map[scheduleKey, types.RateChange]
	streaks     collections.Map[scheduleKey, uint64]

	demands *collections.IndexedMap[demandKey, types.Demand, demandIndexes]
	// Format 2 counted the open demands here.
	oldOpenDemands collections.Item[uint64]

	inclusions *collections.IndexedMap[inclusionKey, types.Inclusion, inclusionIndexes]

	renewalBalances *collections.IndexedMap[string, types.RenewalBalance, balanceIndexes]
	names           collections.Map[nameKey, types.Name]
	nameVersions    collections.Map[versionKey, types.NameVersion]
	folders         *collections.IndexedMap[types.DealID, types.Folder, folderIndexes]
	pins            pins.Store
	topUps          collections.Map[topUpKey, types.TopUp]

	history       collections.Item[types.HistoryState]
	initialHeight collections.Item[int64]
	segments      *collections.IndexedMap[uint64, types.Segment, segmentIndexes]
	votes         collections.Map[string, types.SegmentVote]
}

// NewKeeper returns the keeper. Only authority can change the parameters.
func NewKeeper(cdc codec.BinaryCodec, store corestore.KVStoreService, accounts types.AccountKeeper, bank types.BankKeeper,
	staking types.StakingKeeper, authority string,
) Keeper {
	sb := collections.NewSchemaBuilder(store)
	prefix := collections.NewPrefix[int]
	k := Keeper{
		accounts:  accounts,
		bank:      bank,
		staking:   staking,
		authority: authority,

		params:          collections.NewItem(sb, prefix(0x01), "params", codec.CollValue[types.Params](cdc)),
		epoch:           collections.NewItem(sb, prefix(0x02), "epoch", codec.CollValue[types.EpochState](cdc)),
		nextDeal:        collections.NewSequence(sb, prefix(0x03), "next_deal"),
		nextProvider:    collections.NewSequence(sb, prefix(0x04), "next_provider"),
		migrationHeight: collections.NewItem(sb, prefix(0x05), "migration_height", collections.Int64Value),
		format3Height:   collections.NewItem(sb, prefix(0x07), "format3_height", collections.Int64Value),
		cursors:         queue.NewCursors(sb, 0x06),

		providers: collections.NewIndexedMap(sb, prefix(0x10), "providers", collections.StringKey, codec.CollValue[types.Provider](cdc), newProviderIndexes(sb)),
		deals:     collections.NewIndexedMap(sb, prefix(0x20), "deals", dealIDCodec, codec.CollValue[types.Deal](cdc), newDealIndexes(sb, cdc)),
		holdings:  collections.NewIndexedMap(sb, prefix(0x30), "holdings", holdingCodec, codec.CollValue[types.Holding](cdc), newHoldingIndexes(sb)),
		mdus:      collections.NewMap(sb, prefix(0x40), "mdus", collections.PairKeyCodec(dealIDCodec, collections.Uint64Key), codec.CollValue[types.MDURoots](cdc)),
		groups:    collections.NewMap(sb, prefix(0x41), "mdu_groups", collections.PairKeyCodec(dealIDCodec, collections.Uint64Key), collections.BytesValue),

		numbered:    collections.NewMap(sb, prefix(0x50), "numbered", collections.Uint64Key, collections.StringValue),
		oldPoolSize: collections.NewItem(sb, prefix(0x51), "pool_size", collections.Uint64Value),
		pool:        newSnapshotMap(sb, 0x53, "pool", collcodec.NewUint64Key[poolNodeID](), codec.CollValue[types.PoolNode](cdc)),
		dealCounts:  collections.NewMap(sb, prefix(0x55), "deal_counts", collections.StringKey, collections.Uint64Value),
		evictions:   collections.NewMap(sb, prefix(0x52), "evictions", collections.StringKey, collections.Uint64Value),

		inventories: newSnapshotMap(sb, 0x60, "inventories", collections.StringKey, codec.CollValue[types.Inventory](cdc)),
		shelves:     newSnapshotMap(sb, 0x62, "shelves", shelfCodec, codec.CollValue[types.ShelfItem](cdc)),
		rateChanges: collections.NewMap(sb, prefix(0x64), "rate_changes", scheduleCodec, codec.CollValue[types.RateChange](cdc)),
		streaks:     collections.NewMap(sb, prefix(0x65), "streaks", scheduleCodec, collections.Uint64Value),

		demands:        collections.NewIndexedMap(sb, prefix(0x90), "demands", demandCodec, codec.CollValue[types.Demand](cdc), newDemandIndexes(sb)),
		oldOpenDemands: collections.NewItem(sb, prefix(0x92), "open_demands", collections.Uint64Value),

		inclusions: collections.NewIndexedMap(sb, prefix(0x70), "inclusions", inclusionCodec, codec.CollValue[types.Inclusion](cdc), newInclusionIndexes(sb)),

		renewalBalances: collections.NewIndexedMap(sb, prefix(0xa0), "renewal_balances", collections.StringKey, codec.CollValue[types.RenewalBalance](cdc), newBalanceIndexes(sb)),
		names:           collections.NewMap(sb, prefix(0xb0), "names", collections.PairKeyCodec(collections.StringKey, collections.StringKey), codec.CollValue[types.Name](cdc)),
		folders:         collections.NewIndexedMap(sb, prefix(0xb1), "folders", dealIDCodec, codec.CollValue[types.Folder](cdc), newFolderIndexes(sb)),
		nameVersions:    collections.NewMap(sb, prefix(0xb4), "name_versions", versionCodec, codec.CollValue[types.NameVersion](cdc)),
		pins:            pins.NewStore(sb, cdc, 0xc0),
		topUps:          collections.NewMap(sb, prefix(0x42), "top_ups", topUpCodec, codec.CollValue[types.TopUp](cdc)),

		history:       collections.NewItem(sb, prefix(0x80), "history", codec.CollValue[types.HistoryState](cdc)),
		initialHeight: collections.NewItem(sb, prefix(0x81), "initial_height", collections.Int64Value),
		votes:         collections.NewMap(sb, prefix(0x82), "segment_votes", collections.StringKey, codec.CollValue[types.SegmentVote](cdc)),
		segments:      collections.NewIndexedMap(sb, prefix(0x83), "segments", collections.Uint64Key, codec.CollValue[types.Segment](cdc), newSegmentIndexes(sb)),
	}
	if _, err := sb.Build(); err != nil {
		panic(err) // Two collections share a name or a prefix.
	}
	return k
}

// step is the keeper within one message, query or block hook. It carries the values that nearly
// every rule needs.
type step struct {
	*Keeper
	ctx    sdk.Context
	rules  types.Params
	now    types.EpochState
	height int64
	// effort counts the providers and nodes of the pool looked at and the holdings opened, for the block hook's budget.
	effort *int
}

func (k *Keeper) begin(ctx context.Context) (s step, err error) {
	s = step{Keeper: k, ctx: sdk.UnwrapSDKContext(ctx), effort: new(int)}
	s.height = s.ctx.BlockHeight()
	if s.rules, err = k.params.Get(ctx); err != nil {
		return s, err
	}
	s.now, err = k.epoch.Get(ctx)
	return s, err
}

// chargeFlat takes gas once and meters nothing after it, for bounded work whose amount the sender
// cannot foresee because it depends on other senders in the same block.
func (s *step) chargeFlat(gas storetypes.Gas, purpose string) {
	s.ctx.GasMeter().ConsumeGas(gas, purpose)
	s.ctx = s.ctx.WithGasMeter(storetypes.NewInfiniteGasMeter())
}
