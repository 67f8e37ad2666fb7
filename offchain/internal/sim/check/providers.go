package check

import (
	"time"

	"github.com/cosmos/gogoproto/proto"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// providers checks that honest providers are treated fairly. Neither full blocks nor the opponent are an excuse.
type providers struct {
	stage *stage.Stage
	// owed is what each provider's proof in this epoch must earn at least.
	owed map[string]math.Int
	// lacked is when each provider last had a holding that it had been robbed of.
	lacked map[string]time.Time
}

func (c *providers) check(events []proto.Message) {
	s := c.stage
	if s.State.Epoch.StartHeight == s.Chain.Height() || c.owed == nil {
		c.beginEpoch()
	}
	for _, event := range events {
		switch e := event.(type) {
		case *types.EventProofAccepted:
			s.Count("proofs", 1)
			if owed, known := c.owed[e.Provider]; known && e.Earned.LT(owed) {
				s.Fail(Paid, "%s earned %s for epoch %d, and is owed %s", s.Name(e.Provider), e.Earned, e.Epoch, owed)
			}
		case *types.EventProofMissed:
			s.Count("missed proofs", 1)
			if c.blameless(e.Provider, 2*s.Epoch()) {
				s.Fail(Proved, "%s is up and has its data, and missed its proof of epoch %d", s.Name(e.Provider), e.Epoch)
			}
		case *types.EventDemandLapsed:
			if c.blameless(e.Demand.Provider, s.Blocks(s.Params.DemandBlocks)) {
				s.Fail(Proved, "%s is up and has its data, and let a demand on deal %d lapse",
					s.Name(e.Demand.Provider), e.Demand.DealId)
			}
		case *types.EventProviderSlashed:
			s.Count("slashes", 1)
			if c.blameless(e.Provider, 3*s.Epoch()) {
				s.Fail(Proved, "%s is up and has its data, and was slashed for deal %d", s.Name(e.Provider), e.DealId)
			}
		}
	}
}

// blameless reports whether a provider has been honest, calm and in possession of its data for some time.
func (c *providers) blameless(address string, span time.Duration) bool {
	p := c.stage.Provider(address)
	return p != nil && p.Reliable(span) && c.stage.Custody.Whole(address) &&
		time.Since(c.lacked[address]) > span+c.stage.Epoch()
}

// beginEpoch works out the pay for the epoch that has just ended from the holdings, as the chain does not.
func (c *providers) beginEpoch() {
	s, proved := c.stage, c.stage.State.Epoch.Number-1
	c.owed = map[string]math.Int{}
	for _, h := range s.State.Holdings {
		d := s.State.Deals[h.DealId]
		until := d.EndEpoch
		if h.State == types.HoldingReleasing {
			until = h.UntilEpoch
		}
		if h.FromEpoch == 0 || h.FromEpoch > proved || proved >= until || h.State == types.HoldingStandby {
			continue
		}
		if owed, known := c.owed[h.Provider]; known {
			c.owed[h.Provider] = owed.Add(d.SlotRate)
		} else {
			c.owed[h.Provider] = d.SlotRate
		}
	}
	if c.lacked == nil {
		c.lacked = map[string]time.Time{}
	}
	for _, p := range s.Providers {
		if !s.Custody.Whole(p.Address) {
			c.lacked[p.Address] = time.Now()
		}
	}
}
