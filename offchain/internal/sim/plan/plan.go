// Package plan is the script of one simulated run: who takes part, under which rules, and what befalls them when.
// A seed draws a plan, and a plan decides a run. Every event stands alone, so any can be taken out or changed, which
// is how a failure is shrunk and a search is steered.
package plan

import (
	"fmt"
	"strings"
	"time"
)

// Tick is a moment, or a length of time, in block intervals. Ticks go on while the chain is halted.
type Tick int

// Plan is one run.
type Plan struct {
	// Seed gives the keys, and the choices of the scheduler, the network and the disks.
	Seed  uint64
	Focus Focus
	Cast  Cast
	Rules Rules
	// Ticks is when all faults end. The world then settles, and everything that was promised is read back.
	Ticks  Tick
	Events []Event
	// Strategy is set only in a plan from Market.
	Strategy Strategy `json:",omitempty"`
}

// ManyShards is a capacity that no honest party fills.
const ManyShards = 4000

// Cast is who takes part.
type Cast struct {
	// Providers counts those that run the real worker. The last Hostile of them are the opponent's.
	Providers, Hostile int
	// Shards is each provider's capacity, but for the last Large of them, which have room for anything.
	Shards, Large int
	// Nodes serve RPC. With Failover a worker knows them all, and otherwise one.
	Nodes    int
	Failover bool
	// Wire has RPC calls go as HTTP and JSON. That is slow, so most runs skip the encoding.
	Wire bool
	// Owners use every command, and Tenants have many deals.
	Owners, Tenants int
	S3              bool
	// AltDA brings four validators with their availability workers. Otherwise there is one.
	AltDA bool
	// Purse is all that the opponent has to spend, in NIL.
	Purse int64
}

// Rules are the chain's parameters that differ from run to run.
type Rules struct {
	BlockTime                             time.Duration
	EpochBlocks, FillBlocks, DemandBlocks uint64
	ActivationBlocks, BlocksPerMDU        uint64
	MaxMisses, MissWindow                 uint64
	JailEpochs, LostAfter                 uint64
	// Rate is one slot's pay for one MDU and one epoch, in unil.
	Rate int64
	// GasPrice is the nodes' minimum, in millionths of a unil.
	GasPrice int64
	// Squeeze divides the sizes of the queues' batches and of the mempool.
	Squeeze int
	// SweepEpochs is 0 on a chain that has no sweeps yet.
	SweepEpochs uint64
	// PaidReads leaves the providers no free allowance.
	PaidReads bool
}

// Event is one thing that is done to the world.
type Event struct {
	At   Tick
	Kind Kind
	// For is how long it lasts, if it is of a kind that lasts.
	For Tick `json:",omitempty"`
	// Ambush has it wait from At for the next delicate moment of some machine, such as its start or its attesting
	// a repair, and befall that machine or its node.
	Ambush bool `json:",omitempty"`
	// Seed draws whom it befalls, and all its details.
	Seed uint64
}

// Kind is a kind of event.
type Kind string

// What befalls honest machines.
const (
	PowerCut  Kind = "power-cut"  // a machine stops, and loses writes that were not synced
	Kill      Kind = "kill"       // a process stops
	Outage    Kind = "outage"     // many providers lose power together
	Partition Kind = "partition"  // a machine's traffic is held up
	SlowLink  Kind = "slow-link"  // it is delayed and throttled
	FlakyLink Kind = "flaky-link" // its connections break at random
	FullDisk  Kind = "full-disk"
	DiskError Kind = "disk-error" // a few writes or syncs fail
	Rot       Kind = "rot"        // a provider's stored bytes change
	LostDisk  Kind = "lost-disk"  // a provider loses all its shards
	Death     Kind = "death"      // a provider stops for good
	Leave     Kind = "leave"      // a provider hands over its slots
)

// What befalls the chain.
const (
	NodeDown Kind = "node-down"
	NodeLag  Kind = "node-lag" // a node answers from an old state
	Halt     Kind = "halt"     // the validators stop, and lose their mempools
	Flood    Kind = "flood"    // blocks are full
	Fork     Kind = "fork"     // a second chain starts from an export, and must keep step
)

// What the parties do.
const (
	Act      Kind = "act"      // an owner, a worker's user or a visitor does something
	Tactic   Kind = "tactic"   // the opponent sends messages
	Censor   Kind = "censor"   // the opponent proposes every fourth block, and leaves it empty
	Lie      Kind = "lie"      // one of its providers sends wrong bytes
	Withhold Kind = "withhold" // one stops answering
	Discard  Kind = "discard"  // one throws its shards away
)

// Hostile reports whether the kind is the opponent's doing.
func (k Kind) Hostile() bool {
	return k == Tactic || k == Censor || k == Lie || k == Withhold || k == Discard
}

// Loses reports whether the kind takes away an honest provider, or its shards.
func (k Kind) Loses() bool { return k == Rot || k == LostDisk || k == Death || k == Leave }

// Epochs is the length of the run before it settles.
func (p Plan) Epochs() int { return int(p.Ticks) / int(p.Rules.EpochBlocks) }

// String describes the plan without its events.
func (p Plan) String() string {
	fields := strings.NewReplacer("{", "", "}", "", ":", "=")
	return fields.Replace(fmt.Sprintf("seed %d, with a focus on %s, %d epochs, %d events\n%+v\n%+v",
		p.Seed, p.Focus, p.Epochs(), len(p.Events), p.Cast, p.Rules))
}
