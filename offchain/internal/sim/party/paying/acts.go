package paying

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

// Step is one thing that a user or an operator does, and Weight how often at most, beside the others.
type Step struct {
	Weight int
	Do     func(*rand.Rand)
}

// acts is the state of the goroutine that takes the steps.
type acts struct {
	waiting         []uint64
	finishing, done bool
}

// Play starts the user. Each run favours other steps, but the first is always common. It calls look before each
// step, and every other block. At times it does nothing while the worker is busy, so that a worker which is stuck
// stays so for long enough to be caught.
func (w *Worker) Play(r *rand.Rand, look func(), busy func() bool, steps ...Step) {
	var deck []Step
	patience := plan.Pick(r, 0.1, 0.5, 1)
	for i, step := range steps {
		copies := step.Weight * plan.Pick(r, 0, 1, 1, 3)
		if i == 0 {
			copies = max(copies, step.Weight)
		}
		for range copies {
			deck = append(deck, step)
		}
	}
	w.desk.Host.Go(func() {
		for !w.acts.finishing {
			w.Wait(2)
			look()
			if len(w.acts.waiting) > 0 {
				seed := w.acts.waiting[0]
				w.acts.waiting = w.acts.waiting[1:]
				w.burst(plan.Random(seed), deck, look)
				for patient := r.Float64() < patience; patient && !w.acts.finishing && (busy() || w.Untidy()); look() {
					w.Wait(1)
				}
			}
		}
		w.acts.done = true
	})
}

// burst takes a few steps in close succession, so that each can meet what the last has set off.
func (w *Worker) burst(r *rand.Rand, deck []Step, look func()) {
	for left := 1 + r.IntN(4); left > 0 && !w.acts.finishing; left-- {
		plan.Pick(r, deck...).Do(plan.Random(r.Uint64()))
		time.Sleep(time.Duration(r.Int64N(int64(w.Blocks(4)))))
		look()
	}
}

// Act implements stage.Party.
func (w *Worker) Act(seed uint64) {
	const mostWaiting = 4
	if len(w.acts.waiting) < mostWaiting {
		w.acts.waiting = append(w.acts.waiting, seed)
	}
}

// Finish returns when the user has stopped, after which the caller may take its place.
func (w *Worker) Finish() {
	for w.acts.finishing = true; !w.acts.done; {
		w.Wait(1)
	}
}

// Content returns bytes that do not compress, of a size up to one of some.
func Content(r *rand.Rand, sizes ...int) []byte {
	size := plan.Pick(r, sizes...)
	data := make([]byte, size-r.IntN(size/2))
	for i := range data {
		data[i] = byte(r.Uint32())
	}
	return data
}

// Answer is what came of a request.
type Answer struct {
	// Status is 0 if no whole answer came.
	Status int
	Header http.Header
	// Body is then the error.
	Body []byte
	// Asked is when the request was sent.
	Asked time.Time
}

// OK reports success.
func (a Answer) OK() bool { return a.Status/100 == 2 }

func (a Answer) String() string {
	switch {
	case a.OK():
		return "ok"
	case a.Status == 0:
		return "no answer"
	}
	_, message, isXML := bytes.Cut(a.Body, []byte("<Message>"))
	if !isXML {
		message = a.Body
	}
	message, _, _ = bytes.Cut(message, []byte("</Message>"))
	return fmt.Sprintf("%d %.120s", a.Status, bytes.TrimSpace(message))
}

// Request sends one request on a connection of its own, and has no time limit. So once it has returned, the worker
// has done with the request, and nothing can overtake a later one.
func (w *Worker) Request(method, path string, header http.Header, body []byte) Answer {
	a := Answer{Asked: time.Now()}
	err := a.fetch(method, w.Machine.URL()+path, header, body)
	if err != nil {
		a.Status, a.Body = 0, []byte(err.Error())
		w.Wait(1)
	}
	return a
}

func (a *Answer) fetch(method, url string, header http.Header, body []byte) error {
	request, err := http.NewRequest(method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if header != nil {
		request.Header = header
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	a.Status, a.Header = response.StatusCode, response.Header
	a.Body, err = io.ReadAll(response.Body)
	return err
}
