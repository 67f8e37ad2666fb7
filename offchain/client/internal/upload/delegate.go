package upload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// maxOffers lets a provider receive one shard while it works on another.
const maxOffers = 2

var (
	errLate     = errors.New("it gave no commitments in time")
	errNoOffers = errors.New("it does not compute commitments")
)

// delegate is the provider of a data slot, as one who is asked for commitments.
type delegate struct {
	slot     mdu.Slot
	provider string
	cancel   context.CancelFunc
	// locate looks the endpoint up, once.
	locate func() (string, error)

	// The upload's lock guards the rest.
	endpoint string
	// next is the first MDU that it may yet be offered. It passes over skip after a miss.
	next, skip uint64
	offers     map[uint64]*offer
	// has the MDUs whose shards it has answered for.
	has transfer.Held
	// err is its last failure. noRecall is set once it has failed to recall.
	err            error
	lied, noRecall bool
}

// offer is a request under way.
type offer struct {
	cancel context.CancelFunc
	// arrived is when the provider had the whole shard, and transit how long that was in coming.
	arrived time.Time
	transit time.Duration
	done    bool
	err     error
}

// miss gives a provider that was late or failed a longer start on a later MDU.
func (g *delegate) miss(index uint64, cause error) {
	if g.lied {
		return
	}
	g.skip = min(2*g.skip+1, transfer.OfferLead)
	g.next, g.err = max(g.next, index+1+g.skip), cause
	if transfer.CodeOf(cause) == transfer.CodeNotFound {
		g.next, g.err = encode.Nowhere, errNoOffers
	}
}

// dismiss stops asking a provider that has answered falsely. What it has given is still checked.
func (g *delegate) dismiss(cause error) {
	g.cancel()
	g.next, g.err, g.lied = encode.Nowhere, fmt.Errorf("it answered falsely: %w", cause), true
}

// startDelegate is called with the lock held.
func (d *delegation) startDelegate(slot mdu.Slot, provider string) *delegate {
	ctx, cancel := context.WithCancel(d.ctx)
	g := &delegate{slot: slot, provider: provider, cancel: cancel, offers: map[uint64]*offer{}}
	g.locate = sync.OnceValues(func() (string, error) {
		found, err := d.env.Chain.Provider(ctx, provider)
		d.update(func() { g.endpoint = found.Endpoint })
		return found.Endpoint, err
	})
	d.workers.Go(func() {
		for d.offerNext(ctx, g) {
			continue
		}
	})
	return g
}

// offerNext begins an offer, and returns once its shard has arrived. It reports false at the end.
func (d *delegation) offerNext(ctx context.Context, g *delegate) bool {
	asking, cancel := context.WithCancel(ctx)
	o, index, ready := &offer{cancel: cancel}, uint64(0), false
	// If ctx ends, ready says all that matters.
	_ = d.await(ctx, func() bool {
		index, ready = d.place(g, o)
		return ready || index >= d.mdus
	})
	if !ready {
		cancel()
		return false
	}
	d.workers.Go(func() {
		defer cancel()
		column, err := d.ask(asking, g, index, o)
		d.update(func() { d.note(g, index, o, column, err) })
	})
	return d.await(ctx, func() bool { return o.done || !o.arrived.IsZero() }) == nil
}

// place finds the provider's next shard, and enters the offer for it if that may begin now. The caller holds the lock.
func (d *delegation) place(g *delegate, o *offer) (index uint64, ready bool) {
	index = max(g.next, d.frontier)
	for index < d.frontier+offerWindow && d.drafts[index%offerWindow].settled.Has(g.slot) {
		index++
	}
	end := min(d.mdus, d.frontier+offerWindow, d.committed+transfer.OfferLead)
	ready = d.hashed && len(g.offers) < maxOffers && index < end
	if ready {
		g.offers[index], g.next = o, index+1
	}
	return index, ready
}

