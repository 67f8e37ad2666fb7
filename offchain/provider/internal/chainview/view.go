// Package chainview is what a provider knows of the chain: the parameters and its own record as last read, its
// holdings and challenge, and a cache of deals and their roots, by which most shards cost no query.
//
// Anyone can make a provider look a deal up, so those queries share a few places. The ones that proofs need take none.
package chainview

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// outagePause paces the waits for a block while the node is down.
const outagePause = 250 * time.Millisecond

// Node is the connection to the chain.
type Node interface {
	Nilstore() types.QueryClient
	Height(ctx context.Context) (int64, error)
	WaitHeight(ctx context.Context, height int64) (int64, error)
}

// View is the chain as one provider sees it. It is safe for concurrent use.
type View struct {
	node     Node
	provider string
	params   atomic.Pointer[types.Params]
	record   atomic.Pointer[types.Provider]
	lookups  *semaphore.Weighted
	cache    *lru.Cache[types.DealID, *dealEntry]
}

// New returns a provider's view. It has the default parameters and an empty record until they are refreshed.
func New(node Node, provider string) *View {
	cache, _ := lru.New[types.DealID, *dealEntry](cachedDeals) // fails only for a size below 1
	c := &View{node: node, provider: provider, lookups: semaphore.NewWeighted(maxLookups), cache: cache}
	c.params.Store(new(types.DefaultParams()))
	c.record.Store(new(types.Provider))
	return c
}

// Params returns the chain's parameters as last refreshed.
func (c *View) Params() *types.Params { return c.params.Load() }

// Record returns the chain's entry for the provider as last refreshed.
func (c *View) Record() *types.Provider { return c.record.Load() }

// Refresh reads the parameters, and then the record. The parameters are kept even if there is no record.
func (c *View) Refresh(ctx context.Context) error {
	params, err := c.node.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return err
	}
	c.params.Store(&params.Params)
	record, err := c.ReadRecord(ctx)
	if err == nil {
		c.record.Store(record)
	}
	return err
}

// ReadRecord asks the node for the provider's entry.
func (c *View) ReadRecord(ctx context.Context) (*types.Provider, error) {
	response, err := c.node.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: c.provider})
	if err != nil {
		return nil, err
	}
	return &response.Provider, nil
}

// Challenge asks for the provider's open challenge, and for the height at which there may be another.
func (c *View) Challenge(ctx context.Context) (open *types.QueryChallengeResponse, epochEnd int64, _ error) {
	// In this order, an epoch that turns between the two queries is not skipped.
	now, err := c.node.Nilstore().Epoch(ctx, &types.QueryEpochRequest{})
	if err != nil {
		return nil, 0, err
	}
	open, err = c.node.Nilstore().Challenge(ctx, &types.QueryChallengeRequest{Address: c.provider})
	return open, now.Epoch.End(), err
}

// Sweep lists the shards of the open challenge's sweep, which has that many and is for that epoch.
func (c *View) Sweep(ctx context.Context, epoch types.Epoch, count uint64) (shards []types.SweptShard, _ error) {
	for uint64(len(shards)) < count {
		request := &types.QuerySweepRequest{Address: c.provider, First: uint64(len(shards))}
		page, err := c.node.Nilstore().Sweep(ctx, request)
		if err != nil {
			return nil, err
		}
		if page.Epoch != epoch || len(page.Shards) == 0 {
			return nil, errors.New("the challenge is no longer open")
		}
		shards = append(shards, page.Shards...)
	}
	return shards[:count], nil
}

// ReadingKey returns a key as it stands with this provider.
func (c *View) ReadingKey(ctx context.Context, id types.ReadingKeyID) (*types.QueryReadingKeyResponse, error) {
	if err := c.lookups.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer c.lookups.Release(1)
	return c.node.Nilstore().ReadingKey(ctx, &types.QueryReadingKeyRequest{KeyId: uint64(id), Provider: c.provider})
}

// DealsWith lists the deals that have a CID's root.
func (c *View) DealsWith(ctx context.Context, name piece.Name) (ids []types.DealID, _ error) {
	request := &types.QueryDealsRequest{Cid: piece.CID{Root: name.Root()}.V1()}
	for key := []byte(nil); ; {
		request.Pagination = &query.PageRequest{Key: key, Limit: types.MaxPageSize}
		page, err := c.node.Nilstore().Deals(ctx, request)
		if err != nil {
			return nil, err
		}
		for i := range page.Deals {
			ids = append(ids, page.Deals[i].Id)
		}
		if key = page.Pagination.GetNextKey(); len(key) == 0 {
			return ids, nil
		}
	}
}

// Resolve returns the sources with their endpoints.
func (c *View) Resolve(ctx context.Context, sources []transfer.Source) ([]transfer.Source, error) {
	if err := c.lookups.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer c.lookups.Release(1)
	return transfer.Resolve(ctx, c.node.Nilstore(), sources)
}

// EachHolding visits the provider's holdings that the request selects, all at one height, until visit reports false.
func (c *View) EachHolding(
	ctx context.Context, request types.QueryHoldingsRequest, visit func(types.Holding) bool,
) (height int64, _ error) {
	request.Address = c.provider
	for key := []byte(nil); ; {
		request.Pagination = &query.PageRequest{Key: key, Limit: types.MaxPageSize}
		page, err := c.node.Nilstore().Holdings(chain.AtHeight(ctx, height), &request)
		switch {
		case err != nil:
			return 0, err
		case page.Pagination == nil || page.Height == 0,
			height != 0 && (page.Height != height || bytes.Equal(page.Pagination.NextKey, key)):
			return 0, errors.New("the node's list of holdings does not hang together")
		}
		height, key = page.Height, page.Pagination.NextKey
		for _, h := range page.Holdings {
			if !visit(h) {
				return height, nil
			}
		}
		if len(key) == 0 {
			return height, nil
		}
	}
}

// KnownHeight is the greatest height that the node has announced. It asks nothing.
func (c *View) KnownHeight(ctx context.Context) int64 {
	height, _ := c.node.WaitHeight(ctx, 0)
	return height
}

// AwaitHeight outlasts any outage of the node, and reports false if ctx has ended.
func (c *View) AwaitHeight(ctx context.Context, height int64) bool {
	for {
		if _, err := c.node.WaitHeight(ctx, height); err == nil {
			return ctx.Err() == nil
		}
		if !retry.Pause(ctx, outagePause) {
			return false
		}
	}
}

// Behind is the error for a state that is older than one that somebody has seen.
func Behind(height, seen int64) error {
	return transfer.Errorf(transfer.CodeRetry, "the provider's node is at height %d, behind %d", height, seen)
}
