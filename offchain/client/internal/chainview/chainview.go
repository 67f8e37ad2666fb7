// Package chainview has the client's queries of the chain, as plain calls that read every page. The client's other
// parts each declare the few of them that they need, and so are tested with no node.
package chainview

import (
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// NodeOutage is how long work that is under way outlasts a node that does not answer.
	NodeOutage = time.Minute
	// pinsFormat is the first state format that has pins.
	pinsFormat = 3
)

// View reads the chain through a node.
type View struct{ *chain.Client }

// list makes a query for each page in turn. The page is the request's own field.
func list[T, Q any, R interface{ GetPagination() *query.PageResponse }](
	ctx context.Context, v View, call func(context.Context, Q, ...grpc.CallOption) (R, error),
	request Q, page **query.PageRequest, items func(R) []T,
) ([]T, error) {
	ask := func(ctx context.Context, next *query.PageRequest) ([]T, *query.PageResponse, error) {
		*page = next
		response, err := call(ctx, request)
		return items(response), response.GetPagination(), err
	}
	return chain.All(ctx, v.Client, ask)
}

// Span multiplies a duration, such as a block's, and stops at a century rather than overflow.
func Span(count float64, each time.Duration) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(count*float64(each), float64(century)))
}

// Params returns the module's parameters. A node that has yet to be upgraded lacks the later ones.
func (v View) Params(ctx context.Context) (types.Params, error) {
	response, err := v.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return types.Params{}, err
	}
	params := response.Params.Complete(types.DefaultParams())
	return params, params.Validate()
}

// HasPins reports whether the chain records why each deal is kept.
func (v View) HasPins(ctx context.Context) (bool, error) {
	response, err := v.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	return response.GetStateFormat() >= pinsFormat, err
}

// Epoch returns the number of the present epoch.
func (v View) Epoch(ctx context.Context) (types.Epoch, error) {
	response, err := v.Nilstore().Epoch(ctx, &types.QueryEpochRequest{})
	return response.GetEpoch().Number, err
}

// AwaitBlock lets the chain get on, as with ending or renewing a deal whose term is over.
func (v View) AwaitBlock(ctx context.Context) error {
	height, err := v.Height(ctx)
	if err != nil {
		return err
	}
	_, err = v.WaitHeight(ctx, height+1)
	return err
}

// AnyDeal returns a deal, which may be a history segment's.
func (v View) AnyDeal(ctx context.Context, id types.DealID) (types.Deal, error) {
	response, err := v.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: uint64(id)})
	return response.GetDeal(), err
}

// Deal returns a file's deal.
func (v View) Deal(ctx context.Context, id types.DealID) (types.Deal, error) {
	deal, err := v.AnyDeal(ctx, id)
	if err != nil {
		return deal, err
	}
	return deal, checkWidth(&deal)
}

func checkWidth(deal *types.Deal) error {
	if slots := len(deal.Slots); deal.History || slots < mdu.Slots || slots > mdu.MaxSlots {
		return fmt.Errorf("deal %d, with its %d slots, is not a file's", deal.Id, slots)
	}
	return nil
}

// Deals lists the deals of an owner, of a CID, or of both. It alone may be called on a View with no node, as a file
// that was opened by its route does.
func (v View) Deals(ctx context.Context, owner, cid string) ([]types.Deal, error) {
	if v.Client == nil {
		return nil, chain.ErrUnreachable
	}
	q := &types.QueryDealsRequest{Owner: owner, Cid: cid}
	return list(ctx, v, v.Nilstore().Deals, q, &q.Pagination, (*types.QueryDealsResponse).GetDeals)
}

// Roots returns those of one of a deal's MDUs.
func (v View) Roots(ctx context.Context, id types.DealID, index uint64) (mdu.Roots, error) {
	response, err := v.Nilstore().MDU(ctx, &types.QueryMDURequest{DealId: uint64(id), Index: index})
	if err != nil {
		return mdu.Roots{}, err
	}
	return response.Mdu.Roots()
}

// AllRoots returns the roots of a deal's committed MDUs, in order.
func (v View) AllRoots(ctx context.Context, id types.DealID) ([]mdu.Roots, error) {
	q := &types.QueryMDUsRequest{DealId: uint64(id)}
	records, err := list(ctx, v, v.Nilstore().MDUs, q, &q.Pagination, (*types.QueryMDUsResponse).GetMdus)
	if err != nil {
		return nil, err
	}
	roots := make([]mdu.Roots, len(records))
	for i, record := range records {
		if roots[i], err = record.Roots(); err != nil {
			return nil, err
		}
	}
	return roots, nil
}