func (d *delegation) ask(ctx context.Context, g *delegate, index uint64, o *offer) (mdu.ShardCommitments, error) {
	var column mdu.ShardCommitments
	endpoint, err := g.locate()
	if err != nil {
		return column, err
	}
	id := d.shardID(index, g.slot)
	if d.joined && index < uint64(len(d.job.Committed))+transfer.OfferLead {
		column, err = d.env.Providers.Commitments(ctx, endpoint, id)
		if transfer.CodeOf(err) != transfer.CodeNotFound {
			return column, err
		}
	}
	var shard *encode.Shard
	origin := &mdu.Origin{Path: d.tree.Path(index)}
	err = d.encoder.Use(ctx, index, func(m *mdu.MDU) (err error) {
		origin.BlobRoots = m.Header.BlobRoots
		shard, err = d.encoder.Open(ctx, index, g.slot)
		return err
	})
	if err != nil {
		return column, d.failEncoding(ctx, err)
	}
	var height int64
	d.update(func() { height, d.streams, d.offering = d.height, d.streams+1, d.offering+1 })
	began := time.Now()
	arrived := sync.OnceFunc(func() {
		shard.Close()
		d.update(func() {
			o.arrived, o.transit = time.Now(), time.Since(began)
			d.streams, d.offering = d.streams-1, d.offering-1
		})
	})
	defer arrived()
	return d.env.Providers.Offer(ctx, endpoint, id, height, origin, shard, arrived)
}

// note takes the outcome of an offer. The caller holds the lock.
func (d *delegation) note(g *delegate, index uint64, o *offer, column mdu.ShardCommitments, err error) {
	o.done, o.err = true, err
	delete(g.offers, index)
	next := d.drafts[index%offerWindow]
	wanted := next.index == index && !next.settled.Has(g.slot) && d.delegates[g.slot] == g && !g.lied
	if err != nil {
		if wanted {
			g.miss(index, err)
		}
		return
	}
	g.has.Add(index)
	if wanted {
		if !o.arrived.IsZero() {
			took := time.Since(o.arrived)
			d.usual = cmp.Or(d.usual, took)
			d.usual += (took - d.usual) / 16
		}
		d.pace.earn()
		next.header.SetColumn(g.slot, column)
		next.settled, next.from[g.slot], g.skip = next.settled|mdu.Column(g.slot), g, g.skip/2
	}
}

// offered reports whether a sender's provider has a shard already. It waits for an offer that is still on
// its way, but for one that has arrived no longer than sending it again would take. The error is that of an
// offer that stalled.
func (d *delegation) offered(ctx context.Context, s *sender, index uint64) (has bool, err error) {
	if d == nil || !s.slot.IsData() {
		return false, nil
	}
	var (
		g *delegate
		o *offer
	)
	d.update(func() {
		g = d.delegates[s.slot]
		if g != nil && g.provider == s.provider {
			o, has = g.offers[index], g.has.Has(index)
		}
	})
	if o == nil {
		return has, nil
	}
	defer o.cancel()
	if err := d.await(ctx, func() bool { return o.done || !o.arrived.IsZero() }); err != nil {
		return false, err
	}
	waiting, cancel := context.WithDeadline(ctx, o.arrived.Add(o.transit))
	defer cancel()
	if d.await(waiting, func() bool { return o.done }) == nil && errors.Is(o.err, transfer.ErrStalled) {
		return false, o.err
	}
	d.update(func() { has = g.has.Has(index) })
	return has, nil
}

// recall asks the providers for the commitments of an MDU that an earlier upload has committed.
func (d *delegation) recall(index uint64, header *mdu.Header) (columns mdu.Columns, blame func()) {
	ctx, cancel := context.WithTimeout(d.ctx, recallTimeout)
	defer cancel()
	var asking sync.WaitGroup
	said := map[*delegate]mdu.ShardCommitments{}
	d.update(func() {
		for _, g := range d.delegates {
			if g == nil || g.noRecall || g.lied {
				continue
			}
			asking.Go(func() {
				var column mdu.ShardCommitments
				endpoint, err := g.locate()
				if err == nil {
					column, err = d.env.Providers.Commitments(ctx, endpoint, d.shardID(index, g.slot))
				}
				d.update(func() {
					g.noRecall = err != nil && transfer.CodeOf(err) != transfer.CodeNotFound
					if err == nil {
						header.SetColumn(g.slot, column)
						g.has.Add(index)
						columns, said[g] = columns|mdu.Column(g.slot), column
					}
				})
			})
		}
	})
	asking.Wait()
	return columns, func() {
		d.update(func() {
			for g, column := range said {
				if column != header.Column(g.slot) {
					g.dismiss(mdu.ErrWrongCommitment)
				}
			}
		})
	}
}
