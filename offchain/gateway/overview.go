package gateway

import (
	"cmp"
	"context"
	"net/http"
	"slices"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The most that one answer lists of each kind.
const (
	maxProviders = 200
	maxDeals     = 12
	maxNames     = 50
	maxRecent    = 6
)

// overview is the network at one height. Monikers and endpoints are providers' own text.
type overview struct {
	ChainID string `json:"chain_id"`
	Height  int64  `json:"height"`
	// BlockSeconds is the expected time between blocks, and QuietSeconds the time since the node's last.
	BlockSeconds float64 `json:"block_seconds"`
	QuietSeconds float64 `json:"quiet_seconds"`
	CatchingUp   bool    `json:"catching_up"`
	Epoch        struct {
		Number      types.Epoch `json:"number"`
		StartHeight int64       `json:"start_height"`
		Blocks      uint64      `json:"blocks"`
	} `json:"epoch"`
	MaxMisses uint64 `json:"max_misses"`
	// MaxUploadSize is 0 if uploads are off.
	MaxUploadSize uint64 `json:"max_upload_size"`

	Repairs   repairsView       `json:"repairs"`
	Trouble   troubleView       `json:"trouble"`
	Totals    totals            `json:"totals"`
	Providers []providerView    `json:"providers"`
	Deals     []dealview.Detail `json:"deals"`
	// Next leads to the deals before those.
	Next       listQuery       `json:"next,omitempty"`
	History    historyView     `json:"history"`
	Candidates []candidateView `json:"candidates"`
}

// repairsView counts over all deals, not only those listed.
type repairsView struct {
	SuspectSlots uint64 `json:"suspect_slots"`
	StalledDeals uint64 `json:"stalled_deals"`
	WantedSlots  uint64 `json:"wanted_slots"`
}

// troubleView has the first of the deals in trouble, and counts them all.
type troubleView struct {
	listPage
	troubleCount
}

// totals cover every provider that has not left. Sizes are floats, as their sums can pass 64 bits.
type totals struct {
	Providers int `json:"providers"`
	// Failing ones have missed their latest proof. Those that are Down are failing, suspect, jailed or absent.
	Failing int `json:"failing"`
	Jailed  int `json:"jailed"`
	Down    int `json:"down"`
	// Open, Capacity and Used leave out those that are down, and Capacity the room of one that takes no slots.
	Open           int     `json:"open"`
	Capacity       float64 `json:"capacity"`
	Used           float64 `json:"used"`
	ProofsAccepted uint64  `json:"proofs_accepted"`
	ProofsMissed   uint64  `json:"proofs_missed"`
}

func isDown(p *types.Provider) bool {
	return dealview.Failing(p) || p.Suspect() || p.Absent || p.Status == types.ProviderJailed
}

func (t *totals) add(p *types.Provider) {
	t.Providers++
	t.ProofsAccepted += p.ProofsAccepted
	t.ProofsMissed += p.ProofsMissed
	if p.Status == types.ProviderJailed {
		t.Jailed++
	} else if dealview.Failing(p) {
		t.Failing++
	}
	if isDown(p) {
		t.Down++
		return
	}
	t.Used += float64(p.Used)
	if p.CanTake(1) {
		t.Open++
		t.Capacity += float64(p.Capacity)
	} else {
		t.Capacity += float64(p.Used)
	}
}

func (e *explorer) serveOverview(w http.ResponseWriter, _ *http.Request) error {
	now, err := e.current()
	if err == nil {
		httpapi.WriteJSON(w, http.StatusOK, &now.overview)
	}
	return err
}

func (e *explorer) readSnapshot(ctx context.Context) (*snapshot, error) {
	s := &snapshot{overview: overview{ChainID: e.node.ChainID(), MaxUploadSize: e.maxUploadSize}}
	if err := e.readClock(ctx, &s.overview); err != nil {
		return nil, err
	}
	ctx = chain.AtHeight(ctx, s.Height)
	repairs, err := e.node.Nilstore().Repairs(ctx, &types.QueryRepairsRequest{})
	if err != nil {
		return nil, err
	}
	s.Repairs = repairsView(repairs.Repairs)
	if err := e.readProviders(ctx, s); err != nil {
		return nil, err
	}
	deals, err := e.node.Nilstore().Deals(ctx, &types.QueryDealsRequest{Pagination: newest(maxDeals)})
	if err != nil {
		return nil, err
	}
	s.Deals, s.Next = []dealview.Detail{}, listRequest{kind: listDeals}.fromKey(deals.Pagination)
	for _, deal := range deals.Deals {
		s.Deals = append(s.Deals, s.detail(client.Deal{Deal: deal}))
	}
	s.Trouble.troubleCount = e.survey.count()
	if s.Trouble.listPage, err = e.listTrouble(ctx, s, listRequest{kind: listTrouble}); err != nil {
		return nil, err
	}
	if s.History, err = e.readHistory(ctx); err != nil {
		return nil, err
	}
	s.Candidates, err = e.readCandidates(ctx, "")
	return s, err
}

// readClock reads where the chain stands, and whether the node keeps up with it.
func (e *explorer) readClock(ctx context.Context, o *overview) error {
	status, quiet, err := e.watch.Look(ctx)
	if err != nil {
		return err
	}
	o.QuietSeconds, o.CatchingUp = quiet.Seconds(), status.CatchingUp
	now, err := e.node.Nilstore().Epoch(ctx, &types.QueryEpochRequest{})
	if err != nil {
		return err
	}
	o.Height = now.Height
	o.Epoch.Number, o.Epoch.StartHeight, o.Epoch.Blocks = now.Epoch.Number, now.Epoch.StartHeight, now.Epoch.Blocks
	rules, err := e.node.Nilstore().Params(chain.AtHeight(ctx, now.Height), &types.QueryParamsRequest{})
	if err != nil {
		return err
	}
	o.BlockSeconds, o.MaxMisses = rules.Params.BlockTime.Seconds(), rules.Params.MaxMisses
	return nil
}

func (e *explorer) readProviders(ctx context.Context, s *snapshot) error {
	all, err := chain.All(ctx, e.node,
		func(ctx context.Context, page *query.PageRequest) ([]types.Provider, *query.PageResponse, error) {
			response, err := e.node.Nilstore().Providers(ctx, &types.QueryProvidersRequest{Pagination: page})
			return response.GetProviders(), response.GetPagination(), err
		})
	all = slices.DeleteFunc(all, func(p types.Provider) bool { return p.Status == types.ProviderLeft })
	s.providers = make(map[string]types.Provider, len(all))
	for i := range all {
		s.providers[all[i].Address] = all[i]
		s.Totals.add(&all[i])
	}
	s.Providers = viewProviders(all)
	return err
}

// viewProviders lists as many as fit: first those that are down, and then those that hold the most.
func viewProviders(all []types.Provider) []providerView {
	rank := func(p *types.Provider) int {
		if isDown(p) {
			return 0
		}
		return 1
	}
	slices.SortFunc(all, func(a, b types.Provider) int {
		return cmp.Or(rank(&a)-rank(&b), cmp.Compare(b.Used, a.Used), cmp.Compare(a.Number, b.Number))
	})
	all = all[:min(len(all), maxProviders)]
	// In the order of registration, rows keep their places.
	slices.SortFunc(all, func(a, b types.Provider) int { return cmp.Compare(a.Number, b.Number) })
	views := make([]providerView, len(all))
	for i := range all {
		views[i] = viewProvider(&all[i])
	}
	return views
}

func (s *snapshot) detail(deal client.Deal) dealview.Detail {
	holders := make([]types.Provider, len(deal.Slots))
	for i, slot := range deal.Slots {
		holders[i] = s.providers[slot.Provider]
	}
	return dealview.NewDetail(deal, holders)
}
