package availability

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	// A set never changes, but its members' endpoints can.
	rosterLifetime = 5 * time.Second
	maxRosters     = 64
)

// roster is a set with its allotment and endpoints.
type roster struct {
	*types.QuerySetResponse
	stripe.Allotment
	read time.Time
}

// candidate is a candidate with all that is needed to fetch and check its data.
type candidate struct {
	types.Candidate
	roster *roster
	root   stripe.Root
	layout stripe.Layout
}

func (c *candidate) attested(member int) bool { return types.Bitfield(c.Attested).Has(member) }

// lacking lists the members who have not attested.
func (c *candidate) lacking() (members []int) {
	for member := range c.roster.Spans {
		if !c.attested(member) {
			members = append(members, member)
		}
	}
	return members
}

// directory reads the module's state.
type directory struct {
	node  *chain.Client
	query types.QueryClient

	mu      sync.Mutex
	rosters map[uint64]*roster
}

func newDirectory(node *chain.Client) *directory {
	return &directory{node: node, query: types.NewQueryClient(node), rosters: map[uint64]*roster{}}
}

// readRoster asks the node afresh. The id 0 stands for the current set.
func (d *directory) readRoster(ctx context.Context, id uint64) (*roster, error) {
	got, err := d.query.Set(ctx, &types.QuerySetRequest{Id: id})
	if err != nil {
		return nil, err
	}
	allotment, err := got.Set.Allotment()
	if err != nil || len(got.Endpoints) != len(got.Set.Members) || got.Params.Validate() != nil {
		return nil, fmt.Errorf("node %s gives a malformed set %d", d.node.Node(), got.Set.Id)
	}
	r := &roster{QuerySetResponse: got, Allotment: allotment, read: time.Now()}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.rosters) >= maxRosters {
		clear(d.rosters)
	}
	d.rosters[r.Set.Id] = r
	return r, nil
}

func (d *directory) resolve(ctx context.Context, record types.Candidate) (c *candidate, err error) {
	d.mu.Lock()
	c = &candidate{Candidate: record, roster: d.rosters[record.Terms.Set], root: record.Terms.ErasureRoot()}
	d.mu.Unlock()
	if c.roster == nil || time.Since(c.roster.read) > rosterLifetime {
		if c.roster, err = d.readRoster(ctx, record.Terms.Set); err != nil {
			return nil, err
		}
	}
	c.layout, err = stripe.NewLayout(record.Terms.PayloadSize, c.roster.Code)
	return c, err
}

func (d *directory) candidate(ctx context.Context, id uint64) (*candidate, error) {
	got, err := d.query.Candidate(ctx, &types.QueryCandidateRequest{Id: id})
	if err != nil {
		return nil, err
	}
	return d.resolve(ctx, got.Candidate)
}

// withRoot lists all candidates of a root, oldest first.
func (d *directory) withRoot(ctx context.Context, root stripe.Root) ([]types.Candidate, error) {
	return chain.All(ctx, d.node, func(ctx context.Context, page *query.PageRequest) ([]types.Candidate, *query.PageResponse, error) {
		got, err := d.query.Candidates(ctx, &types.QueryCandidatesRequest{Root: root.String(), Pagination: page})
		return got.GetCandidates(), got.GetPagination(), err
	})
}
