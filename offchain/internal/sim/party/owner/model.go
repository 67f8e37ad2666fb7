package owner

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// change is an attempt at a command, as the model sees it. It takes effect all at once, or not at all.
type change struct {
	// effect returns the wishes that can follow if it does so now. There are none if it cannot.
	effect func(wishes) []wishes
	// raced is set if another was unsettled at the same time, and misled if a node was answering from an old state.
	// The client trusts its node, so a misled command may take its work for done.
	raced, misled bool
	// silent is when the last of what it sent has reached a node, if it was cut short.
	silent time.Time
}

// ending is how an attempt ended.
type ending int

const (
	succeeded ending = iota
	// refused is a failure that no fault has caused, so the attempt has had no effect.
	refused
	// cutShort is any other, after which a transaction may still be on its way.
	cutShort
)

// progress is a set of the unsettled changes, by their places in that list: those that have taken effect.
type progress uint

// model keeps every state of the owner's wishes that fits both its commands and all that the chain has shown.
type model struct {
	stage         *stage.Stage
	name, address string
	view          view
	unsettled     []*change
	// states is indexed by progress, and possible has them all in one list.
	states   [][]wishes
	possible []wishes
	// atRest is set while no command is under way or waits to be run again. Only then must nothing renew in excess.
	atRest bool
}

func newModel(s *stage.Stage, name, address string, l *library) *model {
	return &model{
		stage: s, name: name, address: address, states: [][]wishes{{{}}}, possible: []wishes{{}},
		view: view{stage: s, library: l, deals: map[string]*types.Deal{}, ended: map[string]*types.Deal{}},
	}
}

// begin takes a change, which may be nil.
func (m *model) begin(c *change) {
	if c == nil {
		return
	}
	for _, other := range m.unsettled {
		other.raced, c.raced = true, true
	}
	m.unsettled, m.atRest = append(m.unsettled, c), false
	m.states = append(m.states, make([][]wishes, len(m.states))...)
	m.advance()
}

// end takes the end of a change, which may be nil. On a link that is not calm, a message can take long.
func (m *model) end(c *change, how ending, calm bool) {
	if c == nil {
		return
	}
	m.advance()
	switch {
	case how != cutShort:
		m.settle(c, how == succeeded, how == refused || c.misled)
	case calm:
		c.silent = time.Now().Add(m.stage.Params.BlockTime / 2)
	default:
		c.silent = time.Now().Add(stage.Grace / 4)
	}
}

// settle forgets a change. It keeps the states in which that has taken effect, those in which it has not, or both.
func (m *model) settle(c *change, with, without bool) {
	i := slices.Index(m.unsettled, c)
	bit := progress(1) << i
	states := make([][]wishes, len(m.states)/2)
	for done := range progress(len(m.states)) {
		if done&bit != 0 && with || done&bit == 0 && without {
			rest := done&(bit-1) | done>>(i+1)<<i
			states[rest] = distinct(append(states[rest], m.states[done]...))
		}
	}
	var misfits []string
	for _, w := range m.possible {
		for _, next := range c.effect(w) {
			_, misfit := m.view.fit(next)
			misfits = append(misfits, misfit)
		}
	}
	m.unsettled = slices.Delete(m.unsettled, i, i+1)
	if with {
		m.accept(states, "a command has succeeded without its effect", misfits)
	} else {
		m.accept(states, "a command has taken effect, though it was refused", nil)
	}
}

// followBlock reports whether the block has changed the owner's names, or the status or the renewal of a deal.
func (m *model) followBlock(unfinished bool) (changed bool) {
	changed = m.view.follow(m.address)
	if len(m.unsettled) > 0 || changed {
		changed = m.view.readNames(m.address) || changed
	}
	m.advance()
	clear(m.view.ended)
	for _, c := range slices.Clone(m.unsettled) {
		if !c.silent.IsZero() && time.Now().After(c.silent) && m.stage.Chain.Waiting() == 0 {
			m.settle(c, true, true)
		}
	}
	wasAtRest := m.atRest
	m.atRest = len(m.unsettled) == 0 && !unfinished
	if m.atRest && (changed || !wasAtRest) {
		var misfits []string
		fitting := slices.DeleteFunc(slices.Clone(m.possible), func(w wishes) bool {
			misfits = append(misfits, m.view.excess(w))
			return misfits[len(misfits)-1] != ""
		})
		m.accept([][]wishes{fitting}, "it pays for too much", misfits)
	}
	return changed
}

// advance lets the unsettled changes take effect, in any order, and keeps the states that fit the chain.
func (m *model) advance() {
	for _, c := range m.unsettled {
		c.misled = c.misled || m.stage.Lagging > 0
	}
	var misfits []string
	states, fitting := slices.Clone(m.states), make([][]wishes, len(m.states))
	for done := range progress(len(states)) {
		for _, w := range distinct(slices.Clone(states[done])) {
			for i, c := range m.unsettled {
				if next := done | 1<<i; next != done {
					states[next] = slices.Concat(states[next], c.effect(w))
				}
			}
			if fitted, misfit := m.view.fit(w); misfit == "" {
				fitting[done] = append(fitting[done], fitted)
			} else {
				misfits = append(misfits, misfit)
			}
		}
	}
	m.accept(fitting, "no order of its commands explains the chain", misfits)
}

// accept fails the run if no state is left. The model then keeps its last ones, for the rest of the tick.
func (m *model) accept(states [][]wishes, problem string, misfits []string) {
	if possible := slices.Concat(states...); len(possible) > 0 {
		m.states, m.possible = states, possible
		return
	}
	states[0], m.states = m.possible, states
	reasons := map[string]bool{}
	for _, misfit := range misfits {
		reasons[m.view.library.abridge(misfit)] = true
	}
	delete(reasons, "")
	m.stage.Fail(AsAsked, "%s: %s: %s", m.name, problem, strings.Join(slices.Sorted(maps.Keys(reasons)), "; or "))
}

// always reports whether something holds in every possible state.
func (m *model) always(holds func(wishes) bool) bool {
	return !slices.ContainsFunc(m.possible, func(w wishes) bool { return !holds(w) })
}