// Window returns the roots around an MDU, their path to the CID, and the deal's endpoints.
func (v View) Window(ctx context.Context, id types.DealID, index uint64) (*types.QueryWindowResponse, error) {
	return v.Nilstore().Window(ctx, &types.QueryWindowRequest{DealId: uint64(id), Index: index})
}

// Sources says where each slot of a file's deal can be read. It asks for the endpoints that are not known.
func (v View) Sources(
	ctx context.Context, deal *types.Deal, known ...types.ProviderEndpoint,
) ([]transfer.Source, error) {
	if err := checkWidth(deal); err != nil {
		return nil, err
	}
	return transfer.Resolve(ctx, v.Nilstore(), transfer.Readers(deal), known...)
}

// Provider returns one provider.
func (v View) Provider(ctx context.Context, address string) (types.Provider, error) {
	response, err := v.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: address})
	return response.GetProvider(), err
}

// Providers lists all providers.
func (v View) Providers(ctx context.Context) ([]types.Provider, error) {
	q := &types.QueryProvidersRequest{}
	return list(ctx, v, v.Nilstore().Providers, q, &q.Pagination, (*types.QueryProvidersResponse).GetProviders)
}

// SomeProviders lists as many providers as one query gives.
func (v View) SomeProviders(ctx context.Context) ([]types.Provider, error) {
	q := &types.QueryProvidersRequest{Pagination: &query.PageRequest{Limit: types.MaxPageSize}}
	response, err := v.Nilstore().Providers(ctx, q)
	return response.GetProviders(), err
}

// Inclusions lists the places in aggregates at which the chain has recorded a file.
func (v View) Inclusions(ctx context.Context, name piece.Name) ([]types.Inclusion, error) {
	q := &types.QueryInclusionsRequest{Cid: name.String()}
	return list(ctx, v, v.Nilstore().Inclusions, q, &q.Pagination, (*types.QueryInclusionsResponse).GetInclusions)
}

// Folders lists the folders that an owner has recorded.
func (v View) Folders(ctx context.Context, owner string) ([]types.Folder, error) {
	q := &types.QueryFoldersRequest{Owner: owner}
	return list(ctx, v, v.Nilstore().Folders, q, &q.Pagination, (*types.QueryFoldersResponse).GetFolders)
}

// Name returns one of an owner's names, and the aggregate that holds what it points at.
func (v View) Name(ctx context.Context, owner, label string) (*types.QueryNameResponse, error) {
	return v.Nilstore().Name(ctx, &types.QueryNameRequest{Owner: owner, Label: label})
}

// Names lists an owner's names.
func (v View) Names(ctx context.Context, owner string) ([]types.Name, error) {
	q := &types.QueryNamesRequest{Owner: owner}
	return list(ctx, v, v.Nilstore().Names, q, &q.Pagination, (*types.QueryNamesResponse).GetNames)
}

// NameVersions lists what an owner's names have pointed at.
func (v View) NameVersions(ctx context.Context, owner string) ([]types.NameVersion, error) {
	q := &types.QueryNameVersionsRequest{Owner: owner}
	return list(ctx, v, v.Nilstore().NameVersions, q, &q.Pagination, (*types.QueryNameVersionsResponse).GetVersions)
}

// Pins lists an owner's pins, but not those that have been removed.
func (v View) Pins(ctx context.Context, owner string) ([]types.PinListing, error) {
	q := &types.QueryPinsRequest{Owner: owner}
	pins, err := list(ctx, v, v.Nilstore().Pins, q, &q.Pagination, (*types.QueryPinsResponse).GetPins)
	return slices.DeleteFunc(pins, isRemoved), err
}

// DealPins lists the pins that keep a deal.
func (v View) DealPins(ctx context.Context, id types.DealID) ([]types.PinListing, error) {
	q := &types.QueryDealPinsRequest{DealId: uint64(id)}
	pins, err := list(ctx, v, v.Nilstore().DealPins, q, &q.Pagination, (*types.QueryDealPinsResponse).GetPins)
	return slices.DeleteFunc(pins, isRemoved), err
}

func isRemoved(listing types.PinListing) bool { return listing.Pin.Removed() }

// PinnedDeals returns all the deals of a pin, and asks for them only if its listing has left some out.
func (v View) PinnedDeals(ctx context.Context, listing types.PinListing) ([]types.PinnedDeal, error) {
	if uint64(len(listing.Deals)) >= listing.Pin.Deals {
		return listing.Deals, nil
	}
	q := &types.QueryPinnedDealsRequest{PinId: uint64(listing.Pin.Id)}
	return list(ctx, v, v.Nilstore().PinnedDeals, q, &q.Pagination, (*types.QueryPinnedDealsResponse).GetDeals)
}
