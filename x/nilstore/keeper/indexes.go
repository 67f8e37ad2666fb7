package keeper

import (
	"encoding/base64"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	"github.com/cosmos/cosmos-sdk/codec"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// dueTime orders challenges by deadline: the epoch covered, then the provider's phase.
type dueTime uint64

func (t dueTime) epoch() types.Epoch { return types.Epoch(t >> 16) }
func (t dueTime) phase() uint16      { return uint16(t) }

type providerIndexes struct {
	due     sparseIndex[string, types.Provider, dueTime]
	relists sparseIndex[string, types.Provider, bool]
	gone    sparseIndex[string, types.Provider, types.Epoch]
}

func newProviderIndexes(sb *collections.SchemaBuilder) providerIndexes {
	return providerIndexes{
		due: newSparseIndex(sb, 0x11, "providers_due", collcodec.NewUint64Key[dueTime](), collections.StringKey,
			func(p types.Provider) (dueTime, bool) {
				return dueTime(p.DueEpoch)<<16 | dueTime(p.Phase()), p.DueEpoch != 0
			}),
		relists: newSparseIndex(sb, 0x12, "providers_to_relist", collections.BoolKey, collections.StringKey,
			func(p types.Provider) (bool, bool) { return true, p.Listing != p.DueListing() }),
		gone: newSparseIndex(sb, 0x13, "providers_gone", epochCodec, collections.StringKey,
			func(p types.Provider) (types.Epoch, bool) { return p.ForgetEpoch, p.ForgetEpoch != 0 }),
	}
}

func (i providerIndexes) IndexesList() []collections.Index[string, types.Provider] {
	return group[string, types.Provider](i.due, i.relists, i.gone)
}

type dealIndexes struct {
	byOwner, byRoot, byOwnerAndRoot, pending, dry sparseIndex[types.DealID, types.Deal, string]
	timers                                        dealQueue[int64]
	expiries, prunes, stalls, renewals            dealQueue[types.Epoch]
	repairs                                       dealQueue[urgency]
	room                                          roomWanted
	tally                                         repairTally
	renewalRates                                  renewalRates
}

func newDealIndexes(sb *collections.SchemaBuilder, cdc codec.BinaryCodec) dealIndexes {
	byText := func(prefix int, name string, text func(types.Deal) string) sparseIndex[types.DealID, types.Deal, string] {
		return newSparseIndex(sb, prefix, name, collections.StringKey, dealIDCodec,
			func(d types.Deal) (string, bool) { return text(d), !d.History })
	}
	return dealIndexes{
		byOwner:        byText(0x21, "deals_by_owner", func(d types.Deal) string { return d.Owner }),
		byRoot:         byText(0x22, "deals_by_root", dealRootKey),
		byOwnerAndRoot: byText(0x23, "deals_by_owner_and_root", func(d types.Deal) string { return d.Owner + dealRootKey(d) }),
		pending: newSparseIndex(sb, 0x27, "deals_pending", collections.StringKey, dealIDCodec,
			func(d types.Deal) (string, bool) { return d.Owner + d.Cid, d.Status == types.DealPending && !d.History }),
		timers: newDealQueue(sb, 0x24, "deal_timers", collections.Int64Key, nextDeadline),
		expiries: newDealQueue(sb, 0x25, "deal_expiries", epochCodec,
			func(d types.Deal) (types.Epoch, bool) { return d.EndEpoch, d.Status.Readable() && !d.History }),
		prunes: newDealQueue(sb, 0x26, "deal_prunes", epochCodec,
			func(d types.Deal) (types.Epoch, bool) { return d.PruneEpoch, !d.Status.Live() && len(d.Claims) == 0 }),
		// History is never given up: an archive node can deal its pieces again.
		stalls: newDealQueue(sb, 0x28, "deal_stalls", epochCodec,
			func(d types.Deal) (types.Epoch, bool) { return d.StalledEpoch, d.Stalled() && !d.History }),
		repairs: newDealQueue(sb, 0x29, "deal_repairs", collcodec.NewUint32Key[urgency](), urgencyOf),
		tally:   repairTally{collections.NewItem(sb, collections.NewPrefix(0x2a), "repair_tally", codec.CollValue[types.RepairState](cdc))},
		renewals: newDealQueue(sb, 0x2b, "deal_renewals", epochCodec, func(d types.Deal) (types.Epoch, bool) {
			if !d.Renews() || d.Renewal.Dry || !d.Status.Readable() {
				return 0, false
			}
			return d.RenewalEpoch(), true
		}),
		dry: newSparseIndex(sb, 0x2c, "deals_dry", collections.StringKey, dealIDCodec,
			func(d types.Deal) (string, bool) { return d.Owner, d.Renews() && d.Renewal.Dry }),
		room:         newRoomWanted(sb, 0x2e),
		renewalRates: renewalRates{collections.NewMap(sb, collections.NewPrefix(0x2d), "renewal_rates", collections.StringKey, sdk.IntValue)},
	}
}

func (i dealIndexes) IndexesList() []collections.Index[types.DealID, types.Deal] {
	return group[types.DealID, types.Deal](
		i.byOwner, i.byRoot, i.byOwnerAndRoot, i.pending, i.timers, i.expiries, i.prunes, i.stalls, i.repairs,
		i.tally, i.renewals, i.dry, i.renewalRates, i.room,
	)
}

// rootKey files deals under their piece root alone, so that a version 1 CID finds them too.
func rootKey(root piece.Node) string { return base64.RawStdEncoding.EncodeToString(root[:]) }

func cidRootKey(text string) string {
	cid, _ := piece.ParseCID(text) // Checked before the record entered state.
	return rootKey(cid.Root)
}

func dealRootKey(d types.Deal) string { return cidRootKey(d.Cid) }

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

type holdingIndexes struct {
	filling          sparseIndex[holdingKey, types.Holding, bool]
	releases, trials sparseIndex[holdingKey, types.Holding, types.Epoch]
	onTrial          sparseIndex[holdingKey, types.Holding, string]
}

func newHoldingIndexes(sb *collections.SchemaBuilder) holdingIndexes {
	return holdingIndexes{
		filling: newSparseIndex(sb, 0x31, "holdings_filling", collections.BoolKey, holdingCodec,
			func(h types.Holding) (bool, bool) { return true, h.State == types.HoldingFilling }),
		releases: newSparseIndex(sb, 0x32, "holding_releases", epochCodec, holdingCodec,
			func(h types.Holding) (types.Epoch, bool) { return h.ReleaseEpoch, h.State == types.HoldingReleasing }),
		trials: newSparseIndex(sb, 0x33, "holding_trials", epochCodec, holdingCodec, func(h types.Holding) (types.Epoch, bool) {
			return h.TrialEpoch + releaseDelay, h.TrialEpoch != 0 && h.State != types.HoldingReleasing
		}),
		onTrial: newSparseIndex(sb, 0x34, "holdings_on_trial", collections.StringKey, holdingCodec, func(h types.Holding) (string, bool) {
			if h.TrialEpoch == 0 {
				return "", false
			}
			return trialKey(h.Provider, h.TrialEpoch, h.TrialShards), true
		}),
	}
}

func (i holdingIndexes) IndexesList() []collections.Index[holdingKey, types.Holding] {
	return group[holdingKey, types.Holding](i.filling, i.releases, i.trials, i.onTrial)
}

type demandIndexes struct {
	deadlines sparseIndex[demandKey, types.Demand, int64]
	open      openDemands
}

func newDemandIndexes(sb *collections.SchemaBuilder) demandIndexes {
	return demandIndexes{
		deadlines: newSparseIndex(sb, 0x91, "demand_deadlines", collections.Int64Key, demandCodec,
			func(d types.Demand) (int64, bool) { return d.Deadline, !d.Lapsed() }),
		open: openDemands{records.NewCounter(sb, 0x93, "open_demand_counts", collections.StringKey)},
	}
}

func (i demandIndexes) IndexesList() []collections.Index[demandKey, types.Demand] {
	return group[demandKey, types.Demand](i.deadlines, i.open)
}

type inclusionIndexes struct {
	byRoot sparseIndex[inclusionKey, types.Inclusion, string]
}

func newInclusionIndexes(sb *collections.SchemaBuilder) inclusionIndexes {
	return inclusionIndexes{
		byRoot: newSparseIndex(sb, 0x71, "inclusions_by_root", collections.StringKey, inclusionCodec,
			func(i types.Inclusion) (string, bool) { return cidRootKey(i.Cid), true }),
	}
}

func (i inclusionIndexes) IndexesList() []collections.Index[inclusionKey, types.Inclusion] {
	return []collections.Index[inclusionKey, types.Inclusion]{i.byRoot}
}

type segmentIndexes struct {
	byLastHeight sparseIndex[uint64, types.Segment, int64]
}

func newSegmentIndexes(sb *collections.SchemaBuilder) segmentIndexes {
	return segmentIndexes{
		byLastHeight: newSparseIndex(sb, 0x84, "segments_by_last_height", collections.Int64Key, collections.Uint64Key,
			func(s types.Segment) (int64, bool) { return s.Header.LastHeight, !s.Superseded }),
	}
}

func (i segmentIndexes) IndexesList() []collections.Index[uint64, types.Segment] {
	return []collections.Index[uint64, types.Segment]{i.byLastHeight}
}

type balanceIndexes struct {
	refilled sparseIndex[string, types.RenewalBalance, bool]
	small    sparseIndex[string, types.RenewalBalance, types.Epoch]
}

func newBalanceIndexes(sb *collections.SchemaBuilder) balanceIndexes {
	return balanceIndexes{
		refilled: newSparseIndex(sb, 0xa1, "balances_refilled", collections.BoolKey, collections.StringKey,
			func(b types.RenewalBalance) (bool, bool) { return true, b.Refilled }),
		small: newSparseIndex(sb, 0xa2, "balances_small", epochCodec, collections.StringKey,
			func(b types.RenewalBalance) (types.Epoch, bool) { return b.ReturnEpoch, b.ReturnEpoch != 0 }),
	}
}

func (i balanceIndexes) IndexesList() []collections.Index[string, types.RenewalBalance] {
	return group[string, types.RenewalBalance](i.refilled, i.small)
}

type folderIndexes struct {
	byOwner, byOwnerAndCID sparseIndex[types.DealID, types.Folder, string]
}

func newFolderIndexes(sb *collections.SchemaBuilder) folderIndexes {
	return folderIndexes{
		byOwner: newSparseIndex(sb, 0xb2, "folders_by_owner", collections.StringKey, dealIDCodec,
			func(f types.Folder) (string, bool) { return f.Owner, true }),
		byOwnerAndCID: newSparseIndex(sb, 0xb3, "folders_by_owner_and_cid", collections.StringKey, dealIDCodec,
			func(f types.Folder) (string, bool) { return f.Owner + f.Cid, true }),
	}
}

func (i folderIndexes) IndexesList() []collections.Index[types.DealID, types.Folder] {
	return group[types.DealID, types.Folder](i.byOwner, i.byOwnerAndCID)
}
