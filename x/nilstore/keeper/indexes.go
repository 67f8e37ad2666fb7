package keeper

import (
	"encoding/base64"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/pool"
	"github.com/nilchain/nilchain/x/nilstore/internal/queue"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type (
	holdingKey = collections.Triple[string, types.DealID, uint32]       // provider, deal, slot
	demandKey  = collections.Quad[string, types.DealID, uint32, string] // provider, deal, slot, sender
)

// tables has the records that many jobs share. Their indexes, and with them the block hook's queues, follow every
// write.
type tables struct {
	providers *providerTable
	deals     *dealTable
	holdings  *holdingTable
	demands   *demandTable
	history   historyItem
}

func newTables(sc records.Schema, room pool.Room) tables {
	history := historyItem{records.NewItem[types.HistoryState](sc, 0x80, "history")}
	return tables{newProviderTable(sc), newDealTable(sc, room), newHoldingTable(sc), newDemandTable(sc), history}
}

type historyItem struct {
	collections.Item[types.HistoryState]
}

// dueTime orders challenges by deadline: the epoch covered, then the provider's phase.
type dueTime uint64

func (t dueTime) epoch() types.Epoch { return types.Epoch(t >> 16) }
func (t dueTime) phase() uint16      { return uint16(t) }

type providerTable struct {
	*records.Table[string, types.Provider]
	due     records.Index[string, types.Provider, dueTime]
	relists records.Index[string, types.Provider, bool]
	gone    records.Index[string, types.Provider, types.Epoch]
}

func newProviderTable(sc records.Schema) *providerTable {
	t, key := new(providerTable), collections.StringKey
	t.due = records.NewIndex(sc, 0x11, "providers_due", collcodec.NewUint64Key[dueTime](), key,
		func(p types.Provider) (dueTime, bool) {
			return dueTime(p.DueEpoch)<<16 | dueTime(p.Phase()), p.DueEpoch != 0
		})
	t.relists = records.NewIndex(sc, 0x12, "providers_to_relist", collections.BoolKey, key,
		func(p types.Provider) (bool, bool) { return true, p.Listing != p.DueListing() })
	t.gone = records.NewIndex(sc, 0x13, "providers_gone", records.EpochKey, key,
		func(p types.Provider) (types.Epoch, bool) { return p.ForgetEpoch, p.ForgetEpoch != 0 })
	t.Table = records.NewTable[types.Provider](sc, 0x10, "providers", key, t.due, t.relists, t.gone)
	return t
}

type dealTable struct {
	*records.Table[types.DealID, types.Deal]
	byOwner, byRoot, byOwnerAndRoot, pending, dry records.Index[types.DealID, types.Deal, string]

	timers                             queue.Deals[int64]
	expiries, prunes, stalls, renewals queue.Deals[types.Epoch]
	repairs                            queue.Deals[urgency]

	tally        repairTally
	renewalRates renewalRates
}

func newDealTable(sc records.Schema, room pool.Room) *dealTable {
	type total = records.Total[types.DealID, types.Deal]
	t, text, key, epoch := new(dealTable), collections.StringKey, records.DealKey, records.EpochKey

	t.byOwner = records.NewIndex(sc, 0x21, "deals_by_owner", text, key,
		func(d types.Deal) (string, bool) { return d.Owner, !d.History })
	t.byRoot = records.NewIndex(sc, 0x22, "deals_by_root", text, key,
		func(d types.Deal) (string, bool) { return cidRootKey(d.Cid), !d.History })
	t.byOwnerAndRoot = records.NewIndex(sc, 0x23, "deals_by_owner_and_root", text, key,
		func(d types.Deal) (string, bool) { return d.Owner + cidRootKey(d.Cid), !d.History })
	t.pending = records.NewIndex(sc, 0x27, "deals_pending", text, key,
		func(d types.Deal) (string, bool) { return d.Owner + d.Cid, d.Status == types.DealPending && !d.History })
	t.dry = records.NewIndex(sc, 0x2c, "deals_dry", text, key,
		func(d types.Deal) (string, bool) { return d.Owner, d.Renews() && d.Renewal.Dry })

	t.timers = queue.NewDeals(sc, 0x24, "deal_timers", collections.Int64Key, nextDeadline)
	t.expiries = queue.NewDeals(sc, 0x25, "deal_expiries", epoch,
		func(d types.Deal) (types.Epoch, bool) { return d.EndEpoch, d.Status.Readable() && !d.History })
	t.prunes = queue.NewDeals(sc, 0x26, "deal_prunes", epoch,
		func(d types.Deal) (types.Epoch, bool) { return d.PruneEpoch, !d.Status.Live() && len(d.Claims) == 0 })
	// History is never given up: an archive node can deal its pieces again.
	t.stalls = queue.NewDeals(sc, 0x28, "deal_stalls", epoch,
		func(d types.Deal) (types.Epoch, bool) { return d.StalledEpoch, d.Stalled() && !d.History })
	t.repairs = queue.NewDeals(sc, 0x29, "deal_repairs", collcodec.NewUint32Key[urgency](), urgencyOf)
	t.renewals = queue.NewDeals(sc, 0x2b, "deal_renewals", epoch, func(d types.Deal) (types.Epoch, bool) {
		if !d.Renews() || d.Renewal.Dry || !d.Status.Readable() {
			return 0, false
		}
		return d.RenewalEpoch(), true
	})

	t.tally = repairTally{records.NewItem[types.RepairState](sc, 0x2a, "repair_tally")}
	t.renewalRates = renewalRates{records.NewValues(sc, 0x2d, "renewal_rates", text, sdk.IntValue)}
	t.Table = records.NewTable[types.Deal](sc, 0x20, "deals", key,
		t.byOwner, t.byRoot, t.byOwnerAndRoot, t.pending, t.timers, t.expiries, t.prunes, t.stalls, t.repairs,
		total(t.tally.follow), t.renewals, t.dry, total(t.renewalRates.follow), total(room.Follow))
	return t
}

// rootKey files deals under their piece root alone, so that a version 1 CID finds them too.
func rootKey(root piece.Node) string { return base64.RawStdEncoding.EncodeToString(root[:]) }

func cidRootKey(text string) string {
	cid, _ := piece.ParseCID(text) // Checked before the record entered state.
	return rootKey(cid.Root)
}

// nextDeadline is the earliest height at which the deal needs the block hook.
func nextDeadline(d types.Deal) (height int64, found bool) {
	consider := func(deadline int64) {
		if deadline != 0 && (height == 0 || deadline < height) {
			height = deadline
		}
	}
	consider(d.ActivationDeadline)
	consider(d.RetryHeight)
	for i := range d.Slots {
		if !d.Slots[i].Wanted {
			consider(d.Slots[i].Deadline)
		}
	}
	return height, height != 0
}

type holdingTable struct {
	*records.Table[holdingKey, types.Holding]
	filling          records.Index[holdingKey, types.Holding, bool]
	releases, trials records.Index[holdingKey, types.Holding, types.Epoch]
	onTrial          records.Index[holdingKey, types.Holding, string]
}

func newHoldingTable(sc records.Schema) *holdingTable {
	t := new(holdingTable)
	key := collections.TripleKeyCodec(collections.StringKey, records.DealKey, collections.Uint32Key)
	t.filling = records.NewIndex(sc, 0x31, "holdings_filling", collections.BoolKey, key,
		func(h types.Holding) (bool, bool) { return true, h.State == types.HoldingFilling })
	t.releases = records.NewIndex(sc, 0x32, "holding_releases", records.EpochKey, key,
		func(h types.Holding) (types.Epoch, bool) { return h.ReleaseEpoch, h.State == types.HoldingReleasing })
	t.trials = records.NewIndex(sc, 0x33, "holding_trials", records.EpochKey, key,
		func(h types.Holding) (types.Epoch, bool) {
			verdict := h.TrialEpoch + lifecycle.ReleaseDelay
			if h.TrialProved {
				verdict += types.OpeningDelay
			}
			return verdict, h.TrialEpoch != 0 && h.State != types.HoldingReleasing
		})
	t.onTrial = records.NewIndex(sc, 0x34, "holdings_on_trial", collections.StringKey, key,
		func(h types.Holding) (string, bool) {
			if h.TrialEpoch == 0 {
				return "", false
			}
			return trialKey(h.Provider, h.TrialEpoch, h.TrialShards), true
		})
	t.Table = records.NewTable[types.Holding](sc, 0x30, "holdings", key, t.filling, t.releases, t.trials, t.onTrial)
	return t
}

type demandTable struct {
	*records.Table[demandKey, types.Demand]
	deadlines records.Index[demandKey, types.Demand, int64]
	open      openDemands
}

func newDemandTable(sc records.Schema) *demandTable {
	t, text := new(demandTable), collections.StringKey
	key := collections.QuadKeyCodec(text, records.DealKey, collections.Uint32Key, text)
	t.deadlines = records.NewIndex(sc, 0x91, "demand_deadlines", collections.Int64Key, key,
		func(d types.Demand) (int64, bool) { return d.Deadline, !d.Lapsed() })
	t.open = openDemands{records.NewCounter(sc, 0x93, "open_demand_counts", text)}
	count := records.Total[demandKey, types.Demand](t.open.follow)
	t.Table = records.NewTable[types.Demand](sc, 0x90, "demands", key, t.deadlines, count)
	return t
}
