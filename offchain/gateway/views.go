package gateway

import (
	"context"

	"github.com/nilchain/nilchain/internal/dealview"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type providerView struct {
	Address  string `json:"address"`
	Moniker  string `json:"moniker"`
	Endpoint string `json:"endpoint"`
	Status   string `json:"status"`
	Paused   bool   `json:"paused"`
	Absent   bool   `json:"absent"`
	Domain   string `json:"domain"`
	Failing  bool   `json:"failing"`
	Capacity uint64 `json:"capacity"`
	Used     uint64 `json:"used"`
	Slots    uint64 `json:"slots"`

	ProofsAccepted  uint64 `json:"proofs_accepted"`
	ProofsMissed    uint64 `json:"proofs_missed"`
	RecentMisses    int    `json:"recent_misses"`
	LastProofHeight int64  `json:"last_proof_height"`
}

func viewProvider(p *types.Provider) providerView {
	return providerView{
		Address: p.Address, Moniker: p.Moniker, Endpoint: p.Endpoint, Status: p.Status.Word(), Paused: p.Paused, Failing: dealview.Failing(p),
		Absent: p.Absent, Domain: p.Domain, Capacity: p.Capacity, Used: p.Used, Slots: p.Slots,
		ProofsAccepted: p.ProofsAccepted, ProofsMissed: p.ProofsMissed, RecentMisses: len(p.RecentMisses), LastProofHeight: p.LastProofHeight,
	}
}

type historyView struct {
	Segments     uint64        `json:"segments"`
	Secured      uint64        `json:"secured"`
	RetainHeight int64         `json:"retain_height"`
	Latest       []segmentView `json:"latest"`
}

type segmentView struct {
	Index       uint64       `json:"index"`
	DealID      types.DealID `json:"deal_id"`
	FirstHeight int64        `json:"first_height"`
	LastHeight  int64        `json:"last_height"`
	Status      string       `json:"status"`
	Attested    int          `json:"attested"`
	Pieces      int          `json:"pieces"`
}

func (g *gateway) readHistory(ctx context.Context) (historyView, error) {
	state, err := g.node.Nilstore().History(ctx, &types.QueryHistoryRequest{})
	if err != nil {
		return historyView{}, err
	}
	h := historyView{state.History.Segments, state.History.Secured, state.History.RetainHeight, []segmentView{}}
	for back := range min(h.Segments, maxRecent) {
		found, err := g.node.Nilstore().Segment(ctx, &types.QuerySegmentRequest{Index: h.Segments - 1 - back})
		if err != nil {
			return h, err
		}
		header, deal := found.Segment.Header, &found.Deal
		h.Latest = append(h.Latest, segmentView{header.Index, deal.Id, header.FirstHeight, header.LastHeight, deal.Word(), deal.Attested(), len(deal.Slots)})
	}
	return h, nil
}

type candidateView struct {
	ID     uint64 `json:"id"`
	Root   string `json:"root"`
	Size   uint64 `json:"size"`
	Status string `json:"status"`
	Height int64  `json:"height"`
	// Attested is the part of the stake that has attested, from 0 to 1.
	Attested float64 `json:"attested"`
}

// readCandidates lists the latest candidates: all, or those with an erasure root.
func (g *gateway) readCandidates(ctx context.Context, root string) ([]candidateView, error) {
	queries, views, stakes := datypes.NewQueryClient(g.node), []candidateView{}, map[uint64]uint64{}
	found, err := queries.Candidates(ctx, &datypes.QueryCandidatesRequest{Root: root, Pagination: newest(maxRecent)})
	if err != nil {
		return nil, err
	}
	for _, c := range found.Candidates {
		if stakes[c.Terms.Set] == 0 {
			set, err := queries.Set(ctx, &datypes.QuerySetRequest{Id: c.Terms.Set})
			if err != nil {
				return nil, err
			}
			stakes[c.Terms.Set] = max(set.Set.TotalPower(), 1)
		}
		views = append(views, candidateView{
			c.Id, c.Terms.ErasureRoot().String(), c.Terms.PayloadSize, c.Status.Word(), c.Height, float64(c.AttestedPower) / float64(stakes[c.Terms.Set]),
		})
	}
	return views, nil
}
