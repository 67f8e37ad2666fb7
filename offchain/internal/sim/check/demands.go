package check

import (
	"slices"

	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// demands checks that those on one provider put off the deadlines of others by no more than their turns take.
type demands struct {
	stage *stage.Stage
	// open may still have some that went with their deals.
	open []types.Demand
}

func (c *demands) check(events []proto.Message) {
	for _, event := range events {
		switch e := event.(type) {
		case *types.EventDemandMade:
			c.judge(e.Demand)
			c.open = append(c.open, e.Demand)
		case *types.EventDemandAnswered:
			c.close(e.Demand)
		case *types.EventDemandLapsed:
			c.close(e.Demand)
		}
	}
}

func (c *demands) close(d types.Demand) {
	c.open = slices.DeleteFunc(c.open, func(other types.Demand) bool {
		return other.DealId == d.DealId && other.Slot == d.Slot &&
			other.Sender == d.Sender && other.Provider == d.Provider
	})
}

// judge allows two blocks for each answer that may come first, when all providers take turns.
func (c *demands) judge(d types.Demand) {
	s, counts := c.stage, map[string]uint64{d.Provider: 0}
	for _, other := range c.open {
		counts[other.Provider]++
	}
	bound := s.Params.DemandBlocks + 2*(counts[d.Provider]+1)*uint64(len(counts))
	if blocks := d.Deadline - s.Chain.Height(); blocks > int64(bound) {
		s.Fail(Demanded, "a demand on %s is due only in %d blocks, above the bound of %d",
			s.Name(d.Provider), blocks, bound)
	}
}
