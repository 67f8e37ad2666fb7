package pool

import (
	"context"
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Repairs get room before new deals do. A deal whose repair has found no provider lays claim to room at
// every provider that could take its slot, and new deals get only what is left.
//
// A claim that does not fit yet makes a provider save up for it, but only if it is at most a quarter
// of that provider's capacity. One oversized deal could otherwise close a half-empty network.

const (
	maxSavedPart = 4
	// everyone stands for the whole network among the providers' addresses.
	everyone = ""
)

// Room counts the deals that lack room, and their shards, in each size class: under everyone, and
// again under each provider that cannot take their slots.
type Room struct {
	deals, shards records.Counter[collections.Pair[string, uint32]]
}

// NewRoom adds the counts to the module's store.
func NewRoom(sc records.Schema) Room {
	key := collections.PairKeyCodec(collections.StringKey, collections.Uint32Key)
	return Room{
		deals:  records.NewCounter(sc, 0x2e, "room_wanted_deals", key),
		shards: records.NewCounter(sc, 0x2f, "room_wanted_shards", key),
	}
}

// countedUnder lists the keys under which a deal is counted, in order.
func countedUnder(d *types.Deal) []string {
	if !d.LacksRoom {
		return nil
	}
	if slots, doubtful := lifecycle.WantedSlots(d); len(slots) == 0 || doubtful {
		return nil
	}
	keys := slices.Concat([]string{everyone}, d.Avoid, d.Refusers)
	for _, slot := range d.Slots {
		keys = append(keys, slot.Provider, slot.Successor, slot.Standby)
	}
	for _, claim := range d.Claims {
		keys = append(keys, claim.Provider)
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// Follow is the records.Total of the deals that keeps the counts.
func (r Room) Follow(ctx context.Context, old, d *types.Deal) error {
	was, is := countedUnder(old), countedUnder(d)
	if err := r.add(ctx, old, was, is, -1); err != nil {
		return err
	}
	return r.add(ctx, d, is, was, 1)
}

// add counts a deal that many times under those of the keys that are not excepted.
func (r Room) add(ctx context.Context, d *types.Deal, keys, except []string, times int64) error {
	return records.Each(keys, func(provider string) error {
		if _, same := slices.BinarySearch(except, provider); same {
			return nil
		}
		key := collections.Join(provider, types.ShelfClass(d.Mdus))
		if _, err := r.deals.Add(ctx, key, times); err != nil {
			return err
		}
		_, err := r.shards.Add(ctx, key, times*int64(d.Mdus))
		return err
	})
}

// roomClaim is what the deals of one size class lack.
type roomClaim struct {
	class         uint32
	deals, shards uint64
}

func (r Room) claim(ctx context.Context, provider string, class uint32) (c roomClaim, err error) {
	key := collections.Join(provider, class)
	c.class = class
	if c.deals, err = r.deals.Count(ctx, key); err != nil || c.deals == 0 {
		return c, err
	}
	c.shards, err = r.shards.Count(ctx, key)
	return c, err
}

// claims returns those of the whole network.
func (r Room) claims(ctx context.Context) (claims []roomClaim, _ error) {
	within := collections.NewPrefixedPairRange[string, uint32](everyone)
	err := r.deals.Walk(ctx, within, func(key collections.Pair[string, uint32], _ uint64) (bool, error) {
		c, err := r.claim(ctx, everyone, key.K2())
		claims = append(claims, c)
		return false, err
	})
	return claims, err
}

// leaves reports whether the claims leave a provider room for that many more shards.
func (r Room) leaves(ctx context.Context, claims []roomClaim, p *types.Provider, shards uint64) (bool, error) {
	free, claimed := (p.Capacity-p.Used)/mdu.ShardSize, uint64(0)
	for _, c := range claims {
		claimed += c.shards
	}
	for _, c := range claims {
		if claimed+shards <= free {
			break
		}
		barred, err := r.claim(ctx, p.Address, c.class)
		if err != nil {
			return false, err
		}
		deals, wanted := c.deals-barred.deals, c.shards-barred.shards
		claimed -= c.shards
		if deals > 0 && wanted/deals <= max(free, p.Capacity/mdu.ShardSize/maxSavedPart) {
			claimed += wanted
		}
	}
	return claimed+shards <= free, nil
}
