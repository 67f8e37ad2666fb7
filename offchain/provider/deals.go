package provider

import (
	"context"
	"slices"
	"strconv"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// viewLifetime is how long a deal is believed without asking again.
	viewLifetime = 2 * time.Second
	cachedDeals  = 1024
	// maxLookups leaves most connections to the node free for proofs, whatever strangers ask for.
	maxLookups = 4
)

// view is a deal as it was at one height. One that does not exist has only its id.
type view struct {
	types.Deal
	height int64
	taken  time.Time
}

// assigns reports whether the provider has the slot or is taking it over.
func (v *view) assigns(slot uint32, provider string) bool {
	return int(slot) < len(v.Slots) && v.Slots[slot].Names(provider)
}

// obliges reports whether the provider has a holding for the slot.
func (v *view) obliges(slot uint32, provider string) bool {
	return v.assigns(slot, provider) || slices.Contains(v.Claims, types.Claim{Provider: provider, Slot: slot})
}

// seeks reports whether the slot is still to be filled or taken over, and so may yet be assigned.
func (v *view) seeks(slot uint32) bool {
	if !v.Status.Live() || int(slot) >= len(v.Slots) {
		return false
	}
	s := &v.Slots[slot]
	return !s.Good() || s.Wanted || s.Successor != "" || s.Standby != ""
}

// filling lists the slots that the provider has yet to attest.
func (v *view) filling(provider string) []uint32 {
	var slots []uint32
	for i, slot := range v.Slots {
		if slot.Filler() == provider {
			slots = append(slots, uint32(i))
		}
	}
	return slots
}

// deals caches what uploads and repairs need from the chain, so that most shards cost no query.
type deals struct {
	chain   *chain.Client
	lookups *semaphore.Weighted
	cache   *lru.Cache[types.DealID, *dealEntry]
}

type dealEntry struct {
	// turn guards the rest, and makes callers share a query.
	turn  *semaphore.Weighted
	view  *view
	roots rootWindow
	// segment is the header of a history deal's segment, once it is known.
	segment *segment.Header

	// rebuilding has a segment's pieces wait for the rebuild that is under way.
	rebuilding *semaphore.Weighted
}

func newDeals(client *chain.Client) *deals {
	cache, _ := lru.New[types.DealID, *dealEntry](cachedDeals) // fails only for a size below 1
	return &deals{chain: client, lookups: semaphore.NewWeighted(maxLookups), cache: cache}
}

func (d *deals) entry(id types.DealID) *dealEntry {
	entry, found := d.cache.Get(id)
	if !found {
		entry = &dealEntry{turn: semaphore.NewWeighted(1), rebuilding: semaphore.NewWeighted(1)}
		if earlier, found, _ := d.cache.PeekOrAdd(id, entry); found {
			entry = earlier
		}
	}
	return entry
}

// lock returns the deal's entry. The caller releases its turn.
func (d *deals) lock(ctx context.Context, id types.DealID) (*dealEntry, error) {
	entry := d.entry(id)
	return entry, entry.turn.Acquire(ctx, 1)
}

// view returns a recent view of the deal. It is below minHeight only if the node is.
func (d *deals) view(ctx context.Context, id types.DealID, minHeight int64) (*view, error) {
	entry, err := d.lock(ctx, id)
	if err != nil {
		return nil, err
	}
	defer entry.turn.Release(1)
	if v := entry.view; v == nil || v.height < minHeight || time.Since(v.taken) > viewLifetime {
		if entry.view, err = d.query(ctx, id); err != nil {
			return nil, err
		}
	}
	return entry.view, nil
}

func (d *deals) query(ctx context.Context, id types.DealID) (*view, error) {
	if err := d.lookups.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer d.lookups.Release(1)
	request, v := &types.QueryDealRequest{DealId: uint64(id)}, &view{Deal: types.Deal{Id: id}, taken: time.Now()}
	var header metadata.MD
	response, err := d.chain.Nilstore().Deal(ctx, request, grpc.Header(&header))
	if chain.IsNotFound(err) {
		// A refusal does not say at which height it holds.
		if v.height, err = d.chain.Height(ctx); err != nil {
			return nil, err
		}
		response, err = d.chain.Nilstore().Deal(chain.AtHeight(ctx, v.height), request, grpc.Header(&header))
		if chain.IsNotFound(err) {
			return v, nil
		}
	}
	if err != nil {
		return nil, err
	}
	v.Deal = response.Deal
	v.height, err = strconv.ParseInt(header.Get(grpctypes.GRPCBlockHeightHeader)[0], 10, 64)
	return v, err
}
