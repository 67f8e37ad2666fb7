package world

import (
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/check"
	"github.com/nilchain/nilchain/offchain/internal/sim/network"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/operator"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
)

// faults inflicts the plan's events, and ends those that last.
type faults struct {
	*world
	lasting []lasting
	// ambushes wait for a delicate moment.
	ambushes []plan.Event
	// halts and censors count the events of those kinds that are under way.
	halts, censors int
	// busy has what a lasting fault has hold of, so that a second does not undo it early.
	busy map[hold]bool
}

type lasting struct {
	until plan.Tick
	end   func()
}

// hold is a part of a machine.
type hold struct {
	machine *stage.Machine
	part    string
}

// blow is an event that is being inflicted.
type blow struct {
	plan.Event
	*rand.Rand
	// victim is set for an ambush.
	victim *stage.Machine
}

func newFaults(w *world) *faults { return &faults{world: w, busy: map[hold]bool{}} }

func (f *faults) begin(e plan.Event) {
	if e.Ambush {
		f.ambushes = append(f.ambushes, e)
	} else {
		f.inflict(e, nil)
	}
}

// spring inflicts the ambush that has waited longest, if there is one. Losses wait for a repair, and then go first.
func (f *faults) spring(victim *stage.Machine, repairing bool) {
	i := slices.IndexFunc(f.ambushes, func(e plan.Event) bool { return e.Kind.Loses() == repairing })
	if i < 0 && repairing {
		f.spring(victim, false)
	} else if i >= 0 && slices.Contains(f.Machines, victim) {
		e := f.ambushes[i]
		f.ambushes = slices.Delete(f.ambushes, i, i+1)
		f.inflict(e, victim)
	}
}

// slowDown does nothing once the plan is over.
func (f *faults) slowDown(m *stage.Machine, seed uint64) {
	const lasts = 80
	if f.Now < f.Plan.Ticks {
		f.inflict(plan.Event{Kind: plan.SlowLink, For: lasts, Seed: seed}, m)
	}
}

// springOnRepairs is for the providers that have attested a repair in the last block.
func (f *faults) springOnRepairs() {
	for _, change := range f.State.Changed {
		for i, before := range change.Before.Slots {
			if change.Before.Status.Readable() && i < len(change.After.Slots) && change.After.Slots[i].Filler() == "" {
				if p := f.Provider(before.Filler()); p != nil {
					f.spring(p.Machine, true)
				}
			}
		}
	}
}

func (f *faults) inflict(e plan.Event, victim *stage.Machine) {
	b := blow{e, plan.Random(e.Seed), victim}
	switch e.Kind {
	case plan.PowerCut, plan.Kill:
		f.stop(b, f.anyMachine(b), e.Kind == plan.PowerCut)
	case plan.Outage:
		for _, i := range b.Perm(len(f.Providers))[b.IntN(len(f.Providers)-2):] {
			f.stop(b, f.Providers[i].Machine, true)
		}
	case plan.Partition, plan.SlowLink, plan.FlakyLink:
		f.degrade(b, f.anyMachine(b))
	case plan.FullDisk, plan.DiskError:
		f.failDisk(b, f.anyMachine(b))
	case plan.Rot, plan.LostDisk, plan.Death, plan.Leave:
		f.ruin(b, f.anyProvider(b))
	case plan.Lie, plan.Withhold, plan.Discard:
		f.betray(b)
	case plan.NodeDown, plan.NodeLag, plan.Halt, plan.Censor:
		f.upsetChain(b)
	case plan.Flood:
		f.note(b, f.crowd.Fill(b.Rand, f.Now+b.For))
	case plan.Tactic:
		f.note(b, f.opponent.Start(e.Seed, int(e.For)))
	case plan.Fork:
		f.Note("a second chain starts from an export")
		f.checker.Fork()
	case plan.Act:
		f.anyParty(b).Act(b.Uint64())
	}
}

// anyParty favours the others over the visitor, who is the first.
func (f *faults) anyParty(b blow) stage.Party {
	if b.IntN(4) == 0 || len(f.parties) == 1 {
		return f.parties[0]
	}
	return plan.Pick(b.Rand, f.parties[1:]...)
}

// anyMachine gives the few machines of the parties as many faults as all the providers.
func (f *faults) anyMachine(b blow) *stage.Machine {
	if b.victim != nil {
		return b.victim
	}
	if others := f.Machines[len(f.Providers):]; b.IntN(2) == 0 && len(others) > 0 {
		return plan.Pick(b.Rand, others...)
	}
	return plan.Pick(b.Rand, f.Providers...).Machine
}

func (f *faults) anyProvider(b blow) *stage.Provider {
	if i := slices.Index(f.Machines, b.victim); i >= 0 && i < len(f.Providers) {
		return f.Providers[i]
	}
	return plan.Pick(b.Rand, f.Providers...)
}

func (f *faults) note(b blow, victim string) {
	f.Count("fault/"+string(b.Kind), 1)
	if b.For > 0 {
		f.Note("%s for %d ticks: %s", b.Kind, b.For, victim)
	} else {
		f.Note("%s: %s", b.Kind, victim)
	}
}

// last calls end when the event is over.
func (f *faults) last(b blow, end func()) { f.lasting = append(f.lasting, lasting{f.Now + b.For, end}) }

