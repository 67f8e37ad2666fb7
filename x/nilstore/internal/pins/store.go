// Package pins records why each deal is kept. A pin is one reason: a name, or a put without one. It
// rests on deals, and a deal renews by the most that any pin on it asks for.
//
// A pin may rest on more deals than one message can visit, so changing or removing one has two parts.
// The pin's own record changes at once, and decides. Its deals then follow, a bounded number at a
// time, through Book.Advance:
//
//	settled ⇄ updating       Renew, and the last deal following
//	    ↓        ↓           Remove
//	releasing or cancelling → deleted with its last deal
package pins

import (
	"context"
	"errors"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type (
	// LinkKey is a pin and a deal that it rests on.
	LinkKey = collections.Pair[types.PinID, types.DealID]
	// DealKey is a deal, the epochs by which a pin renews it, and that pin.
	DealKey = collections.Triple[types.DealID, uint64, types.PinID]
	// OwnerKey is an owner, a CID and a pin.
	OwnerKey = collections.Triple[string, string, types.PinID]

	labelKey = collections.Triple[string, string, string]    // owner, label, CID
	workKey  = collections.Triple[string, bool, types.PinID] // owner, whether removed, pin
)

// Store is the pins' part of the module's state. Its exported collections are for reading only.
type Store struct {
	Pins collections.Map[types.PinID, types.Pin]
	// Links has the epochs by which each pin renews each of its deals.
	Links   collections.Map[LinkKey, uint64]
	ByDeal  collections.KeySet[DealKey]
	ByOwner collections.KeySet[OwnerKey]
	// Waiting has the owners with a pin that is not settled.
	Waiting collections.KeySet[string]

	lastID collections.Item[uint64]
	// byLabel leaves out the pins that have been removed.
	byLabel collections.Map[labelKey, uint64]
	// work puts an owner's updates before its removals, so that new deals are held before old ones are
	// let go.
	work    collections.KeySet[workKey]
	perDeal records.Counter[types.DealID]
}

// NewStore adds the collections to the module's store.
func NewStore(sc records.Schema) Store {
	pin, deal := collcodec.NewUint64Key[types.PinID](), records.DealKey
	text, number := collections.StringKey, collections.Uint64Value
	return Store{
		Pins:    records.NewMap[types.Pin](sc, 0xc0, "pins", pin),
		Links:   records.NewValues(sc, 0xc1, "pinned_deals", collections.PairKeyCodec(pin, deal), number),
		ByDeal:  records.NewSet(sc, 0xc2, "deal_pins", collections.TripleKeyCodec(deal, collections.Uint64Key, pin)),
		ByOwner: records.NewSet(sc, 0xc3, "pins_by_owner", collections.TripleKeyCodec(text, text, pin)),
		Waiting: records.NewSet(sc, 0xc4, "pin_owners_waiting", text),
		lastID:  records.NewValue(sc, 0xc5, "last_pin", number),
		byLabel: records.NewValues(sc, 0xc6, "pins_by_label", collections.TripleKeyCodec(text, text, text), number),
		work:    records.NewSet(sc, 0xc7, "pin_work", collections.TripleKeyCodec(text, collections.BoolKey, pin)),
		perDeal: records.NewCounter(sc, 0xc8, "pins_per_deal", deal),
	}
}

// Find returns an owner's pin with that label and CID, or nil.
func (s Store) Find(ctx context.Context, owner, label, cid string) (*types.Pin, error) {
	id, err := s.byLabel.Get(ctx, collections.Join3(owner, label, cid))
	if errors.Is(err, collections.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return s.get(ctx, types.PinID(id))
}

func (s Store) get(ctx context.Context, id types.PinID) (*types.Pin, error) {
	p, err := s.Pins.Get(ctx, id)
	return &p, err
}

// WithLabel returns an owner's pins that have a label, which must not be empty.
func (s Store) WithLabel(ctx context.Context, owner, label string) (found []*types.Pin, _ error) {
	within := collections.NewSuperPrefixedTripleRange[string, string, string](owner, label)
	err := s.byLabel.Walk(ctx, within, func(_ labelKey, id uint64) (bool, error) {
		p, err := s.get(ctx, types.PinID(id))
		found = append(found, p)
		return false, err
	})
	return found, err
}

// DealsOf returns up to limit of a pin's deals, from the one given.
func (s Store) DealsOf(ctx context.Context, id types.PinID, from types.DealID, limit int) ([]types.PinnedDeal, error) {
	within := collections.NewPrefixedPairRange[types.PinID, types.DealID](id).StartInclusive(from)
	entries, err := records.Take(ctx, s.Links, within, limit)
	links := make([]types.PinnedDeal, len(entries))
	for i, entry := range entries {
		links[i] = Link(entry.Key, entry.Value)
	}
	return links, err
}

// on returns up to limit of the links to a deal, those that renew it most first.
func (s Store) on(ctx context.Context, id types.DealID, limit int) ([]types.PinnedDeal, error) {
	within := collections.NewPrefixedTripleRangeReversed[types.DealID, uint64, types.PinID](id)
	entries, err := records.Take(ctx, records.AsMap(s.ByDeal), within, limit)
	links := make([]types.PinnedDeal, len(entries))
	for i, entry := range entries {
		links[i] = types.PinnedDeal{PinId: entry.Key.K3(), DealId: id, RenewalEpochs: entry.Key.K2()}
	}
	return links, err
}

// RenewalWithout is the most that the pins on a deal renew it by, leaving one of them out.
func (s Store) RenewalWithout(ctx context.Context, id types.DealID, except types.PinID) (uint64, error) {
	links, err := s.on(ctx, id, 2)
	for _, link := range links {
		if link.PinId != except {
			return link.RenewalEpochs, err
		}
	}
	return 0, err
}

// LastID is the id of the last pin that was made, or 0.
func (s Store) LastID(ctx context.Context) (types.PinID, error) {
	id, err := records.OrZero(s.lastID.Get(ctx))
	return types.PinID(id), err
}

// save writes a pin and its indexes. A nil now deletes it.
func (s Store) save(ctx context.Context, id types.PinID, now *types.Pin) error {
	was, err := s.get(ctx, id)
	if errors.Is(err, collections.ErrNotFound) {
		was = nil
	} else if err != nil {
		return err
	}
	if was == nil || now == nil || was.Label != now.Label || was.State != now.State {
		if err := s.reindex(ctx, was, now); err != nil {
			return err
		}
	}
	if now == nil {
		return s.Pins.Remove(ctx, id)
	}
	return s.Pins.Set(ctx, id, *now)
}

func (s Store) reindex(ctx context.Context, was, now *types.Pin) error {
	if was != nil {
		if err := s.unlist(ctx, was); err != nil {
			return err
		}
	}
	if now == nil {
		return nil
	}
	if !now.Removed() {
		if err := s.byLabel.Set(ctx, collections.Join3(now.Owner, now.Label, now.Cid), uint64(now.Id)); err != nil {
			return err
		}
	}
	if now.State != types.PinSettled {
		if err := s.work.Set(ctx, collections.Join3(now.Owner, now.Removed(), now.Id)); err != nil {
			return err
		}
		if err := s.Waiting.Set(ctx, now.Owner); err != nil {
			return err
		}
	}
	return s.ByOwner.Set(ctx, collections.Join3(now.Owner, now.Cid, now.Id))
}

func (s Store) unlist(ctx context.Context, p *types.Pin) error {
	if err := s.ByOwner.Remove(ctx, collections.Join3(p.Owner, p.Cid, p.Id)); err != nil {
		return err
	}
	if !p.Removed() {
		if err := s.byLabel.Remove(ctx, collections.Join3(p.Owner, p.Label, p.Cid)); err != nil {
			return err
		}
	}
	if p.State == types.PinSettled {
		return nil
	}
	if err := s.work.Remove(ctx, collections.Join3(p.Owner, p.Removed(), p.Id)); err != nil {
		return err
	}
	next, err := s.nextWork(ctx, p.Owner)
	if err != nil || next != 0 {
		return err
	}
	return s.Waiting.Remove(ctx, p.Owner)
}

// nextWork is the first of an owner's pins that is not settled, or 0.
func (s Store) nextWork(ctx context.Context, owner string) (types.PinID, error) {
	within := collections.NewPrefixedTripleRange[string, bool, types.PinID](owner)
	entry, _, err := records.First(ctx, records.AsMap(s.work), within)
	return entry.Key.K3(), err
}

func (s Store) addLink(ctx context.Context, link types.PinnedDeal) error {
	if err := s.Links.Set(ctx, collections.Join(link.PinId, link.DealId), link.RenewalEpochs); err != nil {
		return err
	}
	return s.ByDeal.Set(ctx, collections.Join3(link.DealId, link.RenewalEpochs, link.PinId))
}

// Import loads the pins of a genesis that has been validated.
func (s Store) Import(ctx context.Context, g *types.GenesisState) error {
	for i := range g.Pins {
		if err := s.save(ctx, g.Pins[i].Id, &g.Pins[i]); err != nil {
			return err
		}
	}
	for _, link := range g.PinnedDeals {
		if err := s.addLink(ctx, link); err != nil {
			return err
		}
		if _, err := s.perDeal.Add(ctx, link.DealId, 1); err != nil {
			return err
		}
	}
	if g.LastPinId == 0 {
		return nil
	}
	return s.lastID.Set(ctx, uint64(g.LastPinId))
}

// Export adds the pins to a genesis.
func (s Store) Export(ctx context.Context, g *types.GenesisState) (err error) {
	if g.LastPinId, err = s.LastID(ctx); err != nil {
		return err
	}
	return errors.Join(records.All(ctx, s.Pins, &g.Pins), records.Export(ctx, s.Links, &g.PinnedDeals, Link))
}

// Link is an entry of Links as a genesis and queries show it.
func Link(key LinkKey, epochs uint64) types.PinnedDeal {
	return types.PinnedDeal{PinId: key.K1(), DealId: key.K2(), RenewalEpochs: epochs}
}
