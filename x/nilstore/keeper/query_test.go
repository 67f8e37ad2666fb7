package keeper_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/cosmos/cosmos-sdk/types/query"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestDealsByOwnerAndCID(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.create(zeros(3), 5)
	n.create(zeros(4), 5) // The same root as 3 MDUs of zeros.
	n.create(zeros(1), 5)
	second := n.creation(zeros(3), 5)
	second.Owner = n.user.String()
	n.mustSend(second)

	ids := func(owner, cid string) (ids []types.DealID) {
		for _, d := range must(n.queries().Deals(n.Context(), &types.QueryDealsRequest{Owner: owner, Cid: cid})).Deals {
			ids = append(ids, d.Id)
		}
		return ids
	}
	cid := zeros(3).cid
	require.Equal(t, []types.DealID{1, 2, 3, 4}, ids("", ""))
	require.Equal(t, []types.DealID{1, 2, 3}, ids(" "+strings.ToUpper(n.owner.String()), ""))
	require.Equal(t, []types.DealID{1, 4}, ids("", cid.String()))
	require.Equal(t, []types.DealID{1, 2, 4}, ids("", cid.V1()))
	require.Equal(t, []types.DealID{4}, ids(n.user.String(), cid.String()))
	require.Empty(t, ids(n.providers[0], ""))
}

func TestPagination(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(2), 5)
	id := n.store(zeros(1024), 5)
	n.store(zeros(2), 5)
	list := func(page *query.PageRequest) (indexes []uint64, next *query.PageResponse) {
		response := must(n.queries().MDUs(n.Context(), &types.QueryMDUsRequest{DealId: uint64(id), Pagination: page}))
		for _, m := range response.Mdus {
			require.Equal(t, id, m.DealId)
			indexes = append(indexes, m.Index)
		}
		return indexes, response.Pagination
	}
	for _, reverse := range []bool{false, true} {
		var all []uint64
		for page := (&query.PageRequest{Limit: 256, Reverse: reverse}); ; {
			indexes, next := list(page)
			require.Len(t, indexes, 256)
			all = append(all, indexes...)
			if page.Key = next.NextKey; page.Key == nil {
				break
			}
		}
		if reverse {
			slices.Reverse(all)
		}
		require.True(t, slices.IsSorted(all))
		require.Len(t, slices.Compact(all), 1024)
	}
	later := must(n.queries().MDUs(n.Context(), &types.QueryMDUsRequest{DealId: uint64(id), FirstIndex: 1022})).Mdus
	require.Len(t, later, 2)
	require.EqualValues(t, 1022, later[0].Index)
	indexes, _ := list(nil)
	require.Len(t, indexes, 100)
	indexes, _ = list(&query.PageRequest{Limit: 1 << 63})
	require.Len(t, indexes, types.MaxPageSize)
	indexes, page := list(&query.PageRequest{Offset: 7, Limit: 2, CountTotal: true})
	require.Equal(t, []uint64{7, 8}, indexes)
	require.EqualValues(t, 1024, page.Total)
}

func TestQueryErrorsHaveCodes(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := uint64(n.create(zeros(1), 5))
	ctx, q := n.Context(), n.queries()
	code := func(_ interface{ Reset() }, err error) codes.Code { return status.Code(err) }
	require.Equal(t, codes.NotFound, code(q.Deal(ctx, &types.QueryDealRequest{DealId: 9})))
	require.Equal(t, codes.NotFound, code(q.MDU(ctx, &types.QueryMDURequest{DealId: id})))
	require.Equal(t, codes.NotFound, code(q.Provider(ctx, &types.QueryProviderRequest{Address: n.user.String()})))
	require.Equal(t, codes.NotFound, code(q.Holdings(ctx, &types.QueryHoldingsRequest{Address: n.user.String()})))
	require.Equal(t, codes.NotFound, code(q.Segment(ctx, &types.QuerySegmentRequest{})))
	require.Equal(t, codes.InvalidArgument, code(q.Provider(ctx, &types.QueryProviderRequest{Address: "x"})))
	require.Equal(t, codes.InvalidArgument, code(q.Deals(ctx, &types.QueryDealsRequest{Cid: "x"})))
	require.Equal(t, codes.InvalidArgument, code(q.Quote(ctx, &types.QueryQuoteRequest{FileSize: 1<<64 - 1, Epochs: 1})))
	require.Equal(t, codes.InvalidArgument, code(q.MDUs(ctx, &types.QueryMDUsRequest{DealId: id, Pagination: &query.PageRequest{Key: []byte{9}}})))
	require.Equal(t, codes.InvalidArgument, code(q.MDUs(ctx, &types.QueryMDUsRequest{DealId: id, Pagination: &query.PageRequest{Offset: 1<<64 - 1}})))
}
