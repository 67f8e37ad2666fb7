package check

import (
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/gogoproto/proto"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// money follows the supply, and what each owner has put into each deal and not taken out.
type money struct {
	stage  *stage.Stage
	supply math.Int
	stakes map[types.DealID]math.Int
}

func newMoney(s *stage.Stage) money { return money{stage: s, stakes: map[types.DealID]math.Int{}} }

func (c *money) check(b *node.Block, events []proto.Message) {
	c.checkSupply(b)
	s := c.stage
	// A deal that is made and extended in one block counts the extension twice, in the owner's favour.
	for _, change := range s.State.Changed {
		if d := change.After; change.Before.Id == 0 && d.Status.Live() {
			c.stakes[d.Id] = d.Escrow.Add(d.Deposit)
		} else if d.Status == types.DealLost {
			delete(c.stakes, d.Id) // Its owner gets a part of the slashes.
		}
	}
	add := func(id types.DealID, amount math.Int) {
		if stake, known := c.stakes[id]; known {
			c.stakes[id] = stake.Add(amount)
		}
	}
	var refunded []types.DealID
	for _, event := range events {
		switch e := event.(type) {
		case *types.EventDealExtended:
			if d := s.State.Deals[e.DealId]; d != nil && d.Owner == e.Payer {
				add(e.DealId, e.Cost)
			}
		case *types.EventDealResized:
			add(e.DealId, e.Cost)
		case *types.EventDealRefunded:
			// What providers did not earn of a top-up's past epochs goes to the owner.
			if d := s.State.Deals[e.DealId]; d != nil && d.Owner == e.Owner && d.Status != types.DealExpired {
				add(e.DealId, e.Amount.Neg())
				refunded = append(refunded, e.DealId)
			}
		}
	}
	for _, id := range refunded {
		d := s.State.Deals[id]
		passed := d.Cost(uint64(s.State.Epoch.Number+1) - min(uint64(d.StartEpoch), uint64(s.State.Epoch.Number)))
		if stake, known := c.stakes[id]; known && stake.Add(passed).IsNegative() {
			s.Fail(Conserved, "%s took %s unil more out of deal %d than it put in", s.Name(d.Owner), stake.Neg(), id)
		}
	}
}

func (c *money) checkSupply(b *node.Block) {
	s, change := c.stage, math.ZeroInt()
	eachEvent(b, func(e abci.Event) {
		if e.Type != banktypes.EventTypeCoinMint && e.Type != banktypes.EventTypeCoinBurn {
			return
		}
		coins, _ := sdk.ParseCoinsNormalized(e.Attributes[1].Value)
		if e.Type == banktypes.EventTypeCoinBurn {
			change = change.Sub(coins.AmountOf(app.Denom))
		} else if e.Attributes[0].Value == minter {
			change = change.Add(coins.AmountOf(app.Denom))
		}
	})
	supply := s.Chain.App().BankKeeper.GetSupply(s.Chain.Context(), app.Denom).Amount
	if !c.supply.IsNil() && !supply.Equal(c.supply.Add(change)) {
		s.Fail(Conserved, "the supply changed by %s, and inflation and burning by %s", supply.Sub(c.supply), change)
	}
	c.supply = supply
}
