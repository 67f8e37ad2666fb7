package plan

import (
	"math/rand/v2"
	"slices"
)

// Focus is the part of the world that a run works hardest. A run that has a little of everything spends its time
// on proofs, and always has some fault that excuses a failure.
type Focus string

// The foci.
const (
	OnAll       Focus = "everything"
	OnProviders Focus = "providers"
	OnOwners    Focus = "owners"
	OnTenants   Focus = "tenants"
	OnS3        Focus = "S3"
	OnAltDA     Focus = "Alt-DA"
	OnOpponent  Focus = "opponent"
)

// foci has each as often as it is drawn.
var foci = []Focus{
	OnAll, OnProviders, OnProviders, OnOwners, OnOwners, OnTenants, OnTenants, OnS3, OnS3, OnAltDA,
	OnOpponent, OnOpponent, OnOpponent,
}

// Foci lists each once.
func Foci() []Focus { return slices.Compact(slices.Clone(foci)) }

// family is a group of kinds of events that a focus scales together.
type family int

const (
	accidents family = iota
	delays
	losses
	acts
	attacks
	families
)

// scale multiplies a habit's share and rate.
type scale struct{ share, rate float64 }

// apply sets a plan's length, narrows its cast and its rules, and returns its mix of events.
func (f Focus) apply(r *rand.Rand, p *Plan) (mix [families]scale) {
	c, epochs := &p.Cast, Pick[uint64](r, 60, 100)
	if f != OnAll {
		c.S3, c.AltDA = f == OnS3, f == OnAltDA
	}
	switch f {
	case OnAll:
		mix = [...]scale{accidents: {1, 1}, delays: {1, 1}, losses: {1, 1}, acts: {1, 1}, attacks: {1, 1}}
	case OnProviders:
		c.Owners, epochs = 1, Pick[uint64](r, 100, 200, 400, 800)
		// The longest runs outlast the month after which a stalled deal is lost, and idle records go.
		thin := min(1, 200/float64(epochs))
		mix = [...]scale{
			accidents: {1.3, thin}, delays: {1, thin}, losses: {1.3, thin},
			acts: {1, thin / 4}, attacks: {0.3, thin / 8},
		}
	case OnOpponent:
		c.Owners, c.Purse, epochs = 1, Pick[int64](r, 50, 10_000, 100_000, 100_000, 100_000, 100_000), 50
		p.Rules.Squeeze = Pick(r, 1, 8, 8, 8, 8, 8)
		mix = [...]scale{accidents: {0.15, 0.2}, delays: {0.2, 0.2}, losses: {1.3, 2}, acts: {1, 1}, attacks: {2, 2.5}}
	case OnTenants:
		c.Providers, c.Shards, c.Owners, c.Tenants = Pick(r, 12, 13, 13, 13, 14), Pick(r, 4, 8, 16), 0, 3
		c.Hostile, c.Large = r.IntN(2), c.Providers-Pick(r, 0, 0, 1, 1, 1, 3)
		p.Rules.FillBlocks, p.Rules.ActivationBlocks, p.Rules.Squeeze, epochs = 12, Pick[uint64](r, 60, 400, 400), 8, 40
		mix = [...]scale{accidents: {0.2, 0.2}, delays: {0.2, 0.2}, losses: {1.7, 1}, acts: {1, 3}, attacks: {0.1, 0.3}}
	default:
		c.Providers, c.Shards, c.Owners = Pick(r, 12, 13, 13), ManyShards, 0
		c.Hostile, p.Rules.EpochBlocks = min(c.Hostile, 1), Pick[uint64](r, 6, 10)
		mix = [...]scale{
			accidents: {0.5, 0.15}, delays: {1.5, 0.7}, losses: {0.3, 1}, acts: {1, 8}, attacks: {0.1, 0.3},
		}
		if f == OnOwners {
			c.Owners, epochs = 3, 40
		}
	}
	p.Ticks = Tick(epochs * p.Rules.EpochBlocks)
	return mix
}
