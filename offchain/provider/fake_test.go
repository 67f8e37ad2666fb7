package provider

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// fakeChain is as much of a chain as the server, the survey and the reclaiming need. Each transaction is a block, slot i of
// every deal goes to provider i, and nobody is challenged. It pages no list.
type fakeChain struct {
	providers []chaintest.Provider

	mu     sync.Mutex
	height int64
	// nextBlock is closed at the next block.
	nextBlock chan struct{}
	deals     []*types.Deal
	mdus      map[types.DealID][]types.MDU
	// rootQueries counts the queries for MDUs.
	rootQueries int
}

// newFakeNetwork has 12 providers, which do not listen.
func newFakeNetwork(t testing.TB) *network {
	n := &network{t: t, nodes: map[string]*node{}, Chain: &chaintest.Chain{Accounts: []chaintest.Account{{Address: "a"}, {Address: "b"}}}}
	for i := range mdu.Slots {
		node := n.newNode(false)
		node.account = chaintest.Provider{Account: chaintest.Account{Name: fmt.Sprint(i), Address: fmt.Sprint("provider", i)}}
		node.config.SkipEndpointCheck, node.config.CollectRate = true, 0
		n.Providers, n.nodes[node.account.Address] = append(n.Providers, node.account), node
	}
	n.fake = &fakeChain{providers: n.Providers, height: 1, nextBlock: make(chan struct{}), mdus: map[types.DealID][]types.MDU{}}
	return n
}

// simulate runs a test on a simulated clock, with real disks and no sockets.
func simulate(t *testing.T, test func(*testing.T, *network)) {
	t.Parallel()
	// The prover's tables must not belong to a bubble.
	testFile()
	synctest.Test(t, func(t *testing.T) { test(t, newFakeNetwork(t)) })
}

func (c *fakeChain) apply(msgs ...sdk.Msg) (*chain.Result, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, msg := range msgs {
		switch msg := msg.(type) {
		case *types.MsgCreateDeal:
			cid, err := piece.ParseCID(msg.Cid)
			if err != nil {
				return nil, err
			}
			deal := &types.Deal{
				Id: types.DealID(len(c.deals) + 1), Owner: msg.Owner, Cid: msg.Cid, FileSize: cid.Size, Mdus: mdu.Count(cid.Size),
				Status: types.DealPending,
			}
			for _, p := range c.providers {
				deal.Slots = append(deal.Slots, types.Slot{Provider: p.Address, Deadline: 1 << 20})
			}
			c.deals = append(c.deals, deal)
		case *types.MsgCommitMDU:
			for _, roots := range msg.Roots[len(c.mdus[msg.DealId]):] {
				m := types.MDU{Index: uint64(len(c.mdus[msg.DealId])), CommitmentsRoot: roots.CommitmentsRoot, PieceRoot: roots.PieceRoot}
				c.mdus[msg.DealId] = append(c.mdus[msg.DealId], m)
			}
			c.deals[msg.DealId-1].CommittedMdus = uint64(len(msg.Roots))
		case *types.MsgCancelDeal:
			c.deals[msg.DealId-1].Status, c.deals[msg.DealId-1].Slots = types.DealCancelled, nil
		case *types.MsgAttestSlot:
			deal := c.deals[msg.DealId-1]
			for _, slot := range msg.Slots {
				if !deal.Status.Live() || deal.Slots[slot].Filler() != msg.Provider {
					return nil, types.ErrNotAssigned
				}
				deal.Slots[slot].Attested = true
			}
			if deal.Attested() >= deal.SlotsToActivate() {
				deal.Status = types.DealActive
			}
		default:
			return nil, fmt.Errorf("the fake chain has no %T", msg)
		}
	}
	c.height++
	close(c.nextBlock)
	c.nextBlock = make(chan struct{})
	return &chain.Result{Height: c.height}, nil
}

func (c *fakeChain) ChainID() string                                 { return chaintest.ChainID }
func (c *fakeChain) Nilstore() types.QueryClient                     { return fakeQueries{chain: c} }
func (c *fakeChain) Height(ctx context.Context) (int64, error)       { return c.WaitHeight(ctx, 0) }
func (c *fakeChain) demands(context.Context) ([]types.Demand, error) { return nil, nil }
func (c *fakeChain) checks() []health.Check                          { return nil }

func (c *fakeChain) worksFor(context.Context, string, string) (bool, error) { return false, nil }

func (c *fakeChain) Status(context.Context) (chain.Status, error) {
	return chain.Status{ChainID: c.ChainID()}, nil
}

