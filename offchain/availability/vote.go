package availability

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// maxVotesInFlight is two, so that a piece that arrives just after a vote need not wait a block more.
const maxVotesInFlight = 2

// voter keeps a job for each open candidate, and sends the attestations and claims that those call for.
type voter struct {
	*reporter
	signer signer
	woken  chan struct{}

	mu   sync.Mutex
	jobs map[uint64]*job
}

// job is what the worker has done about an open candidate. A restart loses nothing that matters.
type job struct {
	seen time.Time
	// held says that its piece is verified and synced; arriving counts pushes under way.
	held     atomic.Bool
	arriving atomic.Int32
	// lacks says that it has long tried in vain to get its piece.
	lacks atomic.Bool
	// attesting and claiming are set while that vote is under way, and after its success.
	attesting, claiming atomic.Bool
	distributed         atomic.Bool
	fetch, rescue       attempts
}

func (v *voter) job(id uint64) *job {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.jobs[id] == nil {
		v.jobs[id] = &job{seen: time.Now()}
	}
	return v.jobs[id]
}

func (v *voter) forgetClosed(duties *types.QueryDutiesResponse) {
	open := make(map[uint64]bool, len(duties.Open))
	for _, c := range duties.Open {
		open[c.Id] = true
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	maps.DeleteFunc(v.jobs, func(id uint64, _ *job) bool { return id <= duties.LastCandidate && !open[id] })
}

func (v *voter) wake() {
	select {
	case v.woken <- struct{}{}:
	default:
	}
}

// run sends all attestations and claims that are ready, each time in one transaction.
func (v *voter) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.woken:
		}
		attest, claim := v.takeVotes()
		var msgs []sdk.Msg
		validator := v.signer.Address()
		if len(attest.marks) > 0 {
			msgs = append(msgs, &types.MsgAttest{Validator: validator, First: attest.first, Bitfield: attest.bits})
		}
		if len(claim.marks) > 0 {
			msgs = append(msgs, &types.MsgClaim{Validator: validator, First: claim.first, Bitfield: claim.bits})
		}
		if len(msgs) == 0 {
			continue
		}
		_, err := v.signer.Send(ctx, msgs...)
		if v.note(topicVotes, err) != nil && ctx.Err() == nil {
			v.log.Error("cannot attest or claim", "err", err)
			retry.Pause(ctx, retryPause)
			for _, mark := range slices.Concat(attest.marks, claim.marks) {
				mark.Store(false)
			}
			continue
		}
		v.events.WithLabelValues("attested").Add(float64(len(attest.marks)))
		v.events.WithLabelValues("claimed").Add(float64(len(claim.marks)))
	}
}

// ballot is a bitfield in the making.
type ballot struct {
	first uint64
	bits  types.Bitfield
	// marks are the jobs' notes that they are in it.
	marks []*atomic.Bool
}

// add takes ids in ascending order. One that is out of range waits for the next ballot.
func (b *ballot) add(id uint64, mark *atomic.Bool) {
	if len(b.marks) == 0 {
		b.first = id
	}
	if id-b.first < 8*types.MaxBitfieldBytes && !mark.Swap(true) {
		b.bits, b.marks = b.bits.With(int(id-b.first)), append(b.marks, mark)
	}
}

func (v *voter) takeVotes() (attest, claim ballot) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(v.jobs)) {
		if j := v.jobs[id]; j.held.Load() {
			attest.add(id, &j.attesting)
		} else if j.lacks.Load() {
			claim.add(id, &j.claiming)
		}
	}
	return attest, claim
}
