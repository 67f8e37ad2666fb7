package provider

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type topic int

const (
	topicChain topic = iota
	topicStanding
	topicProof
	topicFees
	topicDemand
	topicRefusals
	topics
)

// troubles holds what has gone wrong in the provider's work, in words that anyone may read.
type troubles struct {
	mu       sync.Mutex
	problems [topics]string
}

func newTroubles() *troubles {
	return &troubles{problems: [topics]string{topicChain: "it has not heard from its node yet"}}
}

// reporter returns set for one topic.
func (h *troubles) reporter(t topic) func(problem string) bool {
	return func(problem string) bool { return h.set(t, problem) }
}

// set records a problem, or none, and reports whether that is news.
func (h *troubles) set(t topic, problem string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	news := h.problems[t] != problem
	h.problems[t] = problem
	return news
}

// err names the recorded problems and those of the disks.
func (h *troubles) err(ofDisks []string) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	problems := slices.DeleteFunc(slices.Clone(h.problems[:]), func(problem string) bool { return problem == "" })
	problems = append(problems, ofDisks...)
	if len(problems) == 0 {
		return nil
	}
	return errors.New(strings.Join(problems, "; "))
}

// mostOverbooking is how many times the room on its disks a provider may offer, since disks can be added as it fills.
const mostOverbooking = 2

const notRegistered = "it is not registered; run `nilchaind provider init`"

// registrationCheck checks what the provider will need for its next slot. It comes after the routes and the disks.
func (p *provider) registrationCheck(config Config, view *chainview.View) health.Check {
	endpoint := health.NewEndpoint(p.ServeMux, config.AllowPrivate)
	registration := func(ctx context.Context) error {
		record, err := view.ReadRecord(ctx)
		if chain.IsNotFound(err) {
			return health.Problem(notRegistered)
		}
		if err != nil {
			return err
		}
		if record.Status == types.ProviderLeft {
			return health.Problem("it has left; run `nilchaind provider init` to register again")
		}
		if err := checkRoom(record, p.store.Room()); err != nil || config.SkipEndpointCheck {
			return err
		}
		return endpoint.Reach(ctx, record.Endpoint)
	}
	return health.Check{Subject: "its registration", Interval: health.Seldom, Run: registration}
}

// checkRoom compares what a provider has promised with the bytes that its disks could hold.
func checkRoom(record *types.Provider, room uint64) error {
	switch {
	case record.Used > room:
		return health.Problem("its disks cannot hold the %s of slots that it has been given; add a disk",
			human.FormatSize(record.Used))
	case record.Capacity/mostOverbooking > room:
		return health.Problem("it offers %s, over twice what its disks can hold; add a disk, or lower its capacity",
			human.FormatSize(record.Capacity))
	}
	return nil
}
