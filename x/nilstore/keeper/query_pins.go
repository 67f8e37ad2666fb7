package keeper

import (
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/pins"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// listedDeals is how many of a pin's deals come with it, which spares most pins a query of their own.
const listedDeals = 8

func (q queryServer) listPin(s *step.Step, id types.PinID) (listing types.PinListing, err error) {
	if listing.Pin, err = q.names.Pins.Pins.Get(s, id); err != nil {
		return listing, err
	}
	listing.Deals, err = q.names.Pins.DealsOf(s, id, 0, listedDeals)
	return listing, err
}

func (q queryServer) Pin(ctx context.Context, req *types.QueryPinRequest) (*types.QueryPinResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryPinResponse) error {
		ref := types.PinRef{Label: strings.TrimSpace(req.Label), Cid: strings.TrimSpace(req.Cid)}
		p, err := q.names.Pin(s, strings.TrimSpace(req.Owner), ref)
		if errors.Is(err, types.ErrPinNotFound) {
			return types.ErrNotFound.Wrap(err.Error())
		} else if err != nil {
			return err
		}
		r.Pin, err = q.listPin(s, p.Id)
		return err
	})
}

func (q queryServer) Pins(ctx context.Context, req *types.QueryPinsRequest) (*types.QueryPinsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryPinsResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		prefix := collections.TriplePrefix[string, string, types.PinID](owner)
		r.Pins, r.Pagination, err = paginate(s, q.names.Pins.ByOwner, &prefix, req.Pagination,
			func(key pins.OwnerKey, _ collections.NoValue) (types.PinListing, bool, error) {
				listing, err := q.listPin(s, key.K3())
				return listing, true, err
			})
		return err
	})
}

func (q queryServer) PinnedDeals(ctx context.Context, req *types.QueryPinnedDealsRequest,
) (*types.QueryPinnedDealsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryPinnedDealsResponse) (err error) {
		prefix := collections.PairPrefix[types.PinID, types.DealID](types.PinID(req.PinId))
		r.Deals, r.Pagination, err = paginate(s, q.names.Pins.Links, &prefix, req.Pagination,
			func(key pins.LinkKey, epochs uint64) (types.PinnedDeal, bool, error) {
				return pins.Link(key, epochs), true, nil
			})
		return err
	})
}

func (q queryServer) DealPins(ctx context.Context, req *types.QueryDealPinsRequest,
) (*types.QueryDealPinsResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryDealPinsResponse) (err error) {
		prefix := collections.TriplePrefix[types.DealID, uint64, types.PinID](types.DealID(req.DealId))
		r.Pins, r.Pagination, err = paginate(s, q.names.Pins.ByDeal, &prefix, req.Pagination,
			func(key pins.DealKey, _ collections.NoValue) (types.PinListing, bool, error) {
				p, err := q.names.Pins.Pins.Get(s, key.K3())
				link := types.PinnedDeal{PinId: p.Id, DealId: key.K1(), RenewalEpochs: key.K2()}
				return types.PinListing{Pin: p, Deals: []types.PinnedDeal{link}}, true, err
			})
		return err
	})
}
