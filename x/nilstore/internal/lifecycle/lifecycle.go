// Package lifecycle holds the life of a deal, a slot and a provider. docs/design/lifecycle.md draws all three.
//
// A record stores flags, from which its state is derived. Each event is a function that changes those flags, and
// no other package writes them. An event that the record's table does not list for its state is refused, and
// changes nothing. The package reads no store and moves no coins: its callers decide when an event happens, and do
// what follows from it.
package lifecycle

import (
	"slices"

	errorsmod "cosmossdk.io/errors"
)

// unchanged, as the target of a rule, stands for the state in which the event finds the record.
const unchanged = ""

// rule lets an event take a record from some states to another.
type rule[S, E ~string] struct {
	event E
	from  []S
	to    S
}

func from[S ~string](states ...S) []S { return states }

// machine is the life of one kind of record.
type machine[R any, S, E ~string] struct {
	kind    string
	state   func(*R) S
	refusal *errorsmod.Error
	rules   []rule[S, E]
}

// fire makes a change if the rules allow it. The change is tried on a shallow copy, so it must not write through a
// slice or a pointer.
func (m *machine[R, S, E]) fire(record *R, event E, change func(*R)) error {
	next := *record
	change(&next)
	before, after := m.state(record), m.state(&next)
	for _, r := range m.rules {
		arrives := r.to == after || r.to == unchanged && before == after
		if r.event == event && slices.Contains(r.from, before) && arrives {
			*record = next
			return nil
		}
	}
	return m.refusal.Wrapf("%q is not allowed for a %s that is %s", event, m.kind, before)
}
