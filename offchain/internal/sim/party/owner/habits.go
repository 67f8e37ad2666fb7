package owner

import (
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// manyDeals is the number of live ones at which the owner cancels, in place of a put.
	manyDeals = 10
	// plenty pays for every renewal of a run, in unil.
	plenty = 5_000 * stage.NIL
	// spareLabel is one that no put uses.
	spareLabel = "z"
)

// habits is one owner's mix, which lets each run go far in a few directions.
type habits struct {
	// verbs has each as often as it is likely.
	verbs  []verb
	labels []string
	// terms are in epochs, and serve for renewals too. The first outlasts the run.
	terms []uint64
	// burst is the most commands of one act.
	burst int
	// These are chances: that a command runs beside another, that it is killed, that its first signature is slow, and
	// that a put is of a film, has a name, renews, or is wide.
	races, kills, hesitates, films, named, renews, wide float64
}

func drawHabits(r *rand.Rand, p plan.Plan) habits {
	h := habits{
		labels: []string{"a", "b", "c"}[:plan.Pick(r, 1, 2, 2, 3)], burst: plan.Pick(r, 2, 4, 6),
		terms: []uint64{uint64(2*p.Epochs() + 100), plan.Pick[uint64](r, 4, 8, 12), plan.Pick[uint64](r, 20, 40)},
		races: plan.Pick(r, 0, 0.3, 0.7, 1), kills: plan.Pick(r, 0, 0.1, 0.3),
		named: plan.Pick(r, 0.4, 0.7, 1, 1), renews: plan.Pick(r, 0.3, 0.7, 1), wide: plan.Pick(r, 0, 0, 0.2),
		hesitates: plan.Pick(r, 0, 0, 0.3), films: plan.Pick(r, 0, 0, 0.3),
	}
	h.terms = h.terms[:plan.Pick(r, 1, 2, 3, 3)]
	h.verbs = slices.Repeat([]verb{verbPut}, plan.Pick(r, 6, 10))
	for _, v := range []verb{verbNameSet, verbRenew, verbCancel, verbGet} {
		h.verbs = append(h.verbs, slices.Repeat([]verb{v}, plan.Pick(r, 1, 2, 4))...)
	}
	for _, v := range []verb{verbNameMv, verbNameRm, verbExtend, verbFund} {
		h.verbs = append(h.verbs, slices.Repeat([]verb{v}, plan.Pick(r, 0, 1, 2))...)
	}
	return h
}

// firstPut gives the run a deal from the start.
func (o *Owner) firstPut(r *rand.Rand) *command {
	return o.put(o.library.files[0], putTerms{epochs: o.habits.terms[0], renew: r.IntN(2) == 0})
}

// draw returns a command. Most make sense, as they are for names that exist and for what is kept.
func (o *Owner) draw(r *rand.Rand) *command {
	if rival := o.drawRival(r); rival != nil {
		return rival
	}
	h, v := &o.habits, plan.Pick(r, o.habits.verbs...)
	if len(o.library.known) == 0 {
		v = verbPut
	} else if v == verbPut && len(o.model.view.deals) >= manyDeals {
		return o.cancel(o.drawSurplus(r))
	}
	switch v {
	case verbPut:
		if r.Float64() < h.films {
			terms := o.drawTerms(r)
			terms.epochs = h.terms[0]
			return o.put(plan.Pick(r, o.library.films...), terms)
		}
		return o.put(plan.Pick(r, plan.Pick(r, o.library.files, o.library.folders)...), o.drawTerms(r))
	case verbNameSet:
		return o.drawNameSet(r)
	case verbNameMv:
		from, to := o.drawName(r), plan.Pick(r, h.labels...)
		if to == from {
			to = spareLabel
		}
		return o.nameMv(from, to)
	case verbNameRm:
		return o.nameRm(o.drawName(r), r.IntN(2) == 0)
	case verbRenew:
		return o.setRenewal(o.drawKey(r), plan.Pick(r, 0, plan.Pick(r, h.terms...)))
	case verbCancel:
		return o.cancel(o.drawKey(r))
	case verbExtend:
		return o.extend(o.drawKey(r), plan.Pick[uint64](r, 1, 10, 100))
	case verbFund:
		if o.stage.State.Balances[o.model.address] != nil && r.IntN(2) == 0 {
			return o.withdraw()
		}
		return o.fund(plan.Pick(r, plenty, o.stage.Plan.Rules.Rate*mdu.Slots*(1+r.Int64N(100))))
	default:
		return o.get(o.drawKey(r))
	}
}

