package client_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var (
	pinSeeds     = flag.Int("pins.seeds", 1, "how many random sequences of commands TestPins runs")
	firstPinSeed = flag.Int("pins.first", 1, "the seed of the first")
	pinSteps     = flag.Int("pins.steps", 30, "the steps of each")
)

// wish is what an owner has asked for, under a name or for a CID alone.
type wish struct {
	cid string
	// needs has the CIDs of the deals. A name whose data was cancelled needs none.
	needs  []string
	renews bool
}

// wishes is the model. It has a wish for each label, and for each CID that is kept without one.
type wishes map[string]wish

func isLabel(key string) bool { return len(key) == 1 }

func (w wishes) with(key string, next wish) wishes {
	w = maps.Clone(w)
	if w[key] = next; next.cid == "" {
		delete(w, key)
	}
	return w
}

// keeps reports whether any wish is for all of some CIDs' data, and whether one renews.
func (w wishes) keeps(cids ...string) (kept, renewed bool) {
	for _, one := range w {
		if slices.Contains(cids, one.cid) && len(one.needs) > 0 {
			kept, renewed = true, renewed || one.renews
		}
	}
	return kept, renewed
}

// action is a command, with what it means.
type action struct {
	text string
	do   command
	// effect returns the wishes that can follow if it succeeds, and whether it must succeed.
	effect func(wishes) (after []wishes, must bool)
	// version is set for a put.
	version *version
	cancels bool
}

// outcome is how one run of an action ended.
type outcome struct {
	*action
	killed bool
	err    error
}

// story is one random sequence of commands.
type story struct {
	*owner
	random *rand.Rand
	things []*thing
	// versions has all that a put has planned, and contents what each CID is.
	versions []*version
	contents map[string]*thing
	// places has, for each CID, the sets of deals that can hold it. Only a packed file has several.
	places map[string][][]string
	// possible has every model that fits what has been seen.
	possible []wishes
	killed   []*action
	log      []string
}

// runRandomCommands checks after each step that the chain keeps and renews just what some order of the
// commands asks for, where one that was killed has done all of its work or none.
func runRandomCommands(o *owner, seed uint64) {
	t := o.t
	lone := loneFile(t)
	one, two := twoVersions(t)
	s := &story{
		owner: o, random: rand.New(rand.NewPCG(seed, 0)), possible: []wishes{{}},
		contents: map[string]*thing{}, places: map[string][][]string{},
		things: []*thing{newFile(content(t, 100)), newFile(lone), around(t, lone, "a"), around(t, lone, "b"), one, two},
	}
	for range *pinSteps {
		switch roll := s.random.IntN(10); {
		case roll < 4:
			s.judge(s.perform(s.pick(), interference{}))
		case roll < 6:
			s.judge(s.perform(s.pick(), s.death()))
		case roll < 9:
			s.race(roll == 8)
		default:
			s.repeatKilled()
		}
	}
	s.repeatKilled()
	for _, kept := range s.possible[0] {
		if len(kept.needs) > 0 {
			o.requireRead(kept.cid, s.contents[kept.cid])
		}
	}
}

func (s *story) death() interference {
	step := 1 + s.random.IntN(1+s.random.IntN(6))
	if s.random.IntN(2) == 0 {
		return interference{killBefore: step}
	}
	return interference{killAfter: step}
}

func (s *story) perform(a *action, in interference) outcome {
	killed, err := s.run(a.do, in)
	return outcome{a, killed, err}
}

// race runs one command while another is between two transactions, or else lets them run freely.
func (s *story) race(freely bool) {
	first, second, step := s.pick(), s.pick(), 1+s.random.IntN(1+s.random.IntN(4))
	var fate interference
	if s.random.IntN(4) == 0 {
		fate = s.death()
	}
	var rival outcome
	runRival := sync.OnceFunc(func() { rival = s.perform(second, fate) })
	if freely {
		go runRival()
	}
	own := s.perform(first, interference{before: func(number int, _ []byte) {
		if number == step && !freely {
			runRival()
		}
	}})
	runRival()
	s.judge(own, rival)
}

func (s *story) repeatKilled() {
	killed := s.killed
	s.killed = nil
	for _, a := range killed {
		s.judge(s.perform(a, interference{}))
	}
}

