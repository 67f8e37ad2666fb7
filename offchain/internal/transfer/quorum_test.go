package transfer

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/retry"
)

// scripted is a quorum of three, each of whose parts is a letter: g is good and takes 300 ms, f fails
// after 600 ms, w is wrong and h hangs. It notes when each was asked for, and why each was blamed.
func scripted(script string, asked *[]string, blamed map[int]error) Quorum[byte] {
	began := time.Now()
	q := Quorum[byte]{
		Need: 3, Hedging: Hedging{Patience: time.Second, Widen: func(int, int) int { return 1 }},
		Source: func(part int) Source {
			*asked = append(*asked, fmt.Sprint(time.Since(began).Milliseconds()))
			return Source{Endpoint: script[part : part+1]}
		},
		Ask: func(ctx context.Context, _ int, from Source) (byte, error) {
			kind := from.Endpoint
			takes := map[string]time.Duration{"g": 300 * time.Millisecond, "f": 600 * time.Millisecond, "h": forever}
			if !retry.Pause(ctx, takes[kind]) || kind == "f" {
				return 0, ErrStalled
			}
			return kind[0], nil
		},
		Take:  func(_ int, kind byte) error { return map[byte]error{'w': ErrWrongData}[kind] },
		Blame: func(part int, _ Source, err error) { blamed[part] = err },
	}
	for part := range script {
		q.Order = append(q.Order, part)
	}
	return q
}

func TestQuorum(t *testing.T) {
	wantFirst := func(q *Quorum[byte]) { q.Wanted, q.Direct = []int{0}, true }
	for name, c := range map[string]struct {
		script string
		edit   func(*Quorum[byte])
		// asked has the millisecond of each request.
		asked  string
		held   int
		blamed map[int]error
		err    error
	}{
		"healthy": {script: "ggggg", asked: "[0 0 0]", held: 3},
		"failures are replaced": {
			script: "fwggg", asked: "[0 0 0 0 600]", held: 3, blamed: map[int]error{0: ErrStalled, 1: ErrWrongData},
		},
		"a wait starts at the last answer": {
			script: "hgggg", asked: "[0 0 0 1300]", held: 3, blamed: map[int]error{0: ErrSlow},
		},
		"a steady wait does not": {
			script: "hgggg", asked: "[0 0 0 1000]", held: 3, blamed: map[int]error{0: ErrSlow},
			edit: func(q *Quorum[byte]) { q.Steady = true },
		},
		"a thrifty pace excuses the overtaken": {
			script: "hgggg", asked: "[0 0 0 1300]", held: 3, edit: func(q *Quorum[byte]) { q.Pace = Thrifty },
		},
		"weights": {
			script: "ggggg", asked: "[0 0]", held: 4,
			edit: func(q *Quorum[byte]) { q.Weight = func(int) int { return 2 } },
		},
		"two at once": {script: "ggggg", asked: "[0 0 300]", held: 3, edit: func(q *Quorum[byte]) { q.AtOnce = 2 }},
		"spares":      {script: "hgggg", asked: "[0 0 0 0]", held: 3, edit: func(q *Quorum[byte]) { q.Spare = 1 }},
		"wanted":      {script: "ggggg", asked: "[0]", held: 1, edit: wantFirst},
		"wanted fails": {
			script: "fgggg", asked: "[0 600 600 600]", held: 3, blamed: map[int]error{0: ErrStalled}, edit: wantFirst,
		},
		"wanted hangs": {
			script: "hgggg", asked: "[0 1000 1000 1000]", held: 3, blamed: map[int]error{0: ErrSlow}, edit: wantFirst,
		},
		"too few": {
			script: "wfg", asked: "[0 0 0]", held: 1, blamed: map[int]error{0: ErrWrongData, 1: ErrStalled},
			err: ErrTooFew,
		},
		"giving up blames nobody": {script: "hhhh", asked: "[0 0 0 1000]", err: context.DeadlineExceeded},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var asked []string
				blamed := map[int]error{}
				q := scripted(c.script, &asked, blamed)
				if c.edit != nil {
					c.edit(&q)
				}
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				held, err := q.Gather(ctx)
				require.ErrorIs(t, err, c.err)
				require.Equal(t, c.held, held)
				require.Equal(t, c.asked, fmt.Sprint(asked))
				require.Equal(t, fmt.Sprint(c.blamed), fmt.Sprint(blamed))
			})
		})
	}
}

func TestHealth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, refused := Health[string]{Memory: time.Hour}, errors.New("refused")
		// shunnedAfter blames a peer for each error at once, and waits until it is no longer shunned.
		shunnedAfter := func(errs ...error) time.Duration {
			began := time.Now()
			for _, err := range errs {
				h.Blame("a", Fault{Err: err}, retry.BackOff{First: time.Second, Longest: time.Minute})
			}
			require.False(t, h.Shunned("b"))
			for h.Shunned("a") {
				time.Sleep(time.Second)
			}
			return time.Since(began)
		}
		require.Equal(t, time.Second, shunnedAfter(refused, refused), "failures that come together count once")
		require.Equal(t, 2*time.Second, shunnedAfter(refused))
		require.Equal(t, time.Minute, shunnedAfter(refused, ErrWrongData))
		require.Equal(t, time.Minute, shunnedAfter(refused))
		require.Equal(t, []Fault{{Err: ErrWrongData}}, h.Faults())
		time.Sleep(h.Memory + 1)
		require.Equal(t, time.Second, shunnedAfter(refused))
		h.Forget("a")
		require.Equal(t, time.Second, shunnedAfter(refused))
	})
}
