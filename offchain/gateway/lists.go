package gateway

import (
	"context"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type listKind string

const (
	// listTrouble has the deals in trouble, worst first, and listDeals those of all files, newest first.
	listTrouble listKind = "trouble"
	listDeals   listKind = "deals"
	// These have the deals of an owner, of a CID and of a provider, and the names of an owner.
	listOwned  listKind = "owned"
	listCopies listKind = "copies"
	listHeld   listKind = "held"
	listNames  listKind = "names"
)

// listRequest asks for a page of a list. Only the list knows what from means, and it is empty for the first page.
type listRequest struct {
	kind     listKind
	of, from string
}

// listQuery is a listRequest as the query of /api/list.
type listQuery string

// listPage has deals or names. Next is empty on a list's last page.
type listPage struct {
	Deals []dealview.Detail `json:"deals"`
	Names []nameView        `json:"names,omitempty"`
	Next  listQuery         `json:"next,omitempty"`
}

var errBadPlace = httpapi.Refuse(http.StatusBadRequest, "from must be as an earlier page gave it in next")

func (l listRequest) startingAt(from string) listQuery {
	return listQuery(url.Values{"kind": {string(l.kind)}, "of": {l.of}, "from": {from}}.Encode())
}

// fromKey leads on from a page of one of the chain's own lists.
func (l listRequest) fromKey(page *query.PageResponse) listQuery {
	if len(page.GetNextKey()) == 0 {
		return ""
	}
	return l.startingAt(hex.EncodeToString(page.NextKey))
}

// number reads a place that is a count or an id.
func (l listRequest) number() (uint64, error) {
	if l.from == "" {
		return 0, nil
	}
	from, err := strconv.ParseUint(l.from, 10, 63)
	if err != nil {
		return 0, errBadPlace
	}
	return from, nil
}

func newest(limit uint64) *query.PageRequest { return &query.PageRequest{Limit: limit, Reverse: true} }

func (e *explorer) serveList(w http.ResponseWriter, r *http.Request) error {
	values := r.URL.Query()
	request := listRequest{listKind(values.Get("kind")), values.Get("of"), values.Get("from")}
	if max(len(request.of), len(request.from)) > maxSearchBytes {
		return httpapi.Refuse(http.StatusBadRequest, "of and from have at most %d bytes", maxSearchBytes)
	}
	now, err := e.current()
	if err != nil {
		return err
	}
	page, err := e.list(r.Context(), now, request)
	if chain.IsNotFound(err) {
		return noRecord(request.of)
	}
	if err == nil {
		httpapi.WriteJSON(w, http.StatusOK, page)
	}
	return err
}

func (e *explorer) list(ctx context.Context, now *snapshot, l listRequest) (listPage, error) {
	switch l.kind {
	case listTrouble:
		return e.listTrouble(ctx, now, l)
	case listDeals:
		return e.listDeals(ctx, now, l, &types.QueryDealsRequest{})
	case listOwned:
		return e.listDeals(ctx, now, l, &types.QueryDealsRequest{Owner: l.of})
	case listCopies:
		return e.listDeals(ctx, now, l, &types.QueryDealsRequest{Cid: l.of})
	case listHeld:
		return e.listHeld(ctx, now, l)
	case listNames:
		return e.listNames(ctx, l)
	default:
		return listPage{}, httpapi.Refuse(http.StatusBadRequest,
			"kind must be trouble, deals, owned, copies, held or names")
	}
}

func (e *explorer) listTrouble(ctx context.Context, now *snapshot, l listRequest) (page listPage, err error) {
	from, err := l.number()
	if err != nil {
		return page, err
	}
	ids, more := e.survey.list(int(min(from, maxTroubled)), maxDeals)
	if more {
		page.Next = l.startingAt(strconv.FormatUint(from+maxDeals, 10))
	}
	page.Deals, err = e.details(ctx, now, ids...)
	return page, err
}

func (e *explorer) listDeals(
	ctx context.Context, now *snapshot, l listRequest, request *types.QueryDealsRequest,
) (page listPage, err error) {
	request.Pagination = newest(maxDeals)
	if request.Pagination.Key, err = hex.DecodeString(l.from); err != nil {
		return page, errBadPlace
	}
	response, err := e.node.Nilstore().Deals(ctx, request)
	if err != nil {
		return page, err
	}
	var ids []types.DealID
	for _, deal := range response.Deals {
		ids = append(ids, deal.Id)
	}
	page.Next = l.fromKey(response.Pagination)
	page.Deals, err = e.details(ctx, now, ids...)
	return page, err
}

// listHeld has the deals in which a provider holds or fills a slot, oldest first.
func (e *explorer) listHeld(ctx context.Context, now *snapshot, l listRequest) (page listPage, err error) {
	from, err := l.number()
	if err != nil {
		return page, err
	}
	// A provider may have many pieces of one history segment.
	response, err := e.node.Nilstore().Holdings(ctx, &types.QueryHoldingsRequest{
		Address: l.of, FirstDealId: from, Pagination: &query.PageRequest{Limit: types.MaxPageSize},
	})
	if err != nil {
		return page, err
	}
	var ids []types.DealID
	for _, holding := range response.Holdings {
		from = uint64(holding.DealId)
		if holding.State != types.HoldingReleasing {
			ids = append(ids, holding.DealId)
		}
	}
	ids = slices.Compact(ids)
	if len(ids) > maxDeals {
		ids, page.Next = ids[:maxDeals], l.startingAt(strconv.FormatUint(uint64(ids[maxDeals]), 10))
	} else if len(response.Pagination.GetNextKey()) > 0 {
		page.Next = l.startingAt(strconv.FormatUint(from, 10))
	}
	page.Deals, err = e.details(ctx, now, ids...)
	return page, err
}

func (e *explorer) listNames(ctx context.Context, l listRequest) (listPage, error) {
	key, err := hex.DecodeString(l.from)
	if err != nil {
		return listPage{}, errBadPlace
	}
	request := &types.QueryNamesRequest{Owner: l.of, Pagination: &query.PageRequest{Key: key, Limit: maxNames}}
	response, err := e.node.Nilstore().Names(ctx, request)
	if err != nil {
		return listPage{}, err
	}
	page := listPage{Deals: []dealview.Detail{}, Next: l.fromKey(response.Pagination)}
	for _, name := range response.Names {
		page.Names = append(page.Names, viewName(name))
	}
	return page, nil
}

// details passes over a deal that the chain does not have.
func (e *explorer) details(ctx context.Context, now *snapshot, ids ...types.DealID) ([]dealview.Detail, error) {
	details := []dealview.Detail{}
	for _, id := range ids {
		deal, err := e.client.DealByID(ctx, id)
		if chain.IsNotFound(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		details = append(details, now.detail(deal))
	}
	return details, nil
}
