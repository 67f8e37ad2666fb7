package availability

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// maxUnchecked bounds the candidates that a fisherman or a mirror has in hand.
const maxUnchecked = 2 * types.MaxOpenCandidates

// check is a candidate that has yet to be checked.
type check struct {
	attempts
	submitter string
}

// watcher has a fisherman or a mirror check every live candidate, from the oldest on chain at its start.
type watcher struct {
	*holder
	mirror bool
	// checks take turns by submitter.
	checks *throttle.Turns
	// unchecked, and the id of the last candidate listed, belong to the loop over blocks.
	unchecked map[uint64]*check
	listed    uint64
}

func (w *watcher) watch(ctx context.Context, duties *types.QueryDutiesResponse) error {
	if w.listed < duties.LastCandidate && len(w.unchecked) < maxUnchecked {
		records, next, err := w.node.candidates(ctx, binary.BigEndian.AppendUint64(nil, w.listed+1))
		if err != nil {
			return err
		}
		for _, c := range records {
			w.listed = c.Id
			if c.Live() {
				w.unchecked[c.Id] = &check{submitter: c.Terms.Submitter}
			}
		}
		if len(next) == 0 {
			w.listed = max(w.listed, duties.LastCandidate)
		}
	}
	for id, a := range w.unchecked {
		if a.done.Load() {
			delete(w.unchecked, id)
		} else if a.due(duties.Height) {
			w.tasks.spawnInTurn(ctx, task{"check a candidate", id}, w.checks, a.submitter, func() error {
				return a.record(duties.Height, w.check(ctx, id))
			})
		}
	}
	return nil
}

// check succeeds once there is nothing more to do about a candidate.
func (w *watcher) check(ctx context.Context, id uint64) error {
	c, err := w.candidate(ctx, id)
	if chain.IsNotFound(err) {
		return nil
	} else if err != nil || !c.Live() {
		return err
	}
	// The hold comes first, so that a payload left from an earlier candidate stays once it is seen.
	if w.mirror {
		if err := w.store.keep(c.root, c.Height, nil, nil); err != nil {
			return w.note(topicDisk, err)
		}
	}
	// A stored payload was encoded to its root when it came.
	if has, err := w.store.Has(payloadKey(c.root)); has || err != nil {
		return err
	}
	encoding, err := w.anyEncoding(ctx, c, w.peers.fetch)
	if _, proven := errors.AsType[*stripe.FraudError](err); proven {
		return nil
	} else if err != nil {
		return err
	}
	w.events.WithLabelValues("checked").Inc()
	if !w.mirror {
		return nil
	}
	return w.note(topicDisk, w.store.keep(c.root, c.Height, payloadKey(c.root), encoding.Payload()))
}
