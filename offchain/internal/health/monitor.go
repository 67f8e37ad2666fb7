// Package health finds out whether a worker could do its job, without waiting for the job to fail. A Monitor repeats
// checks in the background, so that /healthz answers at once, and asking it costs the node nothing.
package health

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
)

const (
	// Often suits a check that costs one query at most.
	Often = 5 * time.Second
	// Seldom suits a check of what changes slowly, or only by an operator's hand.
	Seldom = 30 * time.Second

	// checkLimit bounds one run of a check.
	checkLimit = 10 * time.Second
	// A check that fails is repeated after firstRetry, and then less and less often, but at least Often.
	firstRetry = 250 * time.Millisecond

	unchecked = "it has not finished its first checks"
)

type problemError string

func (p problemError) Error() string { return string(p) }

// Problem returns an error in words that anyone may read. Whatever is wrapped around it goes only to the log.
func Problem(format string, args ...any) error { return problemError(fmt.Sprintf(format, args...)) }

// Check is one thing that a worker needs.
type Check struct {
	// Subject reads on from "it cannot check".
	Subject string
	// Interval is the pause after a run that has passed.
	Interval time.Duration
	// Run returns a Problem, or any other error if it cannot tell. Both count against the worker.
	Run func(context.Context) error
}

// Monitor has the latest outcome of each check. It is safe for concurrent use.
type Monitor struct {
	log    *slog.Logger
	checks []Check

	mu sync.Mutex
	// problems has one for each check, which is empty if that has passed.
	problems []string
}

// NewMonitor returns a monitor that has a problem until each check has run.
func NewMonitor(log *slog.Logger, checks ...Check) *Monitor {
	return &Monitor{log: log, checks: checks, problems: slices.Repeat([]string{unchecked}, len(checks))}
}

// Run repeats the checks until ctx ends. One that hangs holds up no other.
func (m *Monitor) Run(ctx context.Context) {
	var loops sync.WaitGroup
	for i := range m.checks {
		loops.Go(func() { m.repeat(ctx, i) })
	}
	loops.Wait()
}

func (m *Monitor) repeat(ctx context.Context, i int) {
	check, backOff := m.checks[i], retry.BackOff{First: firstRetry, Longest: Often}
	for {
		limited, cancel := context.WithTimeout(ctx, checkLimit)
		err := check.Run(limited)
		cancel()
		if ctx.Err() != nil {
			return
		}
		news := m.record(i, check.explain(err))
		if news && err != nil {
			m.log.Warn("the worker cannot do its job", "checked", check.Subject, "err", err)
		}
		pause := check.Interval
		if err == nil {
			backOff.Reset()
		} else {
			pause = backOff.Next()
		}
		retry.Pause(ctx, pause)
	}
}

// explain keeps to itself an error's own text, which may name local paths and addresses.
func (c Check) explain(err error) string {
	problem, public := errors.AsType[problemError](err)
	switch {
	case err == nil:
		return ""
	case public:
		return string(problem)
	case errors.Is(err, chain.ErrUnreachable), errors.Is(err, context.DeadlineExceeded):
		return "its node does not answer"
	default:
		return "it cannot check " + c.Subject + "; its log says why"
	}
}

func (m *Monitor) record(i int, problem string) (news bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	news = m.problems[i] != problem
	m.problems[i] = problem
	return news
}

// Err names each problem once: first the worker's own, which may be nil, and then those of the checks.
func (m *Monitor) Err(own ...error) error {
	var all []string
	add := func(problem string) {
		if problem != "" && !strings.Contains(strings.Join(all, "; "), problem) {
			all = append(all, problem)
		}
	}
	for _, err := range own {
		if err != nil {
			add(err.Error())
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, problem := range m.problems {
		add(problem)
	}
	if len(all) == 0 {
		return nil
	}
	return errors.New(strings.Join(all, "; "))
}
