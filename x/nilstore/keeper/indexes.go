package keeper

import (
	"context"
	"encoding/base64"
	"errors"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// sparseIndex lists the records for which derive gives a key, and writes only when that key
// changes. The block hook's queues are such indexes, so they cannot drift from the records.
type sparseIndex[PK any, V any, K comparable] struct {
	collections.KeySet[collections.Pair[K, PK]]
	derive func(V) (K, bool)
}

func newSparseIndex[PK, V any, K comparable](sb *collections.SchemaBuilder, prefix int, name string,
	key collcodec.KeyCodec[K], primary collcodec.KeyCodec[PK], derive func(V) (K, bool),
) sparseIndex[PK, V, K] {
	set := collections.NewKeySet(sb, collections.NewPrefix(prefix), name, collections.PairKeyCodec(key, primary))
	return sparseIndex[PK, V, K]{set, derive}
}

func (i sparseIndex[PK, V, K]) Reference(ctx context.Context, pk PK, value V, previous func() (V, error)) error {
	key, listed := i.derive(value)
	switch old, err := previous(); {
	case errors.Is(err, collections.ErrNotFound):
	case err != nil:
		return err
	default:
		if oldKey, wasListed := i.derive(old); wasListed {
			if listed && oldKey == key {
				return nil
			}
			if err := i.Remove(ctx, collections.Join(oldKey, pk)); err != nil {
				return err
			}
		}
	}
	if !listed {
		return nil
	}
	return i.Set(ctx, collections.Join(key, pk))
}

func (i sparseIndex[PK, V, K]) Unreference(ctx context.Context, pk PK, previous func() (V, error)) error {
	old, err := previous()
	if err != nil {
		return err
	}
	if key, listed := i.derive(old); listed {
		return i.Remove(ctx, collections.Join(key, pk))
	}
	return nil
}

// head returns at most limit records from the front of the index, stopping at the first whose
// key is not due.
func (i sparseIndex[PK, V, K]) head(ctx context.Context, limit int, due func(K) bool) (found []PK, err error) {
	err = i.Walk(ctx, nil, func(entry collections.Pair[K, PK]) (bool, error) {
		if !due(entry.K1()) {
			return true, nil
		}
		found = append(found, entry.K2())
		return len(found) == limit, nil
	})
	return found, err
}

// lookUp returns the first record listed under a key.
func (i sparseIndex[PK, V, K]) lookUp(ctx context.Context, key K) (pk PK, found bool, err error) {
	err = i.Walk(ctx, collections.NewPrefixedPairRange[K, PK](key), func(entry collections.Pair[K, PK]) (bool, error) {
		pk, found = entry.K2(), true
		return true, nil
	})
	return pk, found, err
}

// dueTime orders challenges by deadline: the epoch covered, then the provider's phase.
type dueTime uint64

func (t dueTime) epoch() types.Epoch { return types.Epoch(t >> 16) }
func (t dueTime) phase() uint16      { return uint16(t) }

type providerIndexes struct {
	due sparseIndex[string, types.Provider, dueTime]
}

func newProviderIndexes(sb *collections.SchemaBuilder) providerIndexes {
	return providerIndexes{
		due: newSparseIndex(sb, 0x11, "providers_due", collcodec.NewUint64Key[dueTime](), collections.StringKey,
			func(p types.Provider) (dueTime, bool) {
				return dueTime(p.DueEpoch)<<16 | dueTime(p.Phase()), p.DueEpoch != 0
			}),
	}
}

func (i providerIndexes) IndexesList() []collections.Index[string, types.Provider] {
	return []collections.Index[string, types.Provider]{i.due}
}

type dealIndexes struct {
	byOwner, byRoot, byOwnerAndRoot, pending sparseIndex[types.DealID, types.Deal, string]
	timers                                   sparseIndex[types.DealID, types.Deal, int64]
	expiries, prunes                         sparseIndex[types.DealID, types.Deal, types.Epoch]
}

func newDealIndexes(sb *collections.SchemaBuilder) dealIndexes {
	byText := func(prefix int, name string, text func(types.Deal) string) sparseIndex[types.DealID, types.Deal, string] {
		return newSparseIndex(sb, prefix, name, collections.StringKey, dealIDCodec,
			func(d types.Deal) (string, bool) { return text(d), true })
	}
	return dealIndexes{
		byOwner:        byText(0x21, "deals_by_owner", func(d types.Deal) string { return d.Owner }),
		byRoot:         byText(0x22, "deals_by_root", dealRootKey),
		byOwnerAndRoot: byText(0x23, "deals_by_owner_and_root", func(d types.Deal) string { return d.Owner + dealRootKey(d) }),
		pending: newSparseIndex(sb, 0x27, "deals_pending", collections.StringKey, dealIDCodec,
			func(d types.Deal) (string, bool) { return d.Owner + d.Cid, d.Status == types.DealPending }),
		timers: newSparseIndex(sb, 0x24, "deal_timers", collections.Int64Key, dealIDCodec, nextDeadline),
		expiries: newSparseIndex(sb, 0x25, "deal_expiries", epochCodec, dealIDCodec,
			func(d types.Deal) (types.Epoch, bool) { return d.EndEpoch, d.Status.Readable() }),
		prunes: newSparseIndex(sb, 0x26, "deal_prunes", epochCodec, dealIDCodec,
			func(d types.Deal) (types.Epoch, bool) { return d.PruneEpoch, !d.Status.Live() && len(d.Claims) == 0 }),
	}
}

func (i dealIndexes) IndexesList() []collections.Index[types.DealID, types.Deal] {
	return []collections.Index[types.DealID, types.Deal]{i.byOwner, i.byRoot, i.byOwnerAndRoot, i.pending, i.timers, i.expiries, i.prunes}
}

// rootKey files deals under their piece root alone, so that a version 1 CID finds them too.
func rootKey(root piece.Node) string { return base64.RawStdEncoding.EncodeToString(root[:]) }

func dealRootKey(d types.Deal) string {
	cid, _ := piece.ParseCID(d.Cid) // Checked before the deal entered state.
	return rootKey(cid.Root)
}

// nextDeadline is the earliest height at which the deal needs the block hook.
func nextDeadline(d types.Deal) (height int64, found bool) {
	height = d.ActivationDeadline
	for _, slot := range d.Slots {
		if slot.Deadline != 0 && (height == 0 || slot.Deadline < height) {
			height = slot.Deadline
		}
	}
	return height, height != 0
}

type holdingIndexes struct {
	filling  sparseIndex[holdingKey, types.Holding, bool]
	releases sparseIndex[holdingKey, types.Holding, types.Epoch]
}

func newHoldingIndexes(sb *collections.SchemaBuilder) holdingIndexes {
	return holdingIndexes{
		filling: newSparseIndex(sb, 0x31, "holdings_filling", collections.BoolKey, holdingCodec,
			func(h types.Holding) (bool, bool) { return true, h.State == types.HoldingFilling }),
		releases: newSparseIndex(sb, 0x32, "holding_releases", epochCodec, holdingCodec,
			func(h types.Holding) (types.Epoch, bool) { return h.ReleaseEpoch, h.State == types.HoldingReleasing }),
	}
}

func (i holdingIndexes) IndexesList() []collections.Index[holdingKey, types.Holding] {
	return []collections.Index[holdingKey, types.Holding]{i.filling, i.releases}
}
