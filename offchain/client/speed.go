package client

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/human"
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

// checkSpeed returns ErrTooSlow if the link cannot send a new deal's shards in the longest time that the
// chain would wait for them. A link that cannot be measured passes.
func (c *Client) checkSpeed(ctx context.Context, params types.Params, size uint64, price Quote) error {
	limit := span(float64(params.ActivationBlocks+price.Epochs*params.EpochBlocks), params.BlockTime)
	bytes := float64(price.MDUs) * float64(price.Slots) * transfer.UploadSize
	needed := bytes / limit.Seconds()
	if needed < anyLink {
		return nil
	}
	response, err := c.node.Nilstore().Providers(ctx, &types.QueryProvidersRequest{Pagination: &query.PageRequest{Limit: types.MaxPageSize}})
	if err != nil {
		return err
	}
	providers := slices.DeleteFunc(response.Providers, func(p types.Provider) bool { return p.Status != types.ProviderActive || p.Absent })
	rand.Shuffle(len(providers), func(i, j int) { providers[i], providers[j] = providers[j], providers[i] })
	rate, measured := c.measure(ctx, providers[:min(len(providers), price.Slots)], needed)
	if !measured || rate >= needed {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%w: at about %s/s, sending %s to %d providers takes %s, and the chain waits at most %s for a deal of this term; nothing was paid",
		ErrTooSlow, human.FormatSize(uint64(rate)), human.FormatSize(size), price.Slots, human.FormatDuration(span(bytes/rate, time.Second)), human.FormatDuration(limit))
}

// measure probes all the providers at once, as an upload would load them, and stops once the rate is enough.
// It counts as measured only if as many answered as a file needs.
func (c *Client) measure(ctx context.Context, providers []types.Provider, enough float64) (rate float64, measured bool) {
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
				if c.transfer.Probe(ctx, p.Endpoint, body[:size]) != nil {
					return
				}
				if first {
					answered.Add(1)
				}
				mu.Lock()
				sent += size
				if rate = max(rate, float64(sent)/max(time.Since(began), burstTime).Seconds()); rate >= enough {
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