// seize has the event hold a part of a machine, and reports false if another does. The weather is bad meanwhile.
func (f *faults) seize(b blow, m *stage.Machine, part string, weather *stage.Weather, release func()) bool {
	h := hold{m, part}
	if f.busy[h] {
		return false
	}
	f.note(b, m.Name)
	f.busy[h] = true
	weather.Begin()
	f.last(b, func() {
		delete(f.busy, h)
		weather.End()
		release()
	})
	return true
}

func (f *faults) expire() {
	f.lasting = slices.DeleteFunc(f.lasting, func(l lasting) bool {
		if l.until <= f.Now {
			l.end()
		}
		return l.until <= f.Now
	})
}

func (f *faults) endAll() {
	for _, l := range f.lasting {
		l.end()
	}
	f.lasting, f.ambushes = nil, nil
}

// stop strikes at a random moment of the tick. Programs do most of their work just after a block, so that is likelier.
func (f *faults) stop(b blow, m *stage.Machine, losePower bool) {
	f.note(b, m.Name)
	delay := time.Duration(b.Int64N(int64(f.Params.BlockTime)-1) >> b.IntN(12))
	time.AfterFunc(delay, func() { m.Stop(losePower) })
	f.last(b, func() { time.AfterFunc(delay, m.Resume) })
}

func (f *faults) degrade(b blow, m *stage.Machine) {
	var link network.Link
	switch b.Kind {
	case plan.SlowLink:
		link.Latency = time.Duration(plan.Pick(b.Rand, 5, 50, 400)) * time.Millisecond
		link.BytesPerSecond = plan.Pick(b.Rand, 1<<10, 4<<10, 64<<10)
	case plan.FlakyLink:
		link.Breaks = plan.Pick(b.Rand, 0.01, 0.1, 0.4)
	case plan.Lie:
		link.Garbles = plan.Pick(b.Rand, 0.1, 1)
	default:
		link.Cut = true
	}
	if f.seize(b, m, "link", &m.Weather, func() { m.Host.SetLink(network.Link{}) }) {
		m.Host.SetLink(link)
	}
}

func (f *faults) failDisk(b blow, m *stage.Machine) {
	const errorsLast = 5
	if b.Kind == plan.DiskError {
		b.For = errorsLast
		if f.seize(b, m, "errors", &m.Weather, func() { m.Disk.FailNext(0, 0) }) {
			m.Disk.FailNext(1+b.IntN(4), syscall.EIO)
		}
	} else if f.seize(b, m, "room", &m.Weather, func() { m.Disk.SetCapacity(stage.DiskSize) }) {
		m.Disk.SetCapacity(m.Disk.Used() + plan.Pick[int64](b.Rand, 0, 4<<10, 64<<10))
	}
}

// ruin takes a provider's shards or the provider itself, if the design's assumptions allow that.
func (f *faults) ruin(b blow, p *stage.Provider) {
	switch {
	case p.Dead:
		return
	case b.Kind == plan.Leave:
		f.operators.Leave(p)
	case !f.Custody.Rob(p):
		return
	case b.Kind == plan.Death:
		p.Dead = true
		p.Stop(true)
	case b.Kind == plan.Rot:
		p.Weather.Touch()
		p.Disk.Corrupt(func(path string) bool { return strings.HasPrefix(path, p.Home+"/"+operator.Store+"/") })
	default:
		p.Stop(true)
		f.operators.Wipe(p)
		f.last(b, p.Resume)
	}
	f.note(b, p.Name)
}

// betray has one of the opponent's providers misbehave.
func (f *faults) betray(b blow) {
	hostile := f.Providers[len(f.Providers)-f.Plan.Cast.Hostile:]
	switch {
	case len(hostile) == 0:
	case b.Kind == plan.Discard:
		f.ruin(b, plan.Pick(b.Rand, hostile...))
	default:
		f.degrade(b, plan.Pick(b.Rand, hostile...).Machine)
	}
}

func (f *faults) upsetChain(b blow) {
	i := b.IntN(len(f.Nodes))
	if b.victim != nil {
		i = f.NodeOf(b.victim)
	}
	m, server := f.Nodes[i], f.servers[i]
	switch b.Kind {
	case plan.NodeDown:
		if f.seize(b, m, "power", &f.Weather, m.Resume) {
			m.Stop(true)
		}
	case plan.NodeLag:
		if f.seize(b, m, "state", &f.Weather, func() { server.StuckAt, f.Lagging = 0, f.Lagging-1 }) {
			f.Lagging++
			// One that has been restored from a backup has gone back, and knows that it is catching up.
			server.StuckAt, server.CatchingUp = f.Chain.Height(), b.IntN(2) == 0
			if server.CatchingUp {
				server.StuckAt -= b.Int64N(server.StuckAt)
			}
		}
	case plan.Halt:
		f.note(b, "the validators")
		f.halts++
		f.Weather.Begin()
		f.last(b, f.restartChain)
	default:
		f.note(b, "a validator")
		f.censors++
		f.last(b, func() { f.censors-- })
	}
}

func (f *faults) restartChain() {
	f.halts--
	f.Weather.End()
	if err := f.Chain.Restart(); err != nil {
		f.Fail(check.Consensus, "the application does not start again: %v", err)
	}
}
