package upload

import (
	"maps"
	"math/bits"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// rehearsal runs an upload's decisions on a clock of its own, with providers that take a fixed time for each shard.
type rehearsal struct {
	*delegation
	// dealAt is when the providers become known.
	now, dealAt time.Duration
	answer      [mdu.DataSlots]time.Duration
	// due has when each offer will be answered.
	due map[*offer]time.Duration
}

func newRehearsal(mdus uint64, blob, dealAt time.Duration) *rehearsal {
	u := &Upload{env: Env{BlobTime: func() time.Duration { return blob }}, mdus: mdus, encoder: new(encode.Encoder)}
	return &rehearsal{delegation: newDelegation(u), dealAt: dealAt, due: map[*offer]time.Duration{}}
}

// pass lets the providers work for a while.
func (r *rehearsal) pass(while time.Duration) {
	for end := r.now + while; r.now < end; {
		if r.now = min(r.now+2*time.Millisecond, end); r.now < r.dealAt {
			continue
		}
		for slot := range mdu.Slot(mdu.DataSlots) {
			if r.delegates[slot] == nil {
				r.delegates[slot], r.dealRead = &delegate{slot: slot, offers: map[uint64]*offer{}}, true
			}
			g, free := r.delegates[slot], r.now
			for _, index := range slices.Sorted(maps.Keys(g.offers)) {
				if o := g.offers[index]; r.due[o] <= r.now {
					r.note(g, index, o, mdu.ShardCommitments{}, nil)
				} else {
					free = r.due[o]
				}
			}
			o := new(offer)
			if _, ready := r.place(g, o); ready {
				r.due[o] = free + r.answer[slot]
			}
		}
	}
}

// run returns how long the client has spent on commitments.
func (r *rehearsal) run() (committing time.Duration) {
	for r.hashed, r.usual = true, slices.Min(r.answer[:]); r.frontier < r.mdus; r.advance() {
		for next := r.drafts[r.frontier%offerWindow]; next.settled != mdu.AllColumns; {
			began := r.now
			for end := began + r.patience(); r.now < end && !r.decided(next); {
				r.pass(min(2*time.Millisecond, end-r.now))
			}
			_, own := r.takeOver(next, r.now-began)
			took := time.Duration(bits.OnesCount8(uint8(own))*mdu.Rows) * r.pace.blob
			r.pass(took)
			committing += took
		}
	}
	return committing
}

func TestWaitingCostsNoMoreThanCommittingHere(t *testing.T) {
	const dealAt, quick = 300 * time.Millisecond, 10 * time.Millisecond
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	for _, mdus := range []uint64{3, 50} {
		for _, blob := range []time.Duration{2 * time.Millisecond, 14 * time.Millisecond} {
			whole := mdu.Blobs * blob
			local := time.Duration(mdus) * whole
			for _, answer := range []time.Duration{quick, whole / 2, 2 * whole, 10 * whole, time.Hour} {
				for _, slow := range []int{1, 4, 5, mdu.DataSlots} {
					r := newRehearsal(mdus, blob, dealAt)
					for slot := range r.answer {
						if r.answer[slot] = quick; slot < slow {
							r.answer[slot] = answer
						}
					}
					committing := r.run()
					const what = "%d MDUs; %d providers take %s, and a blob %s"
					require.LessOrEqual(t, r.now, local+local/64, what, mdus, slow, answer, blob)
					if answer == quick {
						require.LessOrEqual(t, committing, dealAt+3*mdu.Rows*blob, what, mdus, slow, answer, blob)
					} else if mdus > offerWindow && (slow < mdu.DataSlots || answer <= 2*whole) {
						require.Less(t, r.now, local, what, mdus, slow, answer, blob)
					}
				}
			}
		}
	}
}

func TestASlowLinkIsNoReasonToCommitHere(t *testing.T) {
	r := newRehearsal(10, time.Millisecond, 0)
	r.hashed, r.streams, r.offering = true, mdu.DataSlots, mdu.DataSlots
	r.pass(time.Millisecond)
	_, own := r.takeOver(r.drafts[0], time.Hour)
	require.Zero(t, own)

	r.offering = 0
	_, own = r.takeOver(r.drafts[0], time.Hour)
	require.NotZero(t, own, "the link is no excuse for providers that have their shards")
}
