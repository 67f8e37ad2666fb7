package owner

import (
	"errors"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// usualBound is the time for a command that moves little data. It covers two of the client's waits for a silent
// provider, and the blocks of its transactions.
const usualBound = 90 * time.Second

// promise says that an attempt succeeds within a bound, unless it has had an excuse at some time.
type promise struct {
	check plan.Check
	// excused returns the excuse that the attempt has now, if any.
	excused func() string
	// bound may grow while the attempt runs.
	bound time.Duration
	// allowed is an error that is a right answer, or nil.
	allowed func(error) bool
	excuse  string
}

// review is called as the attempt begins, after each block, and as it ends.
func (p *promise) review(a *attempt) {
	if p.excuse == "" {
		p.excuse = p.excused()
	}
	s, took := a.owner.stage, time.Since(a.began)
	if p.excuse == "" && !s.Within(p.check, took.Seconds(), p.bound.Seconds()) {
		s.Fail(p.check, "%s has not ended after %s, with no excuse", a, took.Round(time.Second))
	}
}

func (p *promise) allows(err error) bool { return p.allowed != nil && p.allowed(err) }

// promiseChange is for a command that is not to fail where it makes sense, which sound says. It may have to read the
// data that a key stands for, and another command may take that away.
func (a *attempt) promiseChange(sound func(wishes) bool, reads string) {
	o := a.owner
	senseless := !o.model.always(sound)
	var deals []types.DealID
	for _, place := range o.placesOf(reads) {
		deals = append(deals, o.liveDeals(place)...)
	}
	a.promise = &promise{check: Obeys, bound: usualBound, excused: func() string {
		switch {
		case senseless:
			return "it may make no sense"
		case a.change != nil && (a.change.raced || len(o.model.unsettled) > 1):
			return "it has a rival"
		case o.stage.Calm(o.machine) < time.Since(a.began):
			return "a fault"
		case o.stage.Crowded(a.began):
			return "blocks are full"
		default:
			return o.unserved(deals, a.began)
		}
	}}
}

// placesOf returns those of what a key stands for.
func (o *Owner) placesOf(key string) [][]string {
	if v := o.library.versions[o.model.possible[0].cidOf(key)]; v != nil {
		return v.places
	}
	return nil
}

// liveDeals returns those that the owner has for some CIDs.
func (o *Owner) liveDeals(cids []string) (ids []types.DealID) {
	for _, cid := range cids {
		if d := o.model.view.deals[cid]; d != nil {
			ids = append(ids, d.Id)
		}
	}
	return ids
}

// unserved says why one of some deals cannot be relied on since a time, if that is so.
func (o *Owner) unserved(deals []types.DealID, since time.Time) string {
	for _, id := range deals {
		switch d := o.stage.State.Deals[id]; {
		case d == nil || !d.Status.Readable():
			return "a deal is not active"
		case o.stage.Custody.Serving(d, time.Since(since)) < mdu.DataSlots:
			return "too few providers serve a deal"
		}
	}
	return ""
}

// whole reports whether a key keeps all of its data.
func (o *Owner) whole(w wishes, key string) bool {
	if len(w[key].needs) == 0 {
		return false
	}
	return slices.ContainsFunc(o.library.versions[w[key].cid].places, func(place []string) bool {
		needs := o.model.view.needsOf(place, 0, types.DealStatus.Readable)
		return needs != nil && len(w[key].needing(needs).needs) == len(w[key].needs)
	})
}

// putPromise holds for a put whose machine is calm or only slow, while blocks have room, the chain has a provider
// for each slot, and all but one of those can be ready ones.
type putPromise struct {
	*upload
	// reused has the deals that were there before it, and seen all of its plans' that have been live.
	reused, seen []types.DealID
	// slowest is the longest that its link has taken over a shard, and latency the same for a packet.
	slowest, latency time.Duration
}

func (a *attempt) promisePut(u *upload) *putPromise {
	p := &putPromise{upload: u}
	a.promise = &promise{check: Stores, bound: usualBound, excused: p.excused, allowed: func(err error) bool {
		// A put pays no more to widen a deal that has long to run than it would for a new one.
		return a.change.raced && errors.Is(err, types.ErrNameChanged) ||
			u.slots > mdu.Slots && len(p.seen) > 0 && errors.Is(err, types.ErrPriceTooHigh)
	}}
	return p
}

// planned takes the deals of a plan, before any is paid for.
func (p *putPromise) planned() {
	p.reused = append(p.reused, p.owner.liveDeals(p.place)...)
	p.promise.review(p.attempt)
}

func (p *putPromise) excused() string {
	o, s, took := p.owner, p.owner.stage, time.Since(p.began)
	mdus := mdu.Count(uint64(p.thing.size())) + uint64(len(p.thing.files))
	slots := max(p.slots, mdu.Slots)
	p.allowTime(mdus)
	p.seen = slices.Compact(slices.Sorted(slices.Values(append(p.seen, o.liveDeals(p.place)...))))
	switch {
	case s.Weather.Calm() < took || o.untroubled() < took+stage.Grace:
		return "a fault"
	case s.Crowded(p.began):
		return "blocks are full"
	case s.Open(mdus) < slots || s.Ready(took, mdus) < slots-1:
		return "too few providers are ready"
	case took >= time.Duration(p.epochs-1)*s.Epoch():
		return "the upload has used up the term"
	case slices.ContainsFunc(p.seen, p.takenAway):
		return "a deal has been cancelled or is stalled"
	default:
		return o.unserved(p.reused, p.began)
	}
}

func (p *putPromise) takenAway(id types.DealID) bool {
	d := p.owner.stage.State.Deals[id]
	// A rival's deal may have a shorter term.
	return d == nil || d.Stalled() || p.change.raced && !d.Status.Live()
}

// allowTime adds to the usual bound, for each MDU, twice the time to commit it here and four times that to send a
// shard. For the calls to the node it adds the time of 20 shards and of 200 packets.
func (p *putPromise) allowTime(mdus uint64) {
	link := p.owner.machine.Host.Link()
	if link.BytesPerSecond > 0 {
		p.slowest = max(p.slowest, mdu.ShardSize*time.Second/time.Duration(link.BytesPerSecond))
	}
	p.latency = max(p.latency, link.Latency)
	each := 2*mdu.Blobs*p.blobTime + 4*p.slowest
	p.promise.bound = usualBound + time.Duration(mdus)*each + 20*p.slowest + 200*p.latency
}
