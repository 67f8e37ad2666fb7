package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// HealNow fills b from peers with a shard that a proof or a demand needs, and whose read has failed with found.
// It returns without waiting for the shard to be stored.
func (r *Repairer) HealNow(ctx context.Context, id disks.Shard, b *shard.Buffer, found error) error {
	r.Log.Warn("healing a challenged shard", "deal", id.Deal, "slot", id.Index, "mdu", id.MDU, "found", found)
	// Where a sample finds damage there is likely more.
	if !errors.Is(found, disks.ErrAway) {
		r.ScrubSoon()
	}
	ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()
	v, err := r.Chain.Deal(ctx, id.Deal, r.Chain.KnownHeight(ctx))
	if err != nil {
		return err
	}
	from, err := r.Network.Find(ctx, v, nil, transfer.Hurried)
	if err != nil {
		return err
	}
	if err := r.rebuild(ctx, v, from, id, b, shard.Urgent); err != nil {
		return fmt.Errorf("rebuild %s: %w", id, err)
	}
	kept := *b
	r.background(func(ctx context.Context) {
		if err := r.keepRebuilt(ctx, id, &kept, v.Height, causeChallenge); err != nil {
			r.Log.Error("cannot store a healed shard", "deal", id.Deal, "slot", id.Index, "mdu", id.MDU, "err", err)
			r.Damaged(id)
		}
	})
	return nil
}

// rebuild fills b with a verified shard or piece, and its header. As the rebuild of a piece downloads half of its
// segment, it also stores every other piece of that which the provider owes and cannot read.
func (r *Repairer) rebuild(
	ctx context.Context, v *chainview.Deal, from Peers, id disks.Shard, b *shard.Buffer, priority shard.Priority,
) error {
	if !v.History {
		return from.Shard(ctx, id, b, priority)
	}
	unlock, err := r.lockSegment(ctx, id.Deal)
	if err != nil {
		return err
	}
	defer unlock()
	reading, cancel := context.WithTimeout(ctx, shard.DiskPatience(r.Chain.Params()))
	defer cancel()
	if r.Disks.Read(reading, id, b[:], 0) == nil {
		return nil
	}
	var wanted []int
	for slot := range uint32(len(v.Slots)) {
		other := disks.NewSlot(id.Deal, slot).Shard(0)
		if slot != id.Index && v.Assigns(slot, r.Provider) && r.Disks.Read(reading, other, b[:], 0) != nil {
			wanted = append(wanted, int(slot))
		}
	}
	// The caller's piece comes last, and so stays in b.
	return from.Pieces(ctx, append(wanted, int(id.Index)), b, priority, func(piece disks.Shard) {
		if piece != id {
			r.keepSibling(ctx, v, piece, b)
		}
	})
}

// lockSegment has a segment's pieces wait for the rebuild that is under way.
func (r *Repairer) lockSegment(ctx context.Context, deal types.DealID) (unlock func(), _ error) {
	done := make(chan struct{})
	for ctx.Err() == nil {
		var current chan struct{}
		r.locked(func() {
			current = cmp.Or(r.segments[deal], done)
			r.segments[deal] = current
		})
		if current == done {
			return func() {
				r.locked(func() { delete(r.segments, deal) })
				close(done)
			}, nil
		}
		select {
		case <-current:
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

// keepSibling stores a piece that came with another. If it cannot, the piece stays on its list.
func (r *Repairer) keepSibling(ctx context.Context, v *chainview.Deal, id disks.Shard, b *shard.Buffer) {
	cause := causeDamage
	if v.Slots[id.Index].Filler() == r.Provider {
		cause = causeFill
	}
	ctx, cancel := context.WithTimeout(ctx, shard.DiskPatience(r.Chain.Params()))
	defer cancel()
	if err := r.keepRebuilt(ctx, id, b, v.Height, cause); err != nil {
		r.Log.Error("cannot store a rebuilt piece", "deal", id.Deal, "piece", id.Index, "err", err)
		return
	}
	r.locked(func() {
		if t := r.byDeal[id.Deal]; t != nil {
			t.stored(id)
		}
	})
}

func (r *Repairer) keepRebuilt(ctx context.Context, id disks.Shard, b *shard.Buffer, height int64, cause string) error {
	if err := r.Disks.Put(ctx, id, b[:], height); err != nil {
		return err
	}
	r.counters.rebuilt.WithLabelValues(cause).Inc()
	return nil
}
