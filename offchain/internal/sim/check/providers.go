package check

import (
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/gogoproto/proto"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// providers checks that honest providers are treated fairly. Neither full blocks nor the opponent are an excuse, but
// a duty may wait for one turn of every other party, and a short epoch can be over by then.
type providers struct {
	stage *stage.Stage
	// owed is what each provider's proof in this epoch must earn at least.
	owed map[string]math.Int
	// lacked is when each provider last had a holding that it had been robbed of.
	lacked map[string]time.Time
	// contended is when the first duties of so many parties last filled a block's reserve.
	contended time.Time
}

func (c *providers) check(b *node.Block, events []proto.Message) {
	s := c.stage
	if firstDutiesGas(b) > app.BlockGasLimit/3 {
		c.contended = time.Now()
	}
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
				s.Fail(Proved, "%s is up and has its data, and missed its proof of epoch %d",
					s.Name(e.Provider), e.Epoch)
			}
		case *types.EventSweepSettled:
			s.Count(map[bool]string{true: "sweeps", false: "failed sweeps"}[e.Accepted], 1)
			if !e.Accepted && c.blameless(e.Provider, (2+types.OpeningDelay)*s.Epoch()) {
				s.Fail(Proved, "%s is up and has its data, and failed its sweep of epoch %d",
					s.Name(e.Provider), e.Epoch)
			}
		case *types.EventDemandLapsed:
			if c.blameless(e.Demand.Provider, s.Blocks(s.Params.DemandBlocks)) {
				s.Fail(Proved, "%s is up and has its data, and let a demand on deal %d lapse",
					s.Name(e.Demand.Provider), e.Demand.DealId)
			}
		case *types.EventProviderSlashed:
			s.Count("slashes", 1)
			if c.blameless(e.Provider, time.Duration(3+sweepDelay(s))*s.Epoch()) {
				s.Fail(Proved, "%s is up and has its data, and was slashed for deal %d", s.Name(e.Provider), e.DealId)
			}
		}
	}
}

// sweepDelay is the epochs by which sweeps put off the end of a trial, and of a suspicion.
func sweepDelay(s *stage.Stage) uint64 { return min(s.Plan.Rules.SweepEpochs, 1) * types.OpeningDelay }

// blameless reports whether a provider has been honest, calm and in possession of its data for some time.
func (c *providers) blameless(address string, span time.Duration) bool {
	p := c.stage.Provider(address)
	return p != nil && p.Reliable(span) && c.stage.Custody.Whole(address) &&
		time.Since(c.lacked[address]) > span+c.stage.Epoch() && time.Since(c.contended) > span
}

// firstDutiesGas adds up the gas of each provider's first duty of each type.
func firstDutiesGas(b *node.Block) (gas int64) {
	served := map[[2]string]bool{}
	for _, tx := range b.Result.TxResults {
		i := slices.IndexFunc(tx.Events, func(e abci.Event) bool {
			name := eventName(e)
			return name == "ProofAccepted" || name == "SlotAttested" || name == "DemandAnswered"
		})
		if i < 0 {
			continue
		}
		lane := [2]string{tx.Events[i].Type, feePayer(tx)}
		if !served[lane] {
			served[lane], gas = true, gas+tx.GasWanted
		}
	}
	return gas
}

func feePayer(tx *abci.ExecTxResult) string {
	for _, e := range tx.Events {
		for _, a := range e.Attributes {
			if a.Key == sdk.AttributeKeyFeePayer {
				return a.Value
			}
		}
	}
	return ""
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
