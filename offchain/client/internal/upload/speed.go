package upload

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// anyLink is a rate, in bytes a second, that is taken for granted.
	anyLink = 16 << 10
	// Probes start at firstProbe bytes and double, for at most probeTime.
	firstProbe = 16 << 10
	probeTime  = 10 * time.Second
	// burstTime is the least that a rate is averaged over: a slow link may pass its first bytes at once.
	burstTime = time.Second / 2
)

// ErrTooSlow reports an upload that the link could not finish in time.
var ErrTooSlow = errors.New("the upload cannot finish")

// CheckSpeed returns ErrTooSlow if the link cannot send a new deal's shards in the longest time that the
// chain would wait for them. A link that cannot be measured passes.
func CheckSpeed(ctx context.Context, env Env, job Job) error {
	params, size, slots := job.Params, job.CID.Size, max(int(job.Order.Slots), mdu.Slots)
	limit := chainview.Span(float64(params.ActivationBlocks+job.Order.Epochs*params.EpochBlocks), params.BlockTime)
	bytes := float64(mdu.Count(size)) * float64(slots) * transfer.UploadSize
	needed := bytes / limit.Seconds()
	if needed < anyLink {
		return nil
	}
	providers, err := env.Chain.SomeProviders(ctx)
	if err != nil {
		return err
	}
	isAway := func(p types.Provider) bool { return p.Status != types.ProviderActive || p.Absent }
	providers = slices.DeleteFunc(providers, isAway)
	rand.Shuffle(len(providers), func(i, j int) { providers[i], providers[j] = providers[j], providers[i] })
	rate, measured := measure(ctx, env.Providers, providers[:min(len(providers), slots)], needed)
	if !measured || rate >= needed {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%w: at about %s/s, sending %s to %d providers takes %s, "+
		"and the chain waits at most %s for a deal of this term; nothing was paid",
		ErrTooSlow, human.FormatSize(uint64(rate)), human.FormatSize(size), slots,
		human.FormatDuration(chainview.Span(bytes/rate, time.Second)), human.FormatDuration(limit))
}

// measure probes all the providers at once, as an upload would load them, and stops once the rate is enough.
// It reports whether as many answered as a file needs.
func measure(ctx context.Context, link Providers, providers []types.Provider, enough float64) (rate float64, _ bool) {
	ctx, cancel := context.WithTimeout(ctx, probeTime)
	defer cancel()
	var (
		probes   sync.WaitGroup
		mu       sync.Mutex
		sent     int
		answered atomic.Int64
	)
	body, began := make([]byte, transfer.MaxProbeSize), time.Now()
	_, _ = rand.NewChaCha8([32]byte{}).Read(body) // A link may compress zeros.
	for _, p := range providers {
		probes.Go(func() {
			// Probes stop growing once they are slow, as one that is cut off counts for nothing.
			for size, first := firstProbe, true; ; first = false {
				asked := time.Now()
				if link.Probe(ctx, p.Endpoint, body[:size]) != nil {
					return
				}
				if first {
					answered.Add(1)
				}
				mu.Lock()
				sent += size
				rate = max(rate, float64(sent)/max(time.Since(began), burstTime).Seconds())
				if rate >= enough {
					cancel()
				}
				mu.Unlock()
				if time.Since(asked) < probeTime/10 {
					size = min(2*size, len(body))
				}
			}
		})
	}
	probes.Wait()
	return rate, answered.Load() >= mdu.DataSlots
}
