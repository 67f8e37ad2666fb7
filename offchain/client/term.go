package client

import (
	"cmp"
	"context"
	"sync"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// BatchMessages is how many messages on deals go in one transaction. That many extensions of the widest
// deals take about a quarter of a block's gas.
const BatchMessages = 32

// purse is what extensions may still cost. A nil one has no limit.
type purse struct {
	mu   sync.Mutex
	left math.Int
}

func (p *purse) spend(amount math.Int) bool {
	if p == nil {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if amount.GT(p.left) {
		return false
	}
	p.left = p.left.Sub(amount)
	return true
}

// calendar is what turns terms into epochs at one height.
type calendar struct {
	types.Params
	now *types.QueryEpochResponse
	// upgraded is false on a chain of state format 1.
	upgraded bool
	hasPins  bool
}

func (c *Client) calendar(ctx context.Context) (calendar, error) {
	params, err := c.node.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return calendar{}, err
	}
	now, err := c.node.Nilstore().Epoch(ctx, &types.QueryEpochRequest{})
	return calendar{
		Params: params.Params.Complete(types.DefaultParams()), now: now,
		upgraded: params.Params.LostAfterEpochs != 0, hasPins: params.StateFormat >= pinsFormat,
	}, err
}

// left is how long a readable deal has to run.
func (c calendar) left(d *types.Deal) time.Duration {
	wholeEpochs := float64(d.EndEpoch) - float64(c.now.Epoch.Number) - 1
	return span(float64(c.now.Epoch.End()-c.now.Height)+wholeEpochs*float64(c.EpochBlocks), c.BlockTime)
}

// lacking is the epochs that bring a deal up to a term, or none if it is within 1% of that.
func (c calendar) lacking(d *types.Deal, term time.Duration) uint64 {
	epochs, has := c.EpochsFor(term), d.TermEpochs
	if d.Status.Readable() {
		if c.left(d) >= term-term/100 {
			return 0
		}
		has = uint64(max(d.EndEpoch, c.now.Epoch.Number+1) - c.now.Epoch.Number - 1)
	}
	return epochs - min(has, epochs)
}

// extensions returns the messages that bring readable deals up to a term, and takes their cost from the funds.
func (c calendar) extensions(deals []*Stored, term time.Duration, funds *purse) ([]sdk.Msg, error) {
	var msgs []sdk.Msg
	cost := math.ZeroInt()
	for _, stored := range deals {
		d := &stored.Deal.Deal
		epochs := c.lacking(d, term)
		if epochs == 0 {
			continue
		}
		extension := &types.MsgExtendDeal{Owner: d.Owner, DealId: d.Id, Epochs: epochs}
		if c.upgraded {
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

// purseOf is what a limit, if there is one, leaves after what has been spent.
func purseOf(limit *sdk.Coin, spent math.Int) *purse {
	if limit == nil {
		return nil
	}
	left := math.ZeroInt()
	if limit.Denom == types.Denom {
		left = math.MaxInt(limit.Amount.Sub(spent), left)
	}
	return &purse{left: left}
}

// Due is what a Put of a CID would cost the owner now: a new deal with its deposit, or else the widening
// and the extension of the one that it has.
func (c *Client) Due(ctx context.Context, owner string, cid piece.CID, options PutOptions) (cost, deposit sdk.Coin, _ error) {
	calendar, err := c.calendar(ctx)
	if err != nil {
		return cost, deposit, err
	}
	bill, err := c.bill(ctx, calendar, &types.MsgCreateDeal{Owner: owner, Cid: cid.String(), Layout: layoutOnChain(options.Layout)}, cid.Size, options)
	if err != nil {
		return cost, deposit, err
	}
	if deposit = bill.Deposit; bill.live != nil {
		deposit = types.Coin(math.ZeroInt())
	}
	return types.Coin(bill.deal.Add(bill.extension)), deposit, nil
}

// bill is the price of having one deal on the terms asked for.
type bill struct {
	Quote
	// live is the deal that the owner has already, if any.
	live *types.Deal
	// deal is the price of making or widening it.
	deal, extension math.Int
}

func (c *Client) bill(ctx context.Context, calendar calendar, order *types.MsgCreateDeal, size uint64, options PutOptions) (b bill, err error) {
	term := cmp.Or(options.Term, DefaultTerm)
	if b.Quote, err = quote(calendar.Params, size, term, options.Slots); err != nil {
		return b, err
	}
	b.deal, b.extension = b.Cost.Amount, math.ZeroInt()
	if b.live, err = c.liveDeal(ctx, order); b.live != nil {
		b.deal = b.live.WideningCost(b.Slots, calendar.now.Epoch.Number)
		b.extension = b.live.SlotRate.MulRaw(int64(max(b.Slots, len(b.live.Slots)))).Mul(math.NewIntFromUint64(calendar.lacking(b.live, term)))
	}
	return b, err
}
