package plan

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

// Random returns the generator for a seed.
func Random(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// Pick returns one of the choices.
func Pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// habit is how a kind of event is drawn.
type habit struct {
	kind   Kind
	family family
	// share is the part of all runs that have the kind at all. Leaving most kinds out of each run lets the others
	// reach extremes, and leaves stretches of calm in which no failure has an excuse.
	share float64
	// rate is the most that are expected in 100 epochs, and epochs is the longest that one lasts.
	rate, epochs int
}

var habits = []habit{
	{PowerCut, accidents, 0.5, 150, 2}, {Kill, accidents, 0.4, 150, 1}, {Outage, accidents, 0.3, 3, 25},
	{Partition, accidents, 0.3, 40, 8}, {FlakyLink, accidents, 0.4, 60, 10}, {FullDisk, accidents, 0.3, 30, 8},
	{DiskError, accidents, 0.3, 100, 0}, {NodeDown, accidents, 0.2, 10, 4}, {Halt, accidents, 0.15, 6, 6},
	{Flood, accidents, 0.2, 5, 10},
	{SlowLink, delays, 0.35, 40, 20}, {NodeLag, delays, 0.25, 10, 8},
	{Rot, losses, 0.2, 20, 0}, {LostDisk, losses, 0.25, 5, 0}, {Death, losses, 0.5, 5, 0}, {Leave, losses, 0.25, 4, 0},
	{Lie, losses, 0.25, 8, 20}, {Withhold, losses, 0.2, 8, 20}, {Discard, losses, 0.2, 4, 0},
	{Act, acts, 1, 120, 0},
	{Tactic, attacks, 0.7, 16, 30}, {Censor, attacks, 0.15, 4, 30}, {Fork, attacks, 0.3, 2, 0},
}

// Draw returns a seed's plan.
func Draw(seed uint64) Plan {
	r := Random(seed)
	p := Plan{Seed: seed, Focus: Pick(r, foci...), Cast: drawCast(r), Rules: drawRules(r)}
	mix := p.Focus.apply(r, &p)
	for _, h := range habits {
		scale := mix[h.family]
		if r.Float64() >= h.share*scale.share {
			continue
		}
		most := int(float64(h.rate*p.Epochs()) / 100 * scale.rate)
		for range 1 + most/4 + r.IntN(1+most*3/4) {
			p.Events = append(p.Events, h.draw(r, p))
		}
	}
	p.Rules.SweepEpochs = Pick[uint64](r, 0, 8, 720)
	// A paying worker whose money has been taken away is promised reads all the same.
	p.Rules.PaidReads = r.IntN(3) == 0 && !p.Cast.S3 && !p.Cast.AltDA
	p.sort()
	return p
}

func (h habit) draw(r *rand.Rand, p Plan) Event {
	e := Event{At: 1 + Tick(r.IntN(int(p.Ticks))), Kind: h.kind, Seed: r.Uint64()}
	if longest := float64(h.epochs) * float64(p.Rules.EpochBlocks); longest > 0 {
		short := r.Float64()
		e.For = 1 + Tick(longest*short*Pick(r, short, 1))
	}
	e.Ambush = (h.family == accidents || h.family == delays) && r.IntN(2) == 0 || h.kind.Loses() && e.Seed%3 == 0
	if h.kind == Act && r.IntN(4) == 0 {
		e.At = 1 + e.At/10 // Data must be there before it can be lost.
	}
	return e
}

func (p Plan) sort() {
	slices.SortStableFunc(p.Events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })
}

func drawCast(r *rand.Rand) Cast {
	c := Cast{
		Providers: Pick(r, 12, 12, 13, 13, 13, 13, 14, 14, 14, 15, 16, 20),
		Shards:    Pick(r, 24, 60, ManyShards, ManyShards, ManyShards),
		Nodes:     Pick(r, 1, 2, 3), Failover: r.IntN(2) == 0, Owners: Pick(r, 1, 1, 2),
		S3: r.IntN(4) == 0, AltDA: r.IntN(6) == 0, Purse: Pick[int64](r, 50, 3_000, 100_000),
	}
	c.Hostile, c.Wire = r.IntN(c.Providers/4), r.IntN(30) == 0
	return c
}

func drawRules(r *rand.Rand) Rules {
	rules := Rules{
		BlockTime: Pick(r, time.Second, 1500*time.Millisecond), EpochBlocks: Pick[uint64](r, 4, 4, 4, 4, 4, 4, 6, 10),
		FillBlocks: Pick[uint64](r, 12, 20, 40), DemandBlocks: Pick[uint64](r, 12, 30),
		ActivationBlocks: Pick[uint64](r, 30, 60, 400), BlocksPerMDU: Pick[uint64](r, 1, 2),
		MaxMisses: Pick[uint64](r, 1, 2, 3, 6), JailEpochs: Pick[uint64](r, 0, 3, 12),
		LostAfter: Pick[uint64](r, 40, 720, 720), Rate: Pick[int64](r, 1, 50, 2000),
		GasPrice: Pick[int64](r, 0, 100, 1000),
	}
	rules.MissWindow, rules.Squeeze = rules.MaxMisses*Pick[uint64](r, 2, 4), Pick(r, 1, 8, 8)
	return rules
}

// Mutate returns a plan near p. It repeats, lengthens, moves and redraws a few events, mostly the opponent's.
func Mutate(p Plan, r *rand.Rand) Plan {
	p.Events = slices.Clone(p.Events)
	for range 1 + r.IntN(6) {
		p.Events = append(p.Events, Pick(r, habits...).draw(r, p))
		e := &p.Events[r.IntN(len(p.Events))]
		for tries := 0; tries < 50 && !e.Kind.Hostile(); tries++ {
			e = &p.Events[r.IntN(len(p.Events))]
		}
		switch moved := 1 + Tick(r.IntN(int(p.Ticks))); r.IntN(4) {
		case 0:
			p.Events = append(p.Events, Event{At: moved, Kind: e.Kind, For: e.For, Seed: e.Seed})
		case 1:
			e.For = min(2*e.For, p.Ticks)
		case 2:
			e.At = moved
		default:
			e.Seed = r.Uint64()
		}
	}
	p.sort()
	return p
}
