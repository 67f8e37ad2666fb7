// Package check has what must hold of the chain after every block, whoever does what. Each file has one subject.
// What a party was promised, it checks itself.
package check

import (
	"strings"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/gogoproto/proto"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
)

// The checks.
const (
	// Kept: a deal ends only by its owner's order, for want of money, or outside the assumptions.
	Kept plan.Check = "kept"
	// Renewed: a funded renewal is made in time.
	Renewed plan.Check = "renewed"
	// Repaired: a slot gets a provider in time, and that provider fills it in time.
	Repaired plan.Check = "repaired"
	// Proved: a provider that is up and has its data misses no proof and no demand, and is not slashed.
	Proved plan.Check = "proved"
	// Demanded: a demand is due within a bound that those on other providers hardly move.
	Demanded plan.Check = "demanded"
	// Paid: a proof earns what was held.
	Paid plan.Check = "paid"
	// Conserved: no coin is made or lost, and no owner takes more out of a deal than it put in.
	Conserved plan.Check = "conserved"
	// Consensus: no hook fails, no honest proposal is rejected, and the chain does not halt.
	Consensus plan.Check = "consensus"
	// Bounded: a block's work and the unpaid state stay within their bounds.
	Bounded plan.Check = "bounded"
	// Exported: a chain that starts from an export has the same future.
	Exported plan.Check = "exported"
)

// Checker runs them all.
type Checker struct {
	stage     *stage.Stage
	providers providers
	repairs   repairs
	renewals  renewals
	demands   demands
	money     money
	twin      twin
}

// New returns a Checker for a chain that has yet to make its first block.
func New(s *stage.Stage) *Checker {
	return &Checker{
		stage: s, providers: providers{stage: s}, repairs: repairs{stage: s}, demands: demands{stage: s},
		renewals: renewals{stage: s}, money: newMoney(s), twin: twin{stage: s},
	}
}

// Block checks a block, which the stage's State has followed.
func (c *Checker) Block(b *node.Block) {
	events := typedEvents(b)
	checkEndings(c.stage)
	checkWork(c.stage, b)
	c.providers.check(b, events)
	c.repairs.check()
	c.renewals.checkTurns()
	c.demands.check(events)
	c.money.check(b, events)
	c.twin.follow(b)
	const auditBlocks = 50
	if c.stage.State.Epoch.StartHeight == b.Request.Height {
		checkRenewals(c.stage)
	}
	if b.Request.Height%auditBlocks == 0 {
		c.Audit()
	}
}

// eachEvent visits the events of a block's hooks, and then those of its transactions.
func eachEvent(b *node.Block, visit func(abci.Event)) {
	for _, e := range b.Result.Events {
		visit(e)
	}
	for _, tx := range b.Result.TxResults {
		for _, e := range tx.Events {
			visit(e)
		}
	}
}

// eventName shortens the types of the storage module's events.
func eventName(e abci.Event) string { return strings.TrimPrefix(e.Type, "nilchain.nilstore.v1.Event") }

// typedEvents decodes the events that the checks read.
func typedEvents(b *node.Block) (events []proto.Message) {
	eachEvent(b, func(e abci.Event) {
		switch eventName(e) {
		case "ProofAccepted", "ProofMissed", "DemandLapsed", "ProviderSlashed", "DealExtended", "DealRefunded",
			"DealResized", "DemandMade", "DemandAnswered", "SweepSettled":
		default:
			return
		}
		// The SDK adds these, and they are no fields of the event.
		fields := abci.Event{Type: e.Type}
		for _, a := range e.Attributes {
			if a.Key != "mode" && a.Key != "msg_index" && a.Key != "authz_msg_index" {
				fields.Attributes = append(fields.Attributes, a)
			}
		}
		decoded, err := sdk.ParseTypedEvent(fields)
		if err != nil {
			panic(err)
		}
		events = append(events, decoded)
	})
	return events
}
