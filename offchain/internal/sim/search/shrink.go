package search

import (
	"context"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

// Player plays a plan, as Simulator.Play does.
type Player func(context.Context, plan.Plan) (Run, error)

// Shrink returns the smallest run that it finds, before ctx ends, in which the same check fails. It takes out whole
// kinds of events, then parties, and then ever smaller groups of events.
func Shrink(ctx context.Context, play Player, failed Run) Run {
	s := &shrinker{ctx: ctx, play: play, best: failed}
	s.trim()
	for before := -1; before != len(s.best.Plan.Events) && ctx.Err() == nil; {
		before = len(s.best.Plan.Events)
		s.dropKinds()
		s.dropParties()
		s.dropGroups()
	}
	return s.best
}

type shrinker struct {
	ctx  context.Context
	play Player
	best Run
}

// try keeps a change if the failure stays.
func (s *shrinker) try(change func(*plan.Plan)) bool {
	p := s.best.Plan
	p.Events = slices.Clone(p.Events)
	change(&p)
	run, err := s.play(s.ctx, p)
	if err != nil || run.Failure == nil || run.Failure.Check != s.best.Failure.Check {
		return false
	}
	s.best = run
	s.trim()
	return true
}

// trim drops the events after the failure, which cannot have mattered.
func (s *shrinker) trim() {
	p, at := &s.best.Plan, s.best.Failure.At
	p.Events = slices.DeleteFunc(slices.Clone(p.Events), func(e plan.Event) bool { return e.At > at })
}

func (s *shrinker) dropKinds() {
	var kinds []plan.Kind
	for _, e := range s.best.Plan.Events {
		if !slices.Contains(kinds, e.Kind) {
			kinds = append(kinds, e.Kind)
		}
	}
	for _, kind := range kinds {
		s.try(func(p *plan.Plan) {
			p.Events = slices.DeleteFunc(p.Events, func(e plan.Event) bool { return e.Kind == kind })
		})
	}
}

func (s *shrinker) dropParties() {
	if s.best.Plan.Cast.AltDA {
		s.try(func(p *plan.Plan) { p.Cast.AltDA = false })
	}
	if s.best.Plan.Cast.S3 {
		s.try(func(p *plan.Plan) { p.Cast.S3 = false })
	}
}

func (s *shrinker) dropGroups() {
	for size := (len(s.best.Plan.Events) + 1) / 2; size > 0 && s.ctx.Err() == nil; size /= 2 {
		for end := len(s.best.Plan.Events); end > 0; end = min(end-size, len(s.best.Plan.Events)) {
			s.try(func(p *plan.Plan) { p.Events = slices.Delete(p.Events, max(end-size, 0), end) })
		}
	}
}
