package gateway

import (
	"context"
	"crypto/sha256"
	"fmt"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/dealview"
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
		Address: p.Address, Moniker: p.Moniker, Endpoint: p.Endpoint, Status: p.Status.Word(), Paused: p.Paused,
		Absent: p.Absent, Domain: p.Domain, Failing: dealview.Failing(p), Capacity: p.Capacity, Used: p.Used,
		Slots: p.Slots, ProofsAccepted: p.ProofsAccepted, ProofsMissed: p.ProofsMissed,
		RecentMisses: len(p.RecentMisses), LastProofHeight: p.LastProofHeight,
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

func (e *explorer) readHistory(ctx context.Context) (historyView, error) {
	state, err := e.node.Nilstore().History(ctx, &types.QueryHistoryRequest{})
	if err != nil {
		return historyView{}, err
	}
	h := historyView{state.History.Segments, state.History.Secured, state.History.RetainHeight, []segmentView{}}
	for back := range min(h.Segments, maxRecent) {
		found, err := e.node.Nilstore().Segment(ctx, &types.QuerySegmentRequest{Index: h.Segments - 1 - back})
		if err != nil {
			return h, err
		}
		header, deal := found.Segment.Header, &found.Deal
		h.Latest = append(h.Latest, segmentView{
			header.Index, deal.Id, header.FirstHeight, header.LastHeight, deal.Word(), deal.Attested(), len(deal.Slots),
		})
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
func (e *explorer) readCandidates(ctx context.Context, root string) ([]candidateView, error) {
	request := &datypes.QueryCandidatesRequest{Root: root, Pagination: newest(maxRecent)}
	found, err := datypes.NewQueryClient(e.node).Candidates(ctx, request)
	if err != nil {
		return nil, err
	}
	return e.viewCandidates(ctx, found.Candidates...)
}

func (e *explorer) readCandidate(ctx context.Context, id uint64) ([]candidateView, error) {
	found, err := datypes.NewQueryClient(e.node).Candidate(ctx, &datypes.QueryCandidateRequest{Id: id})
	if err != nil {
		return nil, err
	}
	return e.viewCandidates(ctx, found.Candidate)
}

func (e *explorer) viewCandidates(ctx context.Context, candidates ...datypes.Candidate) ([]candidateView, error) {
	views, stakes := []candidateView{}, map[uint64]uint64{}
	for _, c := range candidates {
		if stakes[c.Terms.Set] == 0 {
			set, err := datypes.NewQueryClient(e.node).Set(ctx, &datypes.QuerySetRequest{Id: c.Terms.Set})
			if err != nil {
				return nil, err
			}
			stakes[c.Terms.Set] = max(set.Set.TotalPower(), 1)
		}
		views = append(views, candidateView{
			ID: c.Id, Root: c.Terms.ErasureRoot().String(), Size: c.Terms.PayloadSize, Status: c.Status.Word(),
			Height: c.Height, Attested: float64(c.AttestedPower) / float64(stakes[c.Terms.Set]),
		})
	}
	return views, nil
}

type nameView struct {
	Owner string `json:"owner"`
	Label string `json:"label"`
	CID   string `json:"cid"`
}

func viewName(name types.Name) nameView { return nameView{name.Owner, name.Label, name.Cid} }

type accountView struct {
	Address string `json:"address"`
	// Balance is in unil.
	Balance math.Int `json:"balance"`
}

type transactionView struct {
	Hash    string `json:"hash"`
	Height  int64  `json:"height"`
	GasUsed int64  `json:"gas_used"`
	// Error is empty if it succeeded. It may quote the sender's own text.
	Error string `json:"error,omitempty"`
}

func (e *explorer) readTransaction(ctx context.Context, hash [sha256.Size]byte) (*transactionView, error) {
	tx, err := e.node.Transaction(ctx, hash)
	if err != nil {
		return nil, err
	}
	view := &transactionView{Hash: fmt.Sprintf("%X", hash), Height: tx.Height, GasUsed: tx.GasUsed}
	if tx.Err != nil {
		view.Error = tx.Err.Error()
	}
	return view, nil
}