// drawRival mostly gets in the way of a put that is running. It puts the same, or changes what shares a file with it.
func (o *Owner) drawRival(r *rand.Rand) *command {
	if len(o.running) == 0 || o.running[0].order.command.thing == nil || r.IntN(3) == 0 {
		return nil
	}
	storing, wishes := o.running[0].order.command.thing, o.model.possible[0]
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(wishes)), func(key string) bool {
		kept := o.library.versions[wishes.cidOf(key)]
		return kept == nil || len(wishes[key].needs) == 0 || !kept.overlaps(storing)
	})
	if len(keys) == 0 || r.IntN(3) == 0 {
		return o.put(storing, o.drawTerms(r))
	}
	key := plan.Pick(r, keys...)
	changes := []*command{o.setRenewal(key, 0), o.setRenewal(key, plan.Pick(r, o.habits.terms...)), o.cancel(key)}
	if _, named := o.model.view.names[key]; named {
		changes = append(changes, o.nameRm(key, false))
	}
	return plan.Pick(r, changes...)
}

func (o *Owner) drawTerms(r *rand.Rand) putTerms {
	h := &o.habits
	terms := putTerms{epochs: plan.Pick(r, h.terms...), renew: r.Float64() < h.renews, commitLocally: r.IntN(8) == 0}
	if r.Float64() < h.named {
		terms.label = plan.Pick(r, h.labels...)
	}
	if r.Float64() < h.wide {
		terms.slots = mdu.Slots + r.IntN(o.stage.Plan.Cast.Providers-mdu.Slots+1)
	}
	return terms
}

func (o *Owner) drawNameSet(r *rand.Rand) *command {
	target := plan.Pick(r, o.library.known...)
	if kept := o.library.versions[o.model.possible[0].cidOf(o.drawKey(r))]; slices.Contains(o.library.known, kept) {
		target = plan.Pick(r, target, kept)
	}
	part := target
	if target.files != nil && r.IntN(4) == 0 {
		if file := o.library.versionOf(plan.Pick(r, target.files...)); file != nil {
			part = file
		}
	}
	return o.nameSet(plan.Pick(r, o.habits.labels...), target, part)
}

func (o *Owner) drawName(r *rand.Rand) string {
	names := slices.Sorted(maps.Keys(o.model.view.names))
	return plan.Pick(r, slices.Concat(names, names, o.habits.labels[:1])...)
}

// drawKey returns a label or a CID.
func (o *Owner) drawKey(r *rand.Rand) string {
	keys := slices.Sorted(maps.Keys(o.model.possible[0]))
	if len(keys) == 0 || r.IntN(8) == 0 {
		return plan.Pick(r, o.drawName(r), plan.Pick(r, o.library.known...).cid)
	}
	return plan.Pick(r, keys...)
}

// drawSurplus prefers a version that is still stored, though nothing needs one of its deals.
func (o *Owner) drawSurplus(r *rand.Rand) string {
	needed := o.model.possible[0].needed()
	var spare []string
	for _, v := range o.library.known {
		home := v.places[0][len(v.places[0])-1]
		if d := o.model.view.deals[home]; d != nil && d.Status != types.DealPending && !needed[d.Id] {
			spare = append(spare, v.cid)
		}
	}
	return plan.Pick(r, append(spare, o.drawKey(r))...)
}
