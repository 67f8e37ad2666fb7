package keeper

import (
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/pins"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// listedDeals is how many of a pin's deals come with it, which spares most pins a query of their own.
const listedDeals = 8

func (s step) listPin(id types.PinID) (listing types.PinListing, err error) {
	if listing.Pin, err = s.pins.Pins.Get(s.ctx, id); err != nil {
		return listing, err
	}
	listing.Deals, err = s.pins.DealsOf(s.ctx, id, 0, listedDeals)
	return listing, err
}

func (q queryServer) Pin(ctx context.Context, req *types.QueryPinRequest) (*types.QueryPinResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryPinResponse) error {
		ref := types.PinRef{Label: strings.TrimSpace(req.Label), Cid: strings.TrimSpace(req.Cid)}
		p, err := s.existingPin(strings.TrimSpace(req.Owner), ref)
		if errors.Is(err, types.ErrPinNotFound) {
			return types.ErrNotFound.Wrap(err.Error())
		} else if err != nil {
			return err
		}
		r.Pin, err = s.listPin(p.Id)
		return err
	})
}

func (q queryServer) Pins(ctx context.Context, req *types.QueryPinsRequest) (*types.QueryPinsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryPinsResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		prefix := collections.TriplePrefix[string, string, types.PinID](owner)
		r.Pins, r.Pagination, err = paginate(s.ctx, s.pins.ByOwner, &prefix, req.Pagination,
			func(key pins.OwnerKey, _ collections.NoValue) (types.PinListing, bool, error) {
				listing, err := s.listPin(key.K3())
				return listing, true, err
			})
		return err
	})
}

func (q queryServer) PinnedDeals(ctx context.Context, req *types.QueryPinnedDealsRequest) (*types.QueryPinnedDealsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryPinnedDealsResponse) (err error) {
		prefix := collections.PairPrefix[types.PinID, types.DealID](types.PinID(req.PinId))
		r.Deals, r.Pagination, err = paginate(s.ctx, s.pins.Links, &prefix, req.Pagination,
			func(key pins.LinkKey, epochs uint64) (types.PinnedDeal, bool, error) {
				return types.PinnedDeal{PinId: key.K1(), DealId: key.K2(), RenewalEpochs: epochs}, true, nil
			})
		return err
	})
}

func (q queryServer) DealPins(ctx context.Context, req *types.QueryDealPinsRequest) (*types.QueryDealPinsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryDealPinsResponse) (err error) {
		prefix := collections.TriplePrefix[types.DealID, uint64, types.PinID](types.DealID(req.DealId))
		r.Pins, r.Pagination, err = paginate(s.ctx, s.pins.ByDeal, &prefix, req.Pagination,
			func(key pins.DealKey, _ collections.NoValue) (types.PinListing, bool, error) {
				p, err := s.pins.Pins.Get(s.ctx, key.K3())
				link := types.PinnedDeal{PinId: p.Id, DealId: key.K1(), RenewalEpochs: key.K2()}
				return types.PinListing{Pin: p, Deals: []types.PinnedDeal{link}}, true, err
			})
		return err
	})
}
