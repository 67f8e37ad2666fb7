package client

import (
	"cmp"
	"context"
	"sync"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// BatchMessages is how many messages on deals go in one transaction. That many extensions of the widest
// deals take about a quarter of a block's gas.
const BatchMessages = 32

// budget is what extensions may still cost. A nil one has no limit.
type budget struct {
	mu   sync.Mutex
	left math.Int
}

func (b *budget) spend(amount math.Int) bool {
	if b == nil {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if amount.GT(b.left) {
		return false
	}
	b.left = b.left.Sub(amount)
	return true
}

// extensions returns the messages that bring readable deals up to a term, and takes their cost from the funds.
func extensions(c chainview.Calendar, deals []*Stored, term time.Duration, funds *budget) ([]sdk.Msg, error) {
	var msgs []sdk.Msg
	cost := math.ZeroInt()
	for _, stored := range deals {
		d := &stored.Deal.Deal
		epochs := c.Lacking(d, term)
		if epochs == 0 {
			continue
		}
		extension := &types.MsgExtendDeal{Owner: d.Owner, DealId: d.Id, Epochs: epochs}
		if c.Upgraded {
			extension.UntilEpoch = d.EndEpoch + types.Epoch(epochs)
		}
		msgs, cost = append(msgs, extension), cost.Add(d.Cost(epochs))
		stored.Extended += epochs
	}
	if !funds.spend(cost) {
		return nil, types.ErrPriceTooHigh.Wrapf("the data is stored, but for less than the term asked for: "+
			"extending it costs %s, which is beyond the limit", types.Coin(cost))
	}
	return msgs, nil
}

// budgetOf is what a limit, if there is one, leaves after what has been spent.
func budgetOf(limit *sdk.Coin, spent math.Int) *budget {
	if limit == nil {
		return nil
	}
	left := math.ZeroInt()
	if limit.Denom == types.Denom {
		left = math.MaxInt(limit.Amount.Sub(spent), left)
	}
	return &budget{left: left}
}

// Due is what a Put of a CID would cost the owner now: a new deal with its deposit, or else the widening
// and the extension of the one that it has.
func (c *Client) Due(
	ctx context.Context, owner string, cid piece.CID, options PutOptions,
) (cost, deposit sdk.Coin, _ error) {
	prices, err := newBiller(ctx, c.view, owner, options)
	if err != nil {
		return cost, deposit, err
	}
	b, err := prices.bill(ctx, cid, options.Layout)
	if err != nil {
		return cost, deposit, err
	}
	if b.live != nil {
		b.Deposit = types.Coin(math.ZeroInt())
	}
	return types.Coin(b.deal.Add(b.extension)), b.Deposit, nil
}

// bill is the price of having one deal on the terms asked for.
type bill struct {
	Quote
	// live is the deal that the owner has already, if any.
	live *types.Deal
	// deal is the price of making or widening it.
	deal, extension math.Int
}

// biller prices deals for an owner, at one height.
type biller struct {
	view     chainview.View
	calendar chainview.Calendar
	owner    string
	options  PutOptions
}

func newBiller(ctx context.Context, view chainview.View, owner string, options PutOptions) (*biller, error) {
	calendar, err := view.Calendar(ctx)
	return &biller{view, calendar, owner, options}, err
}

func (p *biller) bill(ctx context.Context, cid piece.CID, layout aggregate.Layout) (b bill, err error) {
	term := cmp.Or(p.options.Term, DefaultTerm)
	if b.Quote, err = quote(p.calendar.Params, cid.Size, term, p.options.Slots); err != nil {
		return b, err
	}
	b.deal, b.extension = b.Cost.Amount, math.ZeroInt()
	order := &types.MsgCreateDeal{Owner: p.owner, Cid: cid.String(), Layout: layoutOnChain(layout)}
	b.live, err = liveDeal(ctx, p.view, order)
	if b.live != nil {
		b.deal = b.live.WideningCost(b.Slots, p.calendar.Now.Epoch.Number)
		rate := b.live.SlotRate.MulRaw(int64(max(b.Slots, len(b.live.Slots))))
		b.extension = rate.Mul(math.NewIntFromUint64(p.calendar.Lacking(b.live, term)))
	}
	return b, err
}
