// Package keeper holds x/nilstore's state and runs its messages, queries and block hook.
//
// Each of those is a step.Step. Its handler checks the input and calls on the jobs below, each of which has only the
// records that it needs, and uses only jobs that come before it:
//
//	ledger       moves coins, and keeps providers' bonds and pay
//	pool         lists providers, and draws among them
//	content      keeps deals' MDU roots and inclusions
//	archive      agrees on history segments, and says what nodes may prune
//	inventories  keeps each provider's paid holdings, and samples them
//	standing     makes providers suspect, reinstates them and slashes them
//	sweeps       draws the shards of sweeps, and keeps their roots until they are opened
//	proofs       starts epochs, and opens and closes challenges
//	slots        gives a slot to a provider or takes it away, with its holding and its deadline
//	repair       reviews deals, finds providers for their slots, and settles trials
//	audits       opens and closes demands
//	terms        starts, extends and ends deals
//	renewals     extends deals from their owners' balances
//	names        keeps names, folders and pins
//	reading      keeps readers' balances and keys, and redeems their vouchers
//
// Package lifecycle alone changes the state of a deal, a slot or a provider. A function that is given one of those
// records changes that copy, and its caller saves it.
package keeper

import (
	"context"

	"cosmossdk.io/collections"
	corestore "cosmossdk.io/core/store"
	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/names"
	"github.com/nilchain/nilchain/x/nilstore/internal/pool"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
	"github.com/nilchain/nilchain/x/nilstore/internal/reading"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Keeper is x/nilstore's state.
type Keeper struct{ methods }

// methods hides the keeper's tables. The compiler would otherwise build their generic code again for every package
// that mentions a Keeper or the App, which takes over ten seconds each time.
type methods interface {
	// BeginBlock starts epochs and works through a bounded part of each queue. It must run before x/mint's.
	BeginBlock(ctx context.Context) error
	// Duties names the duties in a message that are still due, and counts all that it lists.
	Duties(ctx context.Context, msg sdk.Msg) (due []string, listed int)
	// RetainHeight is the oldest block that nodes must keep.
	RetainHeight(ctx sdk.Context) (int64, error)

	InitGenesis(ctx context.Context, g *types.GenesisState) error
	ExportGenesis(ctx context.Context) (*types.GenesisState, error)
	PrepareZeroHeight(ctx context.Context) error
	MigrateToFormat2(ctx context.Context) error
	MigrateToFormat3(ctx context.Context) error

	msgServer() types.MsgServer
	queryServer() types.QueryServer
}

// wired is the keeper itself.
type wired struct {
	tables
	jobs
	clock   step.Clock
	cursors queue.Cursors
	formats formats

	accounts  types.AccountKeeper
	authority string
}

type jobs struct {
	ledger      *ledger.Ledger
	pool        *pool.Pool
	content     *content
	archive     *archive
	inventories *inventories
	standing    *standing
	sweeps      *sweeps
	proofs      *proofs
	slots       *slots
	repair      *repair
	audits      *audits
	terms       *terms
	renewals    *renewals
	names       *names.Registry
	reading     *reading.Accounts
}

// NewKeeper returns the keeper. Only authority can change the parameters.
func NewKeeper(cdc codec.BinaryCodec, store corestore.KVStoreService, accounts types.AccountKeeper,
	bank types.BankKeeper, staking types.StakingKeeper, authority string,
) Keeper {
	sc := records.Schema{SchemaBuilder: collections.NewSchemaBuilder(store), Codec: cdc}
	room := pool.NewRoom(sc)
	t := newTables(sc, room)
	k := &wired{tables: t, accounts: accounts, authority: authority}
	k.clock, k.cursors, k.formats = step.NewClock(sc), queue.NewCursors(sc.SchemaBuilder, 0x06), newFormats(sc)

	k.ledger = ledger.New(sc, bank, t.providers, t.holdings, t.history)
	k.pool = pool.New(sc, t.providers, room)
	k.content = newContent(sc, t.deals)
	k.archive = newArchive(sc, t.deals, t.history, staking)
	k.inventories = newInventories(sc, t.holdings)
	k.standing = newStanding(sc, t.providers, k.ledger, k.inventories)
	k.sweeps = newSweeps(sc, t, k.inventories)
	k.proofs = &proofs{k.clock, t.holdings, k.ledger, k.pool, k.content, k.archive, k.inventories, k.standing, k.sweeps}
	k.slots = &slots{t, k.ledger, k.inventories, k.standing}
	k.repair = &repair{t, k.ledger, k.pool, k.standing, k.slots, k.sweeps}
	k.audits = &audits{t.deals, t.demands, k.ledger, k.content, k.repair}
	k.terms = newTerms(sc, t, k.ledger, k.standing, k.slots, k.repair)
	k.renewals = newRenewals(sc, t, k.ledger, k.terms)
	k.names = names.New(sc, t.deals, k.terms, k.ledger)
	k.reading = reading.New(sc, k.ledger)

	if _, err := sc.Build(); err != nil {
		panic(err) // Two collections share a name or a prefix.
	}
	return Keeper{k}
}
