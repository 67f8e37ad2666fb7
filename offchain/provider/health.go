package provider

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"time"
)

// fullDiskMemory is how long a refused write counts against the provider's health.
const fullDiskMemory = time.Minute

type topic int

const (
	topicChain topic = iota
	topicStanding
	topicProof
	topicFees
	topicDemand
	topics
)

// troubles holds what has gone wrong in the provider's work, in words that anyone may read.
type troubles struct {
	mu       sync.Mutex
	problems [topics]string
	lastFull time.Time
}

// set records a problem, or none, and reports whether that is news.
func (h *troubles) set(t topic, problem string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	news := h.problems[t] != problem
	h.problems[t] = problem
	return news
}

// diskFilled records a refused write, and reports whether that is news.
func (h *troubles) diskFilled() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	news := time.Since(h.lastFull) > fullDiskMemory
	if news {
		h.lastFull = time.Now()
	}
	return news
}

func (h *troubles) diskIsFull() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Since(h.lastFull) <= fullDiskMemory
}

// err names the recorded problems and those of the disks.
func (h *troubles) err(ofDisks []string) error {
	full := h.diskIsFull()
	h.mu.Lock()
	defer h.mu.Unlock()
	problems := slices.DeleteFunc(slices.Clone(h.problems[:]), func(problem string) bool { return problem == "" })
	if problems = append(problems, ofDisks...); full {
		problems = append(problems, "its disk is full")
	}
	if len(problems) == 0 {
		return nil
	}
	return errors.New(strings.Join(problems, "; "))
}
