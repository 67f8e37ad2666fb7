package pins

import (
	"context"
	"errors"
	"math"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Chain is what pins need of deals and names. The first two pass over a deal that has ended.
type Chain interface {
	// SetRenewal has a deal renew by that many epochs, or not at all for 0.
	SetRenewal(id types.DealID, epochs uint64) error
	// Cancel ends a deal.
	Cancel(id types.DealID) error
	// Target is the CID that a name points at, or "" if there is no such name.
	Target(owner, label string) (string, error)
}

// Book changes pins within one message or block hook. A method that takes a pin keeps that copy up to
// date and saves it; Overrule and Forget may outdate every copy.
type Book struct {
	store Store
	ctx   context.Context
	chain Chain
}

// Open returns the book for a context.
func (s Store) Open(ctx context.Context, chain Chain) Book { return Book{s, ctx, chain} }

// Make returns an owner's pin with that label and CID, which it makes if need be. A new one is saved
// by whatever is done to it next.
func (b Book) Make(owner, label, cid string, inferred bool) (*types.Pin, error) {
	p, err := b.store.Find(b.ctx, owner, label, cid)
	if err != nil {
		return nil, err
	}
	if p != nil {
		p.Inferred = p.Inferred && inferred
		return p, nil
	}
	last, err := b.store.LastID(b.ctx)
	if err != nil {
		return nil, err
	}
	p = &types.Pin{Id: last + 1, Owner: owner, Label: label, Cid: cid, Inferred: inferred}
	return p, b.store.lastID.Set(b.ctx, uint64(p.Id))
}

// Save writes a pin, or deletes one that rests on no deal and that no name points at.
func (b Book) Save(p *types.Pin) error {
	if p.Deals > 0 {
		return b.store.save(b.ctx, p.Id, p)
	}
	if p.Label != "" && !p.Removed() {
		target, err := b.chain.Target(p.Owner, p.Label)
		if err != nil {
			return err
		}
		if target == p.Cid {
			return b.store.save(b.ctx, p.Id, p)
		}
	}
	return b.store.save(b.ctx, p.Id, nil)
}

// Add has a pin rest on deals, and renew each by the epochs given with it. Those that it rests on
// already stay as they are.
func (b Book) Add(p *types.Pin, deals ...types.PinnedDeal) error {
	for _, link := range deals {
		known, err := b.store.Links.Has(b.ctx, collections.Join(p.Id, link.DealId))
		if err != nil {
			return err
		}
		if !known {
			link.PinId = p.Id
			if err := b.link(p, link); err != nil {
				return err
			}
		}
	}
	return b.Save(p)
}

func (b Book) link(p *types.Pin, link types.PinnedDeal) error {
	count, err := b.store.perDeal.Add(b.ctx, link.DealId, 1)
	if err != nil {
		return err
	}
	if count > types.MaxPinsPerDeal {
		return types.ErrInvalid.Wrapf("at most %d pins can rest on deal %d", types.MaxPinsPerDeal, link.DealId)
	}
	if err := b.store.addLink(b.ctx, link); err != nil {
		return err
	}
	p.Deals++
	return b.changed(p, link.DealId, 0, link.RenewalEpochs)
}

// relink changes the epochs by which a pin renews one of its deals.
func (b Book) relink(p *types.Pin, link types.PinnedDeal, epochs uint64) error {
	was := link.RenewalEpochs
	if was == epochs {
		return nil
	}
	if err := b.store.ByDeal.Remove(b.ctx, collections.Join3(link.DealId, was, p.Id)); err != nil {
		return err
	}
	link.RenewalEpochs = epochs
	if err := b.store.addLink(b.ctx, link); err != nil {
		return err
	}
	return b.changed(p, link.DealId, was, epochs)
}

// unlink lets go of a deal, and returns how many other pins rest on it.
func (b Book) unlink(p *types.Pin, link types.PinnedDeal) (others uint64, _ error) {
	if err := b.store.Links.Remove(b.ctx, collections.Join(p.Id, link.DealId)); err != nil {
		return 0, err
	}
	if err := b.store.ByDeal.Remove(b.ctx, collections.Join3(link.DealId, link.RenewalEpochs, p.Id)); err != nil {
		return 0, err
	}
	p.Deals--
	if err := b.changed(p, link.DealId, link.RenewalEpochs, 0); err != nil {
		return 0, err
	}
	return b.store.perDeal.Add(b.ctx, link.DealId, -1)
}

// changed passes a change in what a pin asks for one deal on to the pin's count, and to the deal.
func (b Book) changed(p *types.Pin, id types.DealID, was, is uint64) error {
	if was == is {
		return nil
	}
	p.RenewedDeals += min(is, 1) - min(was, 1)
	others, err := b.store.RenewalWithout(b.ctx, id, p.Id)
	if err != nil || max(others, was) == max(others, is) {
		return err
	}
	return b.chain.SetRenewal(id, max(others, is))
}

// Renew sets a pin's renewal, and has up to limit of its deals follow. It goes on from where an
// update to the same renewal has got to.
func (b Book) Renew(p *types.Pin, epochs uint64, limit int) error {
	if p.State == types.PinSettled || p.RenewalEpochs != epochs {
		p.State, p.RenewalEpochs, p.NextDealId = types.PinUpdating, epochs, 0
	}
	return b.Advance(p, limit)
}

// Remove removes a pin, and lets go of up to limit of its deals.
func (b Book) Remove(p *types.Pin, cancel bool, limit int) error {
	p.State, p.NextDealId = types.PinReleasing, 0
	if cancel {
		p.State = types.PinCancelling
	}
	return b.Advance(p, limit)
}

// Advance has up to limit more deals follow a pin that is not settled.
func (b Book) Advance(p *types.Pin, limit int) error {
	links, err := b.store.DealsOf(b.ctx, p.Id, p.NextDealId, limit+1)
	if err != nil {
		return err
	}
	for _, link := range links[:min(len(links), limit)] {
		if err := b.follow(p, link); err != nil {
			return err
		}
	}
	switch {
	case p.Removed():
	case len(links) > limit:
		p.NextDealId = links[limit].DealId
	default:
		p.State, p.NextDealId = types.PinSettled, 0
	}
	return b.Save(p)
}

func (b Book) follow(p *types.Pin, link types.PinnedDeal) error {
	if !p.Removed() {
		return b.relink(p, link, p.RenewalEpochs)
	}
	others, err := b.unlink(p, link)
	if err != nil || others > 0 || p.State != types.PinCancelling {
		return err
	}
	return b.chain.Cancel(link.DealId)
}

// NextWork returns the owner's pin that is to be advanced first, or nil if all are settled.
func (b Book) NextWork(owner string) (*types.Pin, error) {
	id, err := b.store.nextWork(b.ctx, owner)
	if err != nil || id == 0 {
		return nil, err
	}
	return b.store.get(b.ctx, id)
}

// Relabel gives a pin another label. If the owner has a pin with that label and the same CID, that one
// takes over its deals and the longer renewal. Relabel returns the pin that is left.
func (b Book) Relabel(p *types.Pin, label string) (*types.Pin, error) {
	heir, err := b.store.Find(b.ctx, p.Owner, label, p.Cid)
	if err != nil {
		return nil, err
	}
	if heir == nil {
		p.Label = label
		return p, b.Save(p)
	}
	links, err := b.store.DealsOf(b.ctx, p.Id, 0, math.MaxInt)
	if err != nil {
		return nil, err
	}
	for i := range links {
		links[i].RenewalEpochs = max(links[i].RenewalEpochs, heir.RenewalEpochs)
	}
	if err := b.Add(heir, links...); err != nil {
		return nil, err
	}
	if p.RenewalEpochs > heir.RenewalEpochs {
		if err := b.Renew(heir, p.RenewalEpochs, types.MaxDealsPerPinMessage); err != nil {
			return nil, err
		}
	}
	return heir, b.Replace(heir, p)
}

// Replace removes pins in favour of another, which may be nil. Nothing is let go before the deals of
// that one have followed it.
func (b Book) Replace(heir *types.Pin, old ...*types.Pin) error {
	limit := types.ReleasesPerMessage
	if heir != nil && heir.State != types.PinSettled {
		limit = 0
	}
	for _, p := range old {
		had := p.Deals
		if err := b.Remove(p, false, limit); err != nil {
			return err
		}
		limit -= int(had - p.Deals)
	}
	return nil
}

// Overrule has every pin on a deal renew it by that many epochs. A pin counts as renewing once all its
// deals do, and stops when none does.
func (b Book) Overrule(id types.DealID, epochs uint64) error {
	links, err := b.store.on(b.ctx, id, types.MaxPinsPerDeal)
	if err != nil {
		return err
	}
	for _, link := range links {
		p, err := b.store.get(b.ctx, link.PinId)
		if err != nil {
			return err
		}
		if err := b.relink(p, link, epochs); err != nil {
			return err
		}
		if p.RenewedDeals == 0 || epochs > 0 && p.RenewedDeals == p.Deals {
			p.RenewalEpochs = epochs
		}
		if err := b.Save(p); err != nil {
			return err
		}
	}
	return nil
}

// Drop lets go of one deal, if the pin rests on it.
func (b Book) Drop(p *types.Pin, id types.DealID) error {
	epochs, err := b.store.Links.Get(b.ctx, collections.Join(p.Id, id))
	if errors.Is(err, collections.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	if _, err := b.unlink(p, types.PinnedDeal{DealId: id, RenewalEpochs: epochs}); err != nil {
		return err
	}
	return b.Save(p)
}

// Forget takes up to limit pins off a deal that has ended, and returns how many that was.
func (b Book) Forget(id types.DealID, limit int) (int, error) {
	links, err := b.store.on(b.ctx, id, limit)
	if err != nil {
		return 0, err
	}
	for _, link := range links {
		p, err := b.store.get(b.ctx, link.PinId)
		if err != nil {
			return 0, err
		}
		if err := b.Drop(p, id); err != nil {
			return 0, err
		}
	}
	return len(links), nil
}
