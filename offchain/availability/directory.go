package availability

import (
	"context"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"
	bank "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
	nilstore "github.com/nilchain/nilchain/x/nilstore/types"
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

// node is what the worker and the client need of the chain.
type node interface {
	ChainID() string
	// Node names it in errors.
	Node() string
	Status(context.Context) (chain.Status, error)
	WaitHeight(ctx context.Context, height int64) (int64, error)
	Set(context.Context, *types.QuerySetRequest, ...grpc.CallOption) (*types.QuerySetResponse, error)
	Duties(context.Context, *types.QueryDutiesRequest, ...grpc.CallOption) (*types.QueryDutiesResponse, error)
	Candidate(context.Context, *types.QueryCandidateRequest, ...grpc.CallOption) (*types.QueryCandidateResponse, error)
	// candidates lists a page of all candidates, from that key.
	candidates(ctx context.Context, key []byte) (_ []types.Candidate, next []byte, _ error)
	// withRoot lists all candidates of a root, oldest first.
	withRoot(ctx context.Context, root Root) ([]types.Candidate, error)
	spendable(ctx context.Context, address string) (math.Int, error)
}

// signer sends transactions for one address, and returns once they are in a block.
type signer interface {
	Address() string
	Send(ctx context.Context, msgs ...sdk.Msg) (*chain.Result, error)
}

// liveNode is a node that is reached by RPC.
type liveNode struct {
	*chain.Client
	types.QueryClient
}

func newLiveNode(client *chain.Client) liveNode {
	return liveNode{client, types.NewQueryClient(client)}
}

func (n liveNode) candidates(ctx context.Context, key []byte) ([]types.Candidate, []byte, error) {
	got, err := n.Candidates(ctx, &types.QueryCandidatesRequest{Pagination: &query.PageRequest{Key: key}})
	return got.GetCandidates(), got.GetPagination().GetNextKey(), err
}

func (n liveNode) withRoot(ctx context.Context, root Root) ([]types.Candidate, error) {
	list := func(ctx context.Context, page *query.PageRequest) ([]types.Candidate, *query.PageResponse, error) {
		got, err := n.Candidates(ctx, &types.QueryCandidatesRequest{Root: root.String(), Pagination: page})
		return got.GetCandidates(), got.GetPagination(), err
	}
	return chain.All(ctx, n.Client, list)
}

func (n liveNode) spendable(ctx context.Context, address string) (math.Int, error) {
	request := &bank.QuerySpendableBalanceByDenomRequest{Address: address, Denom: nilstore.Denom}
	funds, err := bank.NewQueryClient(n.Client).SpendableBalanceByDenom(ctx, request)
	if err != nil {
		return math.Int{}, err
	}
	return funds.Balance.Amount, nil
}

// directory reads candidates, and remembers their sets for a while.
type directory struct {
	node node

	mu      sync.Mutex
	rosters map[uint64]*roster
}

func newDirectory(node node) *directory { return &directory{node: node, rosters: map[uint64]*roster{}} }

// readRoster asks the node afresh. The id 0 stands for the current set.
func (d *directory) readRoster(ctx context.Context, id uint64) (*roster, error) {
	got, err := d.node.Set(ctx, &types.QuerySetRequest{Id: id})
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
	got, err := d.node.Candidate(ctx, &types.QueryCandidateRequest{Id: id})
	if err != nil {
		return nil, err
	}
	return d.resolve(ctx, got.Candidate)
}
