package client

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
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
	return datedDeals(ctx, c.view, owner, "")
}

// DealsByCID lists a file's deals, whoever owns them.
func (c *Client) DealsByCID(ctx context.Context, name piece.Name) ([]Deal, error) {
	return datedDeals(ctx, c.view, "", name.String())
}

// DealByID returns one deal, which may be a history segment's.
func (c *Client) DealByID(ctx context.Context, id types.DealID) (Deal, error) {
	record, err := c.view.AnyDeal(ctx, id)
	if err != nil {
		return Deal{}, err
	}
	return dateOne(ctx, c.view, record)
}

func dateOne(ctx context.Context, view chainview.View, record types.Deal) (Deal, error) {
	dated, err := date(ctx, view, record)
	if err != nil {
		return Deal{}, err
	}
	return dated[0], nil
}

func datedDeals(ctx context.Context, view chainview.View, owner, cid string) ([]Deal, error) {
	records, err := view.Deals(ctx, owner, cid)
	if err != nil {
		return nil, err
	}
	return date(ctx, view, records...)
}

func date(ctx context.Context, view chainview.View, records ...types.Deal) ([]Deal, error) {
	calendar, err := view.Calendar(ctx)
	if err != nil {
		return nil, err
	}
	deals := make([]Deal, len(records))
	for i, record := range records {
		deals[i].Deal = record
		if record.Status.Readable() && !record.History {
			deals[i].Expires = time.Now().Add(calendar.Left(&record))
		}
	}
	return deals, nil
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
				providers[i], err = c.view.Provider(ctx, slot.Provider)
				return err
			})
		}
	}
	return providers, group.Wait()
}
