package stage

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"log/slog"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

// Trace is the record of a run.
type Trace struct {
	// Now is the current tick.
	Now     plan.Tick
	Outcome plan.Outcome

	digest hash.Hash
	// log, if not nil, gets every note and all that the programs log.
	log io.Writer
}

// NewTrace returns an empty trace.
func NewTrace(log io.Writer) *Trace {
	outcome := plan.Outcome{Counts: map[string]int{}, Strain: map[plan.Check]float64{}}
	return &Trace{Outcome: outcome, digest: sha256.New(), log: log}
}

// Note adds a line for people to read.
func (t *Trace) Note(format string, args ...any) {
	line := fmt.Sprintf("%5d  %s", t.Now, fmt.Sprintf(format, args...))
	t.Outcome.Notes = append(t.Outcome.Notes, line)
	t.Hash([]byte(line))
	if t.log != nil {
		fmt.Fprintln(t.log, line)
	}
}

// Debug writes to the log alone.
func (t *Trace) Debug(format string, args ...any) {
	if t.log != nil {
		fmt.Fprintf(t.log, "%5d  . %s\n", t.Now, fmt.Sprintf(format, args...))
	}
}

// Hash adds to the digest, with the time to the nanosecond.
func (t *Trace) Hash(data []byte) {
	fmt.Fprintf(t.digest, "%d %d %s", time.Now().UnixNano(), len(data), data)
}

// Count adds to one of the Outcome's counts.
func (t *Trace) Count(what string, n int) { t.Outcome.Counts[what] += n }

// Fail ends the run at the next tick. Only the first failure is kept.
func (t *Trace) Fail(check plan.Check, format string, args ...any) {
	if t.Outcome.Failure == nil {
		t.Outcome.Failure = &plan.Failure{Check: check, At: t.Now, Cause: fmt.Sprintf(format, args...)}
		t.Note("FAILED %s: %s", check, t.Outcome.Failure.Cause)
	}
}

// Within notes how much of a bound has been used, for the search to steer by, and reports whether it holds.
func (t *Trace) Within(check plan.Check, used, bound float64) bool {
	t.Outcome.Strain[check] = max(t.Outcome.Strain[check], used/bound)
	return used <= bound
}

// Close completes the Outcome.
func (t *Trace) Close() plan.Outcome {
	t.Outcome.Digest = hex.EncodeToString(t.digest.Sum(nil))
	return t.Outcome
}

// logHandler puts a program's log in the trace. The digest leaves out attributes, as errors can name source files.
type logHandler struct {
	trace *Trace
	name  string
	attrs []slog.Attr
}

func (h logHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

func (h logHandler) Handle(_ context.Context, record slog.Record) error {
	h.trace.Hash([]byte(h.name + record.Message))
	if h.trace.log != nil {
		attrs := h.attrs[:len(h.attrs):len(h.attrs)]
		record.Attrs(func(a slog.Attr) bool { attrs = append(attrs, a); return true })
		h.trace.Debug("%s: %s %v", h.name, record.Message, attrs)
	}
	return nil
}

func (h logHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.attrs = append(h.attrs[:len(h.attrs):len(h.attrs)], attrs...)
	return h
}

func (h logHandler) WithGroup(string) slog.Handler { return h }
