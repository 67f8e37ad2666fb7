package client

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Deal is a deal's record on chain, and when its term is expected to end.
type Deal struct {
	types.Deal
	// Expires follows from the chain's block time. It is zero unless the deal is a readable file's.
	Expires time.Time
}

// DealsByOwner lists an account's deals, those that ended lately included.
func (c *Client) DealsByOwner(ctx context.Context, owner string) ([]Deal, error) {
	if _, err := types.CanonicalAddress("owner", owner); err != nil {
		return nil, err
	}
	return c.datedDeals(ctx, owner, "")
}

// DealsByCID lists a file's deals, whoever owns them.
func (c *Client) DealsByCID(ctx context.Context, name piece.Name) ([]Deal, error) {
	return c.datedDeals(ctx, "", name.String())
}

// DealByID returns one deal, which may be a history segment's.
func (c *Client) DealByID(ctx context.Context, id types.DealID) (Deal, error) {
	response, err := c.node.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: uint64(id)})
	if err != nil {
		return Deal{}, err
	}
	dated, err := c.date(ctx, response.Deal)
	if err != nil {
		return Deal{}, err
	}
	return dated[0], nil
}

func (c *Client) datedDeals(ctx context.Context, owner, cid string) ([]Deal, error) {
	records, err := c.deals(ctx, owner, cid)
	if err != nil {
		return nil, err
	}
	return c.date(ctx, records...)
}

func (c *Client) date(ctx context.Context, records ...types.Deal) ([]Deal, error) {
	calendar, err := c.calendar(ctx)
	if err != nil {
		return nil, err
	}
	deals := make([]Deal, len(records))
	for i, record := range records {
		deals[i].Deal = record
		if record.Status.Readable() && !record.History {
			deals[i].Expires = time.Now().Add(calendar.left(&record))
		}
	}
	return deals, nil
}

func (c *Client) deals(ctx context.Context, owner, cid string) ([]types.Deal, error) {
	return chain.All(ctx, c.node, func(ctx context.Context, page *query.PageRequest) ([]types.Deal, *query.PageResponse, error) {
		response, err := c.node.Nilstore().Deals(ctx, &types.QueryDealsRequest{Owner: owner, Cid: cid, Pagination: page})
		return response.GetDeals(), response.GetPagination(), err
	})
}

func (c *Client) deal(ctx context.Context, id types.DealID) (types.Deal, error) {
	response, err := c.node.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: uint64(id)})
	if err != nil {
		return types.Deal{}, err
	}
	return response.Deal, checkWidth(&response.Deal)
}

func checkWidth(deal *types.Deal) error {
	if slots := len(deal.Slots); deal.History || slots < mdu.Slots || slots > mdu.MaxSlots {
		return fmt.Errorf("deal %d, with its %d slots, is not a file's", deal.Id, slots)
	}
	return nil
}

// Providers returns the provider of each of a deal's slots, or the zero value
// for a slot that has none.
func (c *Client) Providers(ctx context.Context, deal *types.Deal) ([]types.Provider, error) {
	providers := make([]types.Provider, len(deal.Slots))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(mdu.Slots)
	for i, slot := range deal.Slots {
		if slot.Provider != "" {
			group.Go(func() (err error) {
				providers[i], err = c.provider(ctx, slot.Provider)
				return err
			})
		}
	}
	return providers, group.Wait()
}

func (c *Client) provider(ctx context.Context, address string) (types.Provider, error) {
	response, err := c.node.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: address})
	if err != nil {
		return types.Provider{}, err
	}
	return response.Provider, nil
}

func (c *Client) mduRoots(ctx context.Context, id types.DealID, index uint64) (mdu.Roots, error) {
	response, err := c.node.Nilstore().MDU(ctx, &types.QueryMDURequest{DealId: uint64(id), Index: index})
	if err != nil {
		return mdu.Roots{}, err
	}
	return response.Mdu.Roots()
}

// committedRoots returns the roots of a deal's committed MDUs, in order.
func (c *Client) committedRoots(ctx context.Context, id types.DealID) ([]mdu.Roots, error) {
	return chain.All(ctx, c.node, func(ctx context.Context, page *query.PageRequest) ([]mdu.Roots, *query.PageResponse, error) {
		response, err := c.node.Nilstore().MDUs(ctx, &types.QueryMDUsRequest{DealId: uint64(id), Pagination: page})
		if err != nil {
			return nil, nil, err
		}
		roots := make([]mdu.Roots, len(response.Mdus))
		for i, record := range response.Mdus {
			if roots[i], err = record.Roots(); err != nil {
				return nil, nil, err
			}
		}
		return roots, response.Pagination, nil
	})
}

func assemble(roots []mdu.Roots) mdu.Assembly {
	var assembly mdu.Assembly
	for _, r := range roots {
		assembly.Append(r.Piece)
	}
	return assembly
}

// mduSize is the number of a file's bytes that are in one of its MDUs.
func mduSize(fileSize, index uint64) int {
	return int(min(fileSize-index*mdu.UserBytes, mdu.UserBytes))
}
