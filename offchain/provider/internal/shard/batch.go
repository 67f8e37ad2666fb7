package shard

import (
	"context"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// batcher ends the checks of shards, one batch at a time. The shards that come while a batch runs
// make up the next and share its MSM, so none waits for company.
type batcher struct {
	committer kzg.Committer
	// A batch holds running, and one of the cores.
	running, cores *semaphore.Weighted

	mu sync.Mutex
	// waiting has a place for the verdict of each claim that is in no batch yet.
	waiting map[*mdu.ShardClaim]chan<- error
}

func newBatcher(committer kzg.Committer, cores *semaphore.Weighted) *batcher {
	return &batcher{
		committer: committer, running: semaphore.NewWeighted(1), cores: cores,
		waiting: map[*mdu.ShardClaim]chan<- error{},
	}
}

// check returns the claim's verdict. Whoever gets the turn first works for all who wait.
func (b *batcher) check(ctx context.Context, claim *mdu.ShardClaim) error {
	verdict := make(chan error, 1)
	b.locked(func() { b.waiting[claim] = verdict })
	defer b.locked(func() { delete(b.waiting, claim) })
	if err := b.running.Acquire(ctx, 1); err != nil {
		return err
	}
	defer b.running.Release(1)
	if len(verdict) > 0 {
		return <-verdict
	}
	if err := b.cores.Acquire(ctx, 1); err != nil {
		return err
	}
	defer b.cores.Release(1)

	var batch map[*mdu.ShardClaim]chan<- error
	b.locked(func() { batch, b.waiting = b.waiting, map[*mdu.ShardClaim]chan<- error{} })
	claims := slices.Collect(maps.Keys(batch))
	for i, err := range mdu.CheckShards(b.committer, claims) {
		batch[claims[i]] <- err
	}
	return <-verdict
}

func (b *batcher) locked(do func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	do()
}
