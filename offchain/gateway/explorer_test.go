package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (s *servers) api(t *testing.T, path string, status int, into any) {
	t.Helper()
	response, answer := ask(t, http.MethodGet, s.url("/api/"+path), "")
	require.Equal(t, status, response.StatusCode, "%s: %s", path, answer)
	require.NoError(t, json.Unmarshal([]byte(answer), into))
}

func (s *servers) search(t *testing.T, text string, status int) (found results) {
	t.Helper()
	s.api(t, "search?q="+url.QueryEscape(text), status, &found)
	return found
}

func (s *servers) testSearch(t *testing.T) {
	owner, file := s.Accounts[0].Address, cidOf(t, "some text")
	require.Equal(t, []nameView{{owner, "site", s.folder.String()}}, s.search(t, "Site", http.StatusOK).Names)
	for _, text := range []string{
		"site/a.txt", owner + "/site/a.txt", s.folder.String() + "/./a.txt",
		"https://example.org/files/dir/" + s.folder.String() + "/%61.txt?download",
	} {
		require.Equal(t, file, s.search(t, text, http.StatusOK).File.CID, text)
	}
	for _, text := range []string{"site/b.txt", owner + "/site/a.txt/b", owner + "/other", "other", "segment 99999"} {
		s.search(t, text, http.StatusNotFound)
	}
	s.search(t, "/", http.StatusBadRequest)
	require.Equal(t, s.Providers[3].Address, s.search(t, "provider-3", http.StatusOK).Provider.Address)
	validator := sdk.ValAddress(s.Validator.AccAddress()).String()
	require.Equal(t, s.Validator.Address, s.search(t, validator, http.StatusOK).Account.Address)
	require.Len(t, s.search(t, "0x"+s.batch, http.StatusOK).Candidates, 1)
}

func (s *servers) testNamesArePaged(t *testing.T) {
	owner := s.Accounts[1]
	var msgs []sdk.Msg
	for i := range maxNames + 1 {
		label := fmt.Sprintf("%03d", i)
		msgs = append(msgs, &types.MsgSetName{Owner: owner.Address, Label: label, Cid: s.folder.String()})
	}
	_, err := s.Signer(owner).Send(t.Context(), msgs...)
	require.NoError(t, err)
	first := s.search(t, owner.Address, http.StatusOK)
	require.Len(t, first.Names, maxNames)
	var rest listPage
	s.api(t, "list?"+string(first.NextNames), http.StatusOK, &rest)
	require.Equal(t, []nameView{{owner.Address, "050", s.folder.String()}}, rest.Names)
	require.Empty(t, rest.Next)

	both := s.search(t, "001", http.StatusOK)
	require.Equal(t, []int{1, 1}, []int{len(both.Deals), len(both.Names)}, "it is a number and a label")
	for _, bad := range []string{"kind=all", "kind=deals&from=x", "kind=trouble&from=-1", "kind=owned&of=nobody"} {
		s.api(t, "list?"+bad, http.StatusBadRequest, &rest)
	}
}

func TestOnlyProvidersInServiceCountAsRoom(t *testing.T) {
	var sum totals
	for _, edit := range []func(*types.Provider){
		func(*types.Provider) {},
		func(p *types.Provider) { p.Paused = true },
		func(p *types.Provider) { p.RecentMisses = []types.Epoch{2} },
		func(p *types.Provider) { p.Status, p.SuspectEpoch = types.ProviderSuspect, 2 },
		func(p *types.Provider) { p.Status = types.ProviderJailed },
		func(p *types.Provider) { p.Absent = true },
	} {
		p := types.Provider{Status: types.ProviderActive, Capacity: 1 << 30, Used: 1 << 20, Slots: 1}
		edit(&p)
		sum.add(&p)
	}
	want := totals{Providers: 6, Failing: 1, Jailed: 1, Down: 4, Open: 1, Capacity: 1<<30 + 1<<20, Used: 2 << 20}
	require.Equal(t, want, sum)
}

// dealBook is a chain that gives its files' deals one to a page, and has one history segment.
type dealBook struct {
	types.QueryClient
	files   []types.Deal
	segment types.Deal
	err     error
}

func (b *dealBook) Deals(
	_ context.Context, request *types.QueryDealsRequest, _ ...grpc.CallOption,
) (*types.QueryDealsResponse, error) {
	at := len(request.Pagination.Key)
	next := make([]byte, (at+1)%len(b.files))
	return &types.QueryDealsResponse{Deals: b.files[at : at+1], Pagination: &query.PageResponse{NextKey: next}}, b.err
}

func (b *dealBook) History(
	context.Context, *types.QueryHistoryRequest, ...grpc.CallOption,
) (*types.QueryHistoryResponse, error) {
	return &types.QueryHistoryResponse{History: types.HistoryState{Segments: 1}}, nil
}

func (b *dealBook) Segment(
	context.Context, *types.QuerySegmentRequest, ...grpc.CallOption,
) (*types.QuerySegmentResponse, error) {
	return &types.QuerySegmentResponse{Deal: b.segment}, nil
}

func TestSurveyListsDealsInTroubleWorstFirst(t *testing.T) {
	deal := func(id types.DealID, status types.DealStatus, good int) types.Deal {
		slots := types.EmptySlots(12)
		for i := range good {
			slots[i].Attested = true
		}
		return types.Deal{Id: id, Status: status, Slots: slots}
	}
	book := &dealBook{segment: deal(types.FirstHistoryDeal, types.DealDegraded, 9), files: []types.Deal{
		deal(1, types.DealDegraded, 11), deal(2, types.DealActive, 12), deal(3, types.DealDegraded, 7),
		deal(4, types.DealLost, 0), deal(5, types.DealPending, 0),
	}}
	s := newSurvey(book)
	require.False(t, s.count().Complete)
	s.goRound(t.Context())
	require.Equal(t, troubleCount{Total: 4, Lost: 1, Complete: true}, s.count())
	first, more := s.list(0, 3)
	require.Equal(t, []types.DealID{4, 3, types.FirstHistoryDeal}, first)
	require.True(t, more)

	// One recovers, and one is pruned.
	book.files = []types.Deal{book.files[0], deal(3, types.DealActive, 12)}
	s.goRound(t.Context())
	rest, more := s.list(1, 3)
	require.Equal(t, []types.DealID{1}, rest)
	require.False(t, more)

	book.err = errors.New("no answer")
	s.goRound(t.Context())
	require.Equal(t, troubleCount{Total: 2}, s.count())
}
