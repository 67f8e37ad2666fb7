// Package stage is what all parts of a simulated run share: the machines, the chain and a mirror of its state, the
// trace, and the record of which faults have been inflicted, by which a check tells a failure from bad luck.
package stage

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
	"github.com/nilchain/nilchain/offchain/internal/sim/disk"
	"github.com/nilchain/nilchain/offchain/internal/sim/network"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// NIL is a coin, in unil.
const NIL = 1_000_000

// Party is somebody who uses the network, and knows what it has been promised.
type Party interface {
	// Start begins its programs, once the chain has its first block.
	Start()
	// Act begins one thing that the seed draws, and returns at once.
	Act(seed uint64)
	// Check is called after every block, and must be quick.
	Check()
	// Verify is called when the faults have ended. It finishes what was left, and reads back all that was promised.
	// It runs on a machine of its own.
	Verify(ctx context.Context) error
}

// Stage is one run.
type Stage struct {
	*Trace
	Plan    plan.Plan
	Network *network.Network
	Disks   *disk.System
	// Genesis is open until the parties have been made. Chain is set from then on.
	Genesis *genesis.Builder
	Params  types.Params
	Chain   *node.Chain
	State   *State
	Custody *Custody
	// Weather has the faults of the nodes and the validators, which excuse everyone.
	Weather Weather
	// Lagging counts the nodes that answer from an old state.
	Lagging int
	// Delicate is told when a machine begins something that a fault could well upset.
	Delicate func(*Machine)
	// SlowDown gives a machine a slow link for a while, which the seed draws.
	SlowDown func(m *Machine, seed uint64)
	// LastCrowded is when a block last left a transaction waiting.
	LastCrowded time.Time

	// Machines has all that can be struck by faults, which includes those of Providers but not the Nodes.
	Machines  []*Machine
	Nodes     []*Machine
	Providers []*Provider
	// names has the honest accounts.
	names map[string]string
}

// New sets an empty stage.
func New(p plan.Plan, trace *Trace) *Stage {
	s := &Stage{
		Trace: trace, Plan: p, Network: network.New(), Disks: disk.New(plan.Random(p.Seed)),
		Genesis: genesis.New(node.ChainID), State: newState(), names: map[string]string{},
	}
	s.Custody, s.Weather = newCustody(s), newWeather()
	return s
}

// Key is an account's key.
type Key = worker.Key

// NewKey derives a key from its name, and gives its account a balance at genesis.
func (s *Stage) NewKey(name string, balance int64) Key {
	key := Key{PrivKey: secp256k1.GenPrivKeyFromSecret(fmt.Append(nil, s.Plan.Seed, " ", name))}
	s.Genesis.AddAccount(key.Address(), balance)
	s.names[key.Address().String()] = name
	return key
}

// Name returns the name of an account's key, or else says that it is a stranger's.
func (s *Stage) Name(address string) string {
	if name, known := s.names[address]; known {
		return name
	}
	return "stranger-" + address[max(len(address)-4, 0):]
}

// Honest reports whether an account is one of the honest parties'.
func (s *Stage) Honest(address string) bool {
	name, known := s.names[address]
	return known && !strings.HasPrefix(name, Opponent)
}

// Opponent begins the names of the opponent's keys.
const Opponent = "opponent"

// NodeOf returns the index of the node that a machine asks first.
func (s *Stage) NodeOf(m *Machine) int { return (slices.Index(s.Machines, m) + 1) % len(s.Nodes) }

// ChainConfig returns the settings by which a machine's programs reach the chain.
func (s *Stage) ChainConfig(m *Machine) worker.ChainConfig {
	first := s.NodeOf(m)
	var addresses []string
	for i := range s.Nodes {
		addresses = append(addresses, fmt.Sprint("tcp://", s.Nodes[(first+i)%len(s.Nodes)].Host.Addr, ":", node.Port))
	}
	if !s.Plan.Cast.Failover {
		addresses = addresses[:1]
	}
	return worker.ChainConfig{Node: strings.Join(addresses, ","), ChainID: node.ChainID, AllowPrivate: true}
}

// Epoch is the length of one while the chain runs.
func (s *Stage) Epoch() time.Duration { return s.Params.EpochDuration() }

// Blocks returns the time that so many blocks take.
func (s *Stage) Blocks(n uint64) time.Duration { return time.Duration(n) * s.Params.BlockTime }

// Calm returns for how long a machine has had no excuse: neither it nor the chain has had a fault, and the Grace
// after the last one is over.
func (s *Stage) Calm(m *Machine) time.Duration { return min(s.Weather.Calm(), m.Weather.Calm()) }

// Crowded reports whether any block since a time has left a transaction waiting. Only duties are promised room then.
func (s *Stage) Crowded(since time.Time) bool { return !s.LastCrowded.Before(since) }

// Ready counts the honest providers that have been calm for some time, and that the chain can give so many shards.
func (s *Stage) Ready(calm time.Duration, shards uint64) (n int) {
	for _, p := range s.Providers {
		if record := s.State.Providers[p.Address]; p.Reliable(calm) && record != nil && record.CanTake(shards) {
			n++
		}
	}
	return n
}

// Open counts all providers that the chain can give so many shards.
func (s *Stage) Open(shards uint64) (n int) {
	for _, record := range s.State.Providers {
		if record.CanTake(shards) {
			n++
		}
	}
	return n
}
