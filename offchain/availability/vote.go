package availability

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// maxVotesInFlight is two, so that a piece that arrives just after a vote need not wait a block more.
const maxVotesInFlight = 2

func (w *service) voteNow() {
	select {
	case w.voteSoon <- struct{}{}:
	default:
	}
}

// vote sends all attestations and claims that are ready, each time in one transaction.
func (w *service) vote(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.voteSoon:
		}
		attest, claim := w.takeVotes()
		var msgs []sdk.Msg
		if len(attest.marks) > 0 {
			msgs = append(msgs, &types.MsgAttest{Validator: w.signer.Address(), First: attest.first, Bitfield: attest.bits})
		}
		if len(claim.marks) > 0 {
			msgs = append(msgs, &types.MsgClaim{Validator: w.signer.Address(), First: claim.first, Bitfield: claim.bits})
		}
		if len(msgs) == 0 {
			continue
		}
		if _, err := w.signer.Send(ctx, msgs...); w.note(topicVotes, err) != nil && ctx.Err() == nil {
			w.log.Error("cannot attest or claim", "err", err)
			retry.Pause(ctx, retryPause)
			for _, mark := range slices.Concat(attest.marks, claim.marks) {
				mark.Store(false)
			}
			continue
		}
		w.events.WithLabelValues("attested").Add(float64(len(attest.marks)))
		w.events.WithLabelValues("claimed").Add(float64(len(claim.marks)))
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

func (w *service) takeVotes() (attest, claim ballot) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(w.jobs)) {
		if j := w.jobs[id]; j.held.Load() {
			attest.add(id, &j.attesting)
		} else if j.lacks.Load() {
			claim.add(id, &j.claiming)
		}
	}
	return attest, claim
}
