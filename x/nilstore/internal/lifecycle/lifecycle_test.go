package lifecycle

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/math"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// An outcome in the tables below is a state, or one of these.
const (
	refused = "-"
	stays   = "="
)

// row is an event, and its outcome in each state.
type row[R any] struct {
	name     string
	event    func(*R) error
	outcomes string
}

// checkTable lets every event happen to a record in every state. The tables are written apart from the machine's
// rules, and must use each of them.
func checkTable[R any, S, E ~string](t *testing.T, m *machine[R, S, E], states []S, in func(S) R, rows []row[R]) {
	t.Helper()
	for _, r := range m.rules {
		require.Subset(t, states, r.from)
		require.True(t, r.to == unchanged || slices.Contains(states, r.to), r.to)
	}
	for _, row := range rows {
		outcomes := strings.Fields(row.outcomes)
		require.Len(t, outcomes, len(states), row.name)
		for i, state := range states {
			record := in(state)
			require.Equal(t, state, m.state(&record))
			err := row.event(&record)
			if outcomes[i] == refused {
				require.ErrorIs(t, err, m.refusal, "%s when %s", row.name, state)
				require.Equal(t, in(state), record, "%s when %s", row.name, state)
				continue
			}
			require.NoError(t, err, "%s when %s", row.name, state)
			want := strings.Replace(outcomes[i], stays, string(state), 1)
			require.Equal(t, S(want), m.state(&record), "%s when %s", row.name, state)
		}
	}

	// Taking a state out of a rule must make some event fail there.
	all := m.rules
	defer func() { m.rules = all }()
	for i, r := range all {
		for _, state := range r.from {
			allowed := func() (count int) {
				for _, row := range rows {
					if row.event(new(in(state))) == nil {
						count++
					}
				}
				return count
			}
			m.rules = slices.Clone(all)
			before := allowed()
			m.rules[i].from = slices.DeleteFunc(slices.Clone(r.from), func(s S) bool { return s == state })
			require.Less(t, allowed(), before, "no row needs %q from %s to %q", r.event, state, r.to)
		}
	}
}

func TestEveryDealStateWithEveryEvent(t *testing.T) {
	states := []DealState{DealNew, DealPending, DealActive, DealDegraded, DealStalled,
		DealExpired, DealCancelled, DealAbandoned, DealLost, DealVoid}
	in := func(state DealState) types.Deal {
		if state == DealStalled {
			return types.Deal{Status: types.DealDegraded, StalledEpoch: 3}
		}
		return types.Deal{Status: types.DealStatus(types.DealStatus_value["DEAL_STATUS_"+strings.ToUpper(string(state))])}
	}
	end := func(status types.DealStatus) func(*types.Deal) error {
		return func(d *types.Deal) error { return End(d, status) }
	}
	recoverWhole := func(d *types.Deal) error {
		if d.Stalled() {
			d.Status = types.DealActive
		}
		return Recover(d, 5)
	}
	const ended = " - - - - -"
	checkTable(t, &deals, states, in, []row[types.Deal]{
		// new, pending, active, degraded, stalled, and the five ends
		{"open", func(d *types.Deal) error { return Open(d, 12) }, "pending - - - -" + ended},
		{"activate", func(d *types.Deal) error { return Activate(d, 2) }, "- active - - -" + ended},
		{"widen", func(d *types.Deal) error { return Widen(d, 1) }, "- - = = -" + ended},
		{"degrade", Degrade, "- - degraded = =" + ended},
		{"restore", Restore, "- - - active =" + ended},
		{"stall", func(d *types.Deal) error { return Stall(d, 4) }, "- - stalled stalled =" + ended},
		{"recover", func(d *types.Deal) error { return Recover(d, 5) }, "- - - - degraded" + ended},
		{"recover with the status of an active deal", recoverWhole, "- - - - active" + ended},
		{"expire", end(types.DealExpired), "- - expired expired expired" + ended},
		{"cancel", end(types.DealCancelled), "- cancelled cancelled cancelled cancelled" + ended},
		{"void", end(types.DealVoid), "- void void void void" + ended},
		{"abandon", end(types.DealAbandoned), "- abandoned - - -" + ended},
		{"lose", end(types.DealLost), "- - - - lost" + ended},
		{"end with a live status", end(types.DealActive), "- - - - -" + ended},
	})
}

