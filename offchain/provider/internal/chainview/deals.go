package chainview

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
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

// Deal is a deal as it was at one height. One that does not exist has only its id.
type Deal struct {
	types.Deal
	Height int64
	// Taken is when the node was asked.
	Taken time.Time
}

// Assigns reports whether the provider has the slot or is taking it over.
func (v *Deal) Assigns(slot uint32, provider string) bool {
	return int(slot) < len(v.Slots) && v.Slots[slot].Names(provider)
}

// Obliges reports whether the provider has a holding for the slot.
func (v *Deal) Obliges(slot uint32, provider string) bool {
	return v.Assigns(slot, provider) || slices.Contains(v.Claims, types.Claim{Provider: provider, Slot: slot})
}

// Seeks reports whether the slot is still to be filled or taken over, and so may yet be assigned.
func (v *Deal) Seeks(slot uint32) bool {
	if !v.Status.Live() || int(slot) >= len(v.Slots) {
		return false
	}
	s := &v.Slots[slot]
	return !s.Good() || s.Wanted || s.Successor != "" || s.Standby != ""
}

// Fillable reports whether enough slots are attested to rebuild another.
func (v *Deal) Fillable() bool {
	// A segment's deal stays readable however many pieces it has lost.
	return v.Status.Readable() && !v.History || v.Attested() >= v.SlotsToRebuild()
}

// Filling lists the slots that the provider has yet to attest.
func (v *Deal) Filling(provider string) []uint32 {
	var slots []uint32
	for i, slot := range v.Slots {
		if slot.Filler() == provider {
			slots = append(slots, uint32(i))
		}
	}
	return slots
}

type dealEntry struct {
	// turn guards the rest, and makes callers share a query.
	turn  *semaphore.Weighted
	view  *Deal
	roots rootWindow
	// segment is the header of a history deal's segment, once it is known.
	segment *segment.Header
}

// lock returns the deal's entry. The caller releases its turn.
func (c *View) lock(ctx context.Context, id types.DealID) (*dealEntry, error) {
	entry, found := c.cache.Get(id)
	if !found {
		entry = &dealEntry{turn: semaphore.NewWeighted(1)}
		if earlier, found, _ := c.cache.PeekOrAdd(id, entry); found {
			entry = earlier
		}
	}
	return entry, entry.turn.Acquire(ctx, 1)
}

// Deal returns a recent state of the deal. It is below minHeight only if the node is.
func (c *View) Deal(ctx context.Context, id types.DealID, minHeight int64) (*Deal, error) {
	entry, err := c.lock(ctx, id)
	if err != nil {
		return nil, err
	}
	defer entry.turn.Release(1)
	if v := entry.view; v == nil || v.Height < minHeight || time.Since(v.Taken) > viewLifetime {
		if entry.view, err = c.query(ctx, id); err != nil {
			return nil, err
		}
	}
	return entry.view, nil
}

func (c *View) query(ctx context.Context, id types.DealID) (*Deal, error) {
	if err := c.lookups.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer c.lookups.Release(1)
	request := &types.QueryDealRequest{DealId: uint64(id)}
	v := &Deal{Deal: types.Deal{Id: id}, Taken: time.Now()}
	var header metadata.MD
	response, err := c.node.Nilstore().Deal(ctx, request, grpc.Header(&header))
	if chain.IsNotFound(err) {
		// A refusal does not say at which height it holds.
		if v.Height, err = c.node.Height(ctx); err != nil {
			return nil, err
		}
		response, err = c.node.Nilstore().Deal(chain.AtHeight(ctx, v.Height), request, grpc.Header(&header))
		if chain.IsNotFound(err) {
			return v, nil
		}
	}
	if err != nil {
		return nil, err
	}
	v.Deal = response.Deal
	v.Height, err = strconv.ParseInt(header.Get(grpctypes.GRPCBlockHeightHeader)[0], 10, 64)
	return v, err
}

// One query fetches the roots around an MDU: mostly later ones, as shards come roughly in order.
const (
	rootsPerQuery = 128
	rootsBehind   = 16
)

// rootWindow is a run of a deal's MDUs. Committed roots never change.
type rootWindow []types.MDU

func (w rootWindow) has(index uint64) bool {
	return len(w) > 0 && index >= w[0].Index && index-w[0].Index < uint64(len(w))
}

// Roots returns a committed MDU's roots.
func (c *View) Roots(ctx context.Context, id disks.Shard) (mdu.Roots, error) {
	entry, err := c.lock(ctx, id.Deal)
	if err != nil {
		return mdu.Roots{}, err
	}
	defer entry.turn.Release(1)
	if !entry.roots.has(id.MDU) {
		if err := c.lookups.Acquire(ctx, 1); err != nil {
			return mdu.Roots{}, err
		}
		defer c.lookups.Release(1)
		page, err := c.node.Nilstore().MDUs(ctx, &types.QueryMDUsRequest{
			DealId: uint64(id.Deal), FirstIndex: id.MDU - min(id.MDU, rootsBehind),
			Pagination: &query.PageRequest{Limit: rootsPerQuery},
		})
		if err != nil {
			return mdu.Roots{}, err
		}
		entry.roots = page.Mdus
		if !entry.roots.has(id.MDU) {
			return mdu.Roots{}, fmt.Errorf("the node has no roots for MDU %d of deal %d", id.MDU, id.Deal)
		}
	}
	return entry.roots[id.MDU-entry.roots[0].Index].Roots()
}

// SegmentCommitment returns the commitment of the history segment that a deal stores.
func (c *View) SegmentCommitment(ctx context.Context, id types.DealID) (kzg.Commitment, error) {
	entry, err := c.lock(ctx, id)
	if err != nil {
		return kzg.Commitment{}, err
	}
	defer entry.turn.Release(1)
	if entry.segment == nil {
		header, err := c.findSegment(ctx, id)
		if err != nil {
			return kzg.Commitment{}, err
		}
		entry.segment = &header
	}
	return entry.segment.Commitment, nil
}

func (c *View) findSegment(ctx context.Context, id types.DealID) (segment.Header, error) {
	if err := c.lookups.Acquire(ctx, 1); err != nil {
		return segment.Header{}, err
	}
	defer c.lookups.Release(1)
	index, ok := id.Segment()
	if !ok {
		return segment.Header{}, fmt.Errorf("deal %d stores no history segment", id)
	}
	found, err := c.node.Nilstore().Segment(ctx, &types.QuerySegmentRequest{Index: index})
	if err != nil {
		return segment.Header{}, err
	}
	return found.Segment.Header.Parse()
}