// judge takes the outcomes of commands that ran at once.
func (s *story) judge(outcomes ...outcome) {
	for i, o := range outcomes {
		s.log = append(s.log, fmt.Sprintf("%s%s: killed %t, %v", strings.Repeat("  and ", i), o.text, o.killed, o.err))
		if o.killed {
			s.killed = append(s.killed, o.action)
		}
		if o.version != nil && o.version.thing != nil {
			s.learn(*o.version)
		}
		rival := outcomes[len(outcomes)-1-i]
		lost := len(outcomes) > 1 && (errors.Is(o.err, types.ErrNameChanged) || rival.cancels)
		require.True(s.t, o.version == nil || o.err == nil || o.killed || lost,
			"a put failed:\n%s", strings.Join(s.log, "\n"))
	}
	inv := s.inventory()
	uploading := slices.ContainsFunc(inv.Deals, func(d client.Deal) bool { return d.Status == types.DealPending })
	var next []wishes
	for range outcomes {
		states := s.possible
		for _, o := range outcomes {
			states = o.follow(states, len(outcomes) > 1 || uploading)
		}
		next = append(next, states...)
		slices.Reverse(outcomes)
	}
	s.possible = nil
	var misfits []string
	seen := map[string]bool{}
	for _, w := range next {
		if misfit := s.misfit(w, inv); misfit != "" {
			misfits = append(misfits, fmt.Sprintf("%s, given %v", misfit, w))
		} else if !seen[fmt.Sprint(w)] {
			s.possible, seen[fmt.Sprint(w)] = append(s.possible, w), true
		}
	}
	require.NotEmpty(s.t, s.possible, "no order of the commands explains the chain:\n%s\n\n%s",
		strings.Join(s.log, "\n"), strings.Join(misfits, "\n"))
}

// follow returns the models that an outcome can lead to. If it is excused, even a sound command may fail.
func (o outcome) follow(states []wishes, excused bool) (next []wishes) {
	for _, w := range states {
		after, must := o.effect(w)
		if o.killed || o.err == nil {
			next = append(next, after...)
		}
		if o.killed || o.err != nil && (excused || !must) {
			next = append(next, w)
		}
	}
	return next
}

// misfit says how the chain differs from a model, if it does. It looks at deals and names, not at pins.
func (s *story) misfit(w wishes, inv *client.Inventory) string {
	names, renewed := map[string]string{}, map[string]bool{}
	for key, one := range w {
		if isLabel(key) {
			names[key] = one.cid
		}
		for _, cid := range one.needs {
			renewed[cid] = renewed[cid] || one.renews
			// An upload that was killed may have been marked to renew since.
			there := func(d client.Deal) bool {
				return d.Cid == cid && (d.Status.Readable() || d.Status.Live() && len(s.killed) > 0)
			}
			if !slices.ContainsFunc(inv.Deals, there) {
				return fmt.Sprintf("%s has lost %s", key, cid)
			}
		}
	}
	for _, d := range inv.Deals {
		if d.Status.Live() && d.Renews() != renewed[d.Cid] {
			return fmt.Sprintf("deal %d of %s renews: %t", d.Id, d.Cid, d.Renews())
		}
	}
	for _, name := range inv.Names {
		if names[name.Label] != name.Cid {
			return fmt.Sprintf("%s points at %s", name.Label, name.Cid)
		}
	}
	if len(names) != len(inv.Names) {
		return "a name is missing"
	}
	return ""
}

func (s *story) learn(v version) {
	if s.contents[v.String()] == nil {
		s.versions = append(s.versions, &v)
	}
	s.contents[v.String()], s.places[v.String()] = v.thing, [][]string{v.needs}
	if v.plan == nil {
		return
	}
	if film, found := v.plan.Manifest.Lookup("film"); found {
		deal, _, _ := v.plan.Manifest.Locate(film, v.plan.Home().CID)
		cid, place := film.CID.String(), []string{deal.String()}
		s.contents[cid] = newFile(v.files["film"])
		if !slices.ContainsFunc(s.places[cid], func(known []string) bool { return slices.Equal(known, place) }) {
			s.places[cid] = append(s.places[cid], place)
		}
	}
}

func oneOf[T any](s *story, all ...T) T { return all[s.random.IntN(len(all))] }