func TestEverySlotStateWithEveryEvent(t *testing.T) {
	states := []SlotState{SlotEmpty, SlotFilling, SlotHeld, SlotSuspect, SlotRefilling, SlotStandby, SlotRetrying}
	in := func(state SlotState) types.Slot {
		slot := map[SlotState]types.Slot{
			SlotFilling:   {Provider: "a"},
			SlotHeld:      {Provider: "a", Attested: true},
			SlotSuspect:   {Provider: "a", Attested: true, Suspect: true},
			SlotRefilling: {Provider: "a", Attested: true, Suspect: true, Successor: "b"},
			SlotStandby:   {Provider: "a", Attested: true, Suspect: true, Standby: "b"},
			SlotRetrying:  {Provider: "a", Attested: true, Suspect: true, Standby: "b", Successor: "c"},
		}[state]
		slot.Bounty = math.ZeroInt()
		return slot
	}
	with := func(event func(*types.Slot, bool) error, value bool) func(*types.Slot) error {
		return func(s *types.Slot) error { return event(s, value) }
	}
	// cleared has an event find a holder that is not suspect, as when it is leaving or has come back.
	cleared := func(event func(*types.Slot) error) func(*types.Slot) error {
		return func(s *types.Slot) error {
			next := *s
			next.Suspect = false
			if err := event(&next); err != nil {
				return err
			}
			*s = next
			return nil
		}
	}
	checkTable(t, &slots, states, in, []row[types.Slot]{
		// empty, filling, held, suspect, refilling, standby, retrying
		{"assign", func(s *types.Slot) error { return Assign(s, "d", false) }, "filling - refilling refilling - retrying -"},
		{"attest", with(Attest, false), "- held - - standby - -"},
		{"refuse", Refuse, "- - = = = = ="},
		{"review as suspect", with(Review, true), "- - suspect = = = ="},
		{"review as good", with(Review, false), "- - = held = = ="},
		{"lapse", NoteLapse, "- - = = = = ="},
		{"late answer", NoteLateAnswer, "- - = = = = ="},
		{"holder's trial", with(NoteHolderTrial, true), "- - = = = = ="},
		{"standby's trial", with(NoteStandbyTrial, false), "- - - - - = ="},
		{"take over", TakeOver, "- - - - - held -"},
		{"drop filler", DropFiller, "- empty - - suspect - standby"},
		{"drop filler of a good holder", cleared(DropFiller), "- empty - - held - standby"},
		{"drop standby", DropStandby, "- - - - - suspect refilling"},
		{"drop standby of a good holder", cleared(DropStandby), "- - - - - held refilling"},
		{"drop holder", DropHolder, "- - empty empty - - -"},
	})
}

func TestEveryProviderStateWithEveryEvent(t *testing.T) {
	states := []ProviderState{ProviderActive, ProviderSuspect, ProviderJailed, ProviderLeaving, ProviderLeft}
	in := func(state ProviderState) types.Provider {
		status := types.ProviderStatus_value["PROVIDER_STATUS_"+strings.ToUpper(string(state))]
		return types.Provider{Status: types.ProviderStatus(status)}
	}
	checkTable(t, &providers, states, in, []row[types.Provider]{
		// active, suspect, jailed, leaving, left
		{"register", Register, "- - - - active"},
		{"pause", Pause, "= = = = -"},
		{"resume", Resume, "= - active - -"},
		{"suspect", func(p *types.Provider) error { return Suspect(p, 3, math.OneInt(), 1) }, "suspect = = = ="},
		{"reinstate", Reinstate, "= active = = ="},
		{"jail", func(p *types.Provider) error { return Jail(p, 9) }, "jailed jailed = = -"},
		{"leave", Leave, "leaving leaving leaving - -"},
		{"finish leaving", FinishLeaving, "left left left left -"},
	})
}

func TestRefusalKeepsItsCodeAndNamesTheState(t *testing.T) {
	err := Activate(&types.Deal{Status: types.DealLost}, 2)
	space, code, log := errorsmod.ABCIInfo(err, false)
	require.Equal(t, types.ModuleName, space)
	require.Equal(t, types.ErrDealStatus.ABCICode(), code)
	require.Contains(t, log, `"activate" is not allowed for a deal that is lost`)
}

func TestRollCall(t *testing.T) {
	var p types.Provider
	require.False(t, MissCall(&p, 9), "nobody has called it")
	Call(&p, 5)
	Call(&p, 6)
	require.False(t, MissCall(&p, 6), "it still has time")
	require.True(t, MissCall(&p, 7), "the second call gave it no more time")
	require.False(t, MissCall(&p, 8), "it is absent already")
	require.True(t, AnswerCall(&p))
	require.Equal(t, types.Provider{}, p)
	require.False(t, AnswerCall(&p))
}

// arrows lists the rules that change a state, as mermaid writes them.
func arrows[R any, S, E ~string](m *machine[R, S, E]) (lines []string) {
	for _, r := range m.rules {
		for _, state := range r.from {
			if r.to != unchanged && r.to != state {
				lines = append(lines, fmt.Sprintf("%s --> %s: %s", state, r.to, r.event))
			}
		}
	}
	return lines
}

func TestDiagramsShowTheRules(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/design/lifecycle.md")
	require.NoError(t, err)
	diagrams := regexp.MustCompile("(?s)```mermaid\nstateDiagram-v2\n(.*?)\n```").FindAllStringSubmatch(string(page), -1)
	want := [][]string{arrows(&deals), arrows(&slots), arrows(&providers)}
	require.Len(t, diagrams, len(want))
	for i, diagram := range diagrams {
		var drawn []string
		for line := range strings.Lines(diagram[1]) {
			drawn = append(drawn, strings.TrimSpace(line))
		}
		require.ElementsMatch(t, want[i], drawn)
	}
}
