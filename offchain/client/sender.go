package client

import (
	"context"
	"errors"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// A sender that fails tries again after minPause, doubling up to maxPause.
const (
	minPause = 100 * time.Millisecond
	maxPause = 2 * time.Second
)

// sender gives one provider the shards of one slot.
type sender struct {
	slot     mdu.Slot
	provider string
	cancel   context.CancelFunc

	// The upload's lock guards the rest.
	endpoint string
	// sent MDUs, counting from the first, have reached the provider.
	sent uint64
	// asked is when the request under way began, and zero if there is none.
	asked time.Time
	// accepted is when the provider last took a shard, and took how long that was in coming.
	accepted time.Time
	took     time.Duration
	// err is the last failure, and failing when they began. A success clears both.
	err     error
	failing time.Time
}

// startSender is called with the lock held.
func (u *upload) startSender(slot mdu.Slot, provider string) *sender {
	ctx, cancel := context.WithCancel(u.ctx)
	s := &sender{slot: slot, provider: provider, cancel: cancel}
	u.workers.Go(func() {
		shard := new(mdu.Shard)
		backOff := retry.BackOff{First: minPause, Longest: maxPause}
		for ctx.Err() == nil {
			err := u.send(ctx, s, shard)
			u.encoder.expect(slot, nowhere)
			if err == nil {
				return
			}
			u.update(func() {
				// The node's faults are not the provider's.
				if errors.Is(err, chain.ErrUnreachable) {
					return
				}
				if s.err == nil {
					s.failing = time.Now()
					backOff.Reset()
				}
				s.err, s.asked = err, time.Time{}
			})
			retry.Pause(ctx, backOff.Next())
		}
	})
	return s
}

// send uploads every shard that the provider lacks, and stops at the first failure.
func (u *upload) send(ctx context.Context, s *sender, shard *mdu.Shard) error {
	if err := u.await(ctx, func() bool { return u.committed > 0 }); err != nil {
		return err
	}
	provider, err := u.provider(ctx, s.provider)
	if err != nil {
		return err
	}
	u.update(func() { s.endpoint, s.asked = provider.Endpoint, time.Now() })
	held, err := u.transfer.Held(ctx, provider.Endpoint, uint64(u.id), s.slot, u.mdus)
	// A provider that has yet to hear of the deal holds nothing.
	if code := transfer.CodeOf(err); err != nil && code != transfer.CodeNotFound && code != transfer.CodeNotAssigned {
		return err
	}
	u.update(func() { s.asked = time.Time{} })
	for index := range u.mdus {
		if !held.Has(index) {
			if err := u.sendShard(ctx, s, provider.Endpoint, index, shard); err != nil {
				return err
			}
		}
		u.update(func() { s.sent, u.furthest = max(s.sent, index+1), max(u.furthest, index+1) })
	}
	u.update(func() { s.err = nil })
	return nil
}

func (u *upload) sendShard(ctx context.Context, s *sender, endpoint string, index uint64, shard *mdu.Shard) error {
	u.encoder.expect(s.slot, index)
	var height int64
	if err := u.await(ctx, func() bool {
		height = u.height
		return index < u.committed
	}); err != nil {
		return err
	}
	header, err := u.encoder.header(ctx, index)
	if err != nil {
		return u.failEncoding(ctx, err)
	}
	start, id := time.Now(), transfer.ShardID{Deal: uint64(u.id), MDU: index, Slot: s.slot}
	u.update(func() { s.asked = start })
	offered, err := u.delegation.offered(ctx, s, index)
	if offered {
		err = u.transfer.PutHeader(ctx, endpoint, id, height, header)
		// The provider has lost the shard, or had its commitments wrong.
		if code := transfer.CodeOf(err); code == transfer.CodeNotFound || code == transfer.CodeMismatch {
			offered, err = false, nil
		}
	}
	if !offered && err == nil {
		u.update(func() { s.asked = time.Time{} })
		if err := u.encoder.shard(ctx, index, s.slot, shard); err != nil {
			return u.failEncoding(ctx, err)
		}
		u.encoder.expect(s.slot, index+1)
		start = time.Now()
		u.update(func() { s.asked, u.streams = start, u.streams+1 })
		err = u.transfer.PutShard(ctx, endpoint, id, height, header, shard)
		u.update(func() { u.streams-- })
	}
	if err != nil {
		return err
	}
	u.update(func() {
		// A provider that forgets what it took is not making progress.
		if index >= s.sent {
			s.accepted, s.err = time.Now(), nil
		}
		s.asked, s.took = time.Time{}, time.Since(start)
	})
	return nil
}

// failEncoding ends the upload, unless it was only the caller that had been told to stop.
func (u *upload) failEncoding(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		u.fail(err)
	}
	return err
}