func (c *fakeChain) Balance(context.Context, string) (math.Int, error) { return math.ZeroInt(), nil }

func (c *fakeChain) WaitHeight(ctx context.Context, height int64) (int64, error) {
	for {
		c.mu.Lock()
		now, next := c.height, c.nextBlock
		c.mu.Unlock()
		if now >= height {
			return now, nil
		}
		select {
		case <-next:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

// fakeSigner pays no fees.
type fakeSigner struct {
	chain   *fakeChain
	address string
}

func (s fakeSigner) Address() string    { return s.address }
func (s fakeSigner) KeyAddress() string { return s.address }

func (s fakeSigner) GasPrice(context.Context) (sdk.DecCoin, error) {
	return sdk.DecCoin{Amount: math.LegacyZeroDec()}, nil
}

func (s fakeSigner) Send(_ context.Context, msgs ...sdk.Msg) (*chain.Result, error) {
	return s.chain.apply(msgs...)
}

// fakeQueries panics at a query that it does not have.
type fakeQueries struct {
	types.QueryClient
	chain *fakeChain
}

func (q fakeQueries) Params(context.Context, *types.QueryParamsRequest, ...grpc.CallOption) (*types.QueryParamsResponse, error) {
	return &types.QueryParamsResponse{Params: types.DefaultParams()}, nil
}

func (q fakeQueries) Repairs(context.Context, *types.QueryRepairsRequest, ...grpc.CallOption) (*types.QueryRepairsResponse, error) {
	return new(types.QueryRepairsResponse), nil
}

func (q fakeQueries) Epoch(context.Context, *types.QueryEpochRequest, ...grpc.CallOption) (*types.QueryEpochResponse, error) {
	return &types.QueryEpochResponse{Epoch: types.EpochState{Blocks: 1 << 20}}, nil
}

func (q fakeQueries) Challenge(context.Context, *types.QueryChallengeRequest, ...grpc.CallOption) (*types.QueryChallengeResponse, error) {
	return new(types.QueryChallengeResponse), nil
}

func (q fakeQueries) Provider(_ context.Context, r *types.QueryProviderRequest, _ ...grpc.CallOption) (*types.QueryProviderResponse, error) {
	return &types.QueryProviderResponse{Provider: types.Provider{Address: r.Address}}, nil
}

func (q fakeQueries) Deal(_ context.Context, r *types.QueryDealRequest, options ...grpc.CallOption) (*types.QueryDealResponse, error) {
	q.chain.mu.Lock()
	defer q.chain.mu.Unlock()
	if r.DealId-1 >= uint64(len(q.chain.deals)) {
		return nil, types.ErrDealNotFound
	}
	for _, option := range options {
		if header, ok := option.(grpc.HeaderCallOption); ok {
			*header.HeaderAddr = metadata.Pairs(grpctypes.GRPCBlockHeightHeader, fmt.Sprint(q.chain.height))
		}
	}
	deal := *q.chain.deals[r.DealId-1]
	deal.Slots = slices.Clone(deal.Slots)
	return &types.QueryDealResponse{Deal: deal}, nil
}

func (q fakeQueries) MDUs(_ context.Context, r *types.QueryMDUsRequest, _ ...grpc.CallOption) (*types.QueryMDUsResponse, error) {
	q.chain.mu.Lock()
	defer q.chain.mu.Unlock()
	q.chain.rootQueries++
	return &types.QueryMDUsResponse{Mdus: q.chain.mdus[types.DealID(r.DealId)][r.FirstIndex:]}, nil
}

func (q fakeQueries) Holdings(_ context.Context, r *types.QueryHoldingsRequest, _ ...grpc.CallOption) (*types.QueryHoldingsResponse, error) {
	q.chain.mu.Lock()
	defer q.chain.mu.Unlock()
	page := &types.QueryHoldingsResponse{Height: q.chain.height, Pagination: new(query.PageResponse)}
	for _, deal := range q.chain.deals {
		for i, slot := range deal.Slots {
			h := types.Holding{DealId: deal.Id, Slot: uint32(i), Shards: deal.Mdus, State: types.HoldingFilling}
			if slot.Attested {
				h.State = types.HoldingHeld
			}
			if slot.Provider == r.Address && uint64(deal.Id) >= r.FirstDealId && (!r.Filling || !slot.Attested) {
				page.Holdings = append(page.Holdings, h)
			}
		}
	}
	return page, nil
}
