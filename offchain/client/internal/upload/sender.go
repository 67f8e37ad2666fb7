package upload

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// A sender that fails tries again after minPause, doubling up to maxPause.
const (
	minPause = 100 * time.Millisecond
	maxPause = 2 * time.Second
)

const (
	// maxTogether parity shards are sent at once, so that their provider can check them with one MSM.
	maxTogether = 4
	// That is only on a link that takes less than quickSend over the last of them, and so has room to spare.
	quickSend = time.Second
)

// sender gives one provider the shards of one slot.
type sender struct {
	slot     mdu.Slot
	provider string
	cancel   context.CancelFunc

	// The upload's lock guards the rest, which only the sender's own goroutine writes.
	endpoint string
	// sent MDUs, counting from the first, have reached the provider.
	sent uint64
	// asked is when the request under way began, and zero if there is none.
	asked time.Time
	// accepted is when the provider last took shards, and took how long those were in coming.
	accepted time.Time
	took     time.Duration
	// err is the last failure, and failing when they began. A success clears both.
	err     error
	failing time.Time
}

// isPrivate reports whether the provider is at an address that may not be dialled, which waiting will not change.
func (s *sender) isPrivate() bool { return errors.Is(s.err, transfer.ErrPrivateAddress) }

// startSender is called with the lock held.
func (u *Upload) startSender(slot mdu.Slot, provider string) *sender {
	ctx, cancel := context.WithCancel(u.ctx)
	s := &sender{slot: slot, provider: provider, cancel: cancel}
	u.workers.Go(func() {
		backOff := retry.BackOff{First: minPause, Longest: maxPause}
		for ctx.Err() == nil {
			err := u.send(ctx, s)
			u.encoder.Expect(slot, encode.Nowhere)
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
func (u *Upload) send(ctx context.Context, s *sender) error {
	if err := u.await(ctx, func() bool { return u.committed > 0 }); err != nil {
		return err
	}
	provider, err := u.env.Chain.Provider(ctx, s.provider)
	if err != nil {
		return err
	}
	u.update(func() { s.endpoint, s.asked = provider.Endpoint, time.Now() })
	held, err := u.env.Providers.Held(ctx, provider.Endpoint, uint64(u.id), s.slot, u.mdus)
	// A provider that has yet to hear of the deal holds nothing.
	code := transfer.CodeOf(err)
	if err != nil && code != transfer.CodeNotFound && code != transfer.CodeNotAssigned {
		return err
	}
	u.update(func() { s.asked = time.Time{} })
	for index := uint64(0); index < u.mdus; {
		count := uint64(1)
		if !held.Has(index) {
			if count, err = u.sendNext(ctx, s, index, held); err != nil {
				return err
			}
		}
		index += count
		u.update(func() { s.sent, u.furthest = max(s.sent, index), max(u.furthest, index) })
	}
	u.update(func() { s.err = nil })
	return nil
}

// sendNext gives the provider the shard at index and perhaps some after it, and returns their number.
func (u *Upload) sendNext(ctx context.Context, s *sender, index uint64, held transfer.Held) (count uint64, _ error) {
	u.encoder.Expect(s.slot, index)
	var height int64
	isCommitted := func() bool {
		height, count = u.height, s.together(index, u.committed, held)
		return index < u.committed
	}
	if err := u.await(ctx, isCommitted); err != nil {
		return 0, err
	}
	headers := make([]*mdu.Header, count)
	for i := range count {
		var err error
		if headers[i], err = u.encoder.Header(ctx, index+i); err != nil {
			return 0, u.failEncoding(ctx, err)
		}
	}
	u.update(func() { s.asked = time.Now() })
	offered, err := u.delegation.offered(ctx, s, index)
	if offered {
		err = u.env.Providers.PutHeader(ctx, s.endpoint, u.shardID(index, s.slot), height, headers[0])
		// The provider has lost the shard, or had its commitments wrong.
		if code := transfer.CodeOf(err); code == transfer.CodeNotFound || code == transfer.CodeMismatch {
			offered, err = false, nil
		}
	}
	if !offered && err == nil {
		err = u.sendShards(ctx, s, index, height, headers)
	}
	if err != nil {
		return 0, err
	}
	u.update(func() {
		// A provider that forgets what it took is not making progress.
		if index+count > s.sent {
			s.accepted, s.err = time.Now(), nil
		}
		s.asked, s.took = time.Time{}, time.Since(s.asked)
	})
	return count, nil
}

// together returns how many shards to send at once, from index on. The caller holds the lock.
func (s *sender) together(index, committed uint64, held transfer.Held) uint64 {
	count, quick := uint64(1), s.err == nil && s.took > 0 && s.took < quickSend
	for quick && !s.slot.IsData() && count < maxTogether && index+count < committed && !held.Has(index+count) {
		count++
	}
	return count
}

// sendShards sends a shard for each header at once, from the first on.
func (u *Upload) sendShards(ctx context.Context, s *sender, first uint64, height int64, headers []*mdu.Header) error {
	u.update(func() { s.asked = time.Time{} })
	var shards []*encode.Shard
	for i := range uint64(len(headers)) {
		shard, err := u.encoder.Open(ctx, first+i, s.slot)
		if err != nil {
			return u.failEncoding(ctx, err)
		}
		defer shard.Close()
		shards = append(shards, shard)
	}
	u.update(func() { s.asked, u.streams = time.Now(), u.streams+1 })
	defer u.update(func() { u.streams-- })
	var sending errgroup.Group
	for i, header := range headers {
		id := u.shardID(first+uint64(i), s.slot)
		sending.Go(func() error { return u.env.Providers.PutShard(ctx, s.endpoint, id, height, header, shards[i]) })
	}
	return sending.Wait()
}

// failEncoding ends the upload, unless it was only the caller that had been told to stop.
func (u *Upload) failEncoding(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		u.fail(err)
	}
	return err
}