// pick favours the names that exist, and what is kept.
func (s *story) pick() *action {
	labels := []string{"a", "b", "c"}
	label, other, yes := oneOf(s, labels...), oneOf(s, labels...), oneOf(s, true, false)
	roll := s.random.IntN(14)
	if roll < 5 || len(s.versions) == 0 {
		return s.putAction(oneOf(s, s.things...), oneOf(s, "", label, label), yes)
	}
	v := oneOf(s, s.versions...)
	wished := slices.Sorted(maps.Keys(s.possible[0]))
	what := oneOf(s, slices.Concat(wished, wished, []string{label, v.String()})...)
	if isLabel(what) {
		other = what
	}
	switch {
	case roll < 8:
		return s.nameSetAction(label, v, yes && roll == 7)
	case roll < 9:
		return nameMvAction(other, label)
	case roll < 10:
		return nameRmAction(other, yes)
	case roll < 12:
		return s.setRenewalAction(what, yes)
	default:
		return cancelAction(what)
	}
}

// keep returns the models in which a key has a CID pinned.
func (s *story) keep(w wishes, key, cid string, renews bool) (after []wishes) {
	if had := w[key]; had.cid == cid && len(had.needs) > 0 {
		return []wishes{w.with(key, wish{cid, had.needs, renews})}
	}
	for _, needs := range s.places[cid] {
		after = append(after, w.with(key, wish{cid, needs, renews}))
	}
	return after
}

func (s *story) putAction(what *thing, label string, renew bool) *action {
	v := &version{}
	return &action{
		text: fmt.Sprintf("put thing %d, name %q, renew %t", slices.Index(s.things, what), label, renew),
		do:   put(what, options{Name: label, Renew: renew}, v), version: v,
		effect: func(w wishes) ([]wishes, bool) {
			key := label
			if key == "" {
				key = v.String()
			}
			return s.keep(w, key, v.String(), renew || w[key].renews), true
		},
	}
}

func (s *story) nameSetAction(label string, v *version, inside bool) *action {
	target, cid := v.String(), v.String()
	for _, path := range []string{"film", "lone"} {
		if data := v.files[path]; inside && data != nil {
			target, cid = target+"/"+path, cidOf(s.t, data).String()
			if path == "lone" {
				s.contents[cid], s.places[cid] = newFile(data), [][]string{{cid}}
			}
		}
	}
	return &action{
		text: fmt.Sprint("name set ", label, " ", target), do: nameSet(label, target),
		effect: func(w wishes) ([]wishes, bool) {
			must, _ := w.keeps(v.String())
			_, renews := w.keeps(v.String(), cid)
			return s.keep(w, label, cid, renews || w[label].renews), must
		},
	}
}

func nameMvAction(from, to string) *action {
	return &action{
		text: fmt.Sprint("name mv ", from, " ", to), do: nameMv(from, to),
		effect: func(w wishes) ([]wishes, bool) {
			if w[from].cid == "" || w[to].cid != "" {
				return nil, false
			}
			return []wishes{w.with(to, w[from]).with(from, wish{})}, true
		},
	}
}

func nameRmAction(label string, keep bool) *action {
	return &action{
		text: fmt.Sprintf("name rm %s, keep %t", label, keep), do: nameRm(label, keep),
		effect: func(w wishes) ([]wishes, bool) {
			had := w[label]
			if had.cid == "" {
				return nil, false
			}
			if unnamed := w[had.cid]; keep && len(had.needs) > 0 {
				needs := slices.Concat(had.needs, unnamed.needs)
				w = w.with(had.cid, wish{had.cid, needs, had.renews || unnamed.renews})
			}
			return []wishes{w.with(label, wish{})}, true
		},
	}
}

func (s *story) setRenewalAction(what string, renew bool) *action {
	var epochs uint64
	if renew {
		epochs = 50
	}
	return &action{
		text: fmt.Sprint("set-renewal ", what, " ", epochs), do: setRenewal(what, epochs),
		effect: func(w wishes) ([]wishes, bool) {
			had, cid := w[what], what
			if isLabel(what) {
				cid = had.cid
			}
			if !renew {
				had.renews = false
				return []wishes{w.with(what, had)}, len(had.needs) > 0
			}
			must, _ := w.keeps(cid)
			return s.keep(w, what, cid, true), must
		},
	}
}

func cancelAction(what string) *action {
	return &action{
		text: "cancel-deal " + what, do: cancelDeal(what), cancels: true,
		effect: func(w wishes) ([]wishes, bool) {
			var left wish
			if isLabel(what) {
				left.cid = w[what].cid
			}
			return []wishes{w.with(what, left)}, len(w[what].needs) > 0
		},
	}
}
