package gateway

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/internal/worker/refusal"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// keptBytes is the largest packed file that stays in memory.
	keptBytes = 256 << 10
	// sniffBytes is as much of a file as is looked at for its type and encoding.
	sniffBytes = 64 << 10
	// maxItemAge is how long a file may be reported after its deal has ended.
	maxItemAge = 5 * time.Minute
	// maxLoads bounds the manifests and packed files being read, which take much memory. Searches among
	// providers have a queue of their own, in the client.
	maxLoads = 8

	// What an item takes: a fixed part, up to 4,096 roots and 64 headers of its deal, and any manifest.
	itemBytes, rootBytes, keptRoots, keptHeaders, manifestFactor = 32 << 10, 64, 4096, 64, 6
)

// item is a file that has been found and can be read.
type item struct {
	*client.Copy
	key         itemKey
	sniffed     sniffed
	mayBeFolder bool
	// manifest is set if it was opened as a folder.
	manifest *folder.Manifest
	found    time.Time
}

type itemKey struct {
	name     piece.Name
	asFolder bool
}

func (it *item) weight() int64 {
	holder, _ := it.Holder()
	mdus := int64(mdu.Count(holder.Size))
	ofDeal := min(mdus, keptRoots)*rootBytes + min(mdus, keptHeaders)*mdu.HeaderSize
	weight := itemBytes + ofDeal + min(it.Size(), keptBytes)
	if it.manifest != nil {
		weight += manifestFactor * it.Size()
	}
	return weight
}

// library finds files, each once for all who ask, and remembers those used last.
type library struct {
	client   *client.Client
	refusals *refusal.List
	limit    int64
	loads    *semaphore.Weighted

	mu      sync.Mutex
	items   *simplelru.LRU[itemKey, *item]
	weight  int64
	loading map[itemKey]*load
}

// load is a search under way. Its other fields are set when done is closed.
type load struct {
	done chan struct{}
	item *item
	err  error
	// abandoned is set if the request that ran it went away.
	abandoned bool
}

func newLibrary(c *client.Client, refusals *refusal.List, limit int64) *library {
	l := &library{
		client: c, refusals: refusals, limit: limit, loads: semaphore.NewWeighted(maxLoads),
		loading: map[itemKey]*load{},
	}
	evicted := func(_ itemKey, it *item) { l.weight -= it.weight() }
	l.items, _ = simplelru.NewLRU(int(limit/itemBytes)+1, evicted) // fails only for a size below 1
	return l
}

// file finds a file wherever it is stored.
func (l *library) file(ctx context.Context, ref client.Ref) (*item, error) {
	return l.get(ctx, itemKey{name: ref.CID}, func(it *item) error {
		return l.client.FindRef(ctx, ref, func(found *client.Copy) error { return it.open(ctx, found) })
	})
}

// folder finds a manifest.
func (l *library) folder(ctx context.Context, ref client.Ref) (*item, error) {
	return l.get(ctx, itemKey{ref.CID, true}, func(it *item) error {
		return l.client.FindRef(ctx, ref, func(found *client.Copy) error {
			return l.inTurn(ctx, func() (err error) {
				if largest := l.limit / 8; found.Size() > largest {
					return httpapi.Refuse(http.StatusUnprocessableEntity,
						"this is no folder, or its manifest is over the gateway's limit of %s", worker.Size(largest))
				}
				it.Copy = found
				if it.manifest, err = found.Manifest(ctx); err == nil && it.manifest == nil {
					return httpapi.Refuse(http.StatusNotFound,
						"this is a file, not a folder; it is at /piece/%s", found.CID())
				}
				return err
			})
		})
	})
}

// entry opens a folder's file where the manifest says that it is, or else wherever it is.
func (l *library) entry(ctx context.Context, dir *item, e folder.Entry) (*item, error) {
	it, err := l.get(ctx, itemKey{name: e.CID.Name()}, func(it *item) error {
		return l.inTurn(ctx, func() error {
			found, err := l.client.OpenEntry(ctx, dir.manifest, dir.Copy, e)
			if err != nil {
				return err
			}
			return it.open(ctx, found)
		})
	})
	if err != nil && ctx.Err() == nil && !errors.Is(err, errBusy) {
		if elsewhere, err := l.file(ctx, client.Ref{CID: e.CID.Name()}); err == nil {
			return elsewhere, nil
		}
	}
	return it, err
}

// open reads the start of a copy, which shows that it can be read.
func (it *item) open(ctx context.Context, found *client.Copy) error {
	head := make([]byte, min(found.Size(), sniffBytes))
	if n, err := found.ReadAt(ctx, head, 0); n < len(head) {
		return err
	}
	it.Copy, it.sniffed, it.mayBeFolder = found, sniff(head), folder.MayBeManifest(head, found.CID().Size)
	return nil
}

func (l *library) inTurn(ctx context.Context, work func() error) error {
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if l.loads.Acquire(waiting, 1) != nil {
		return errBusy
	}
	defer l.loads.Release(1)
	return work()
}

func (l *library) get(ctx context.Context, key itemKey, fill func(*item) error) (*item, error) {
	if l.refusals.Refuses(key.name.Root()) {
		return nil, httpapi.RefuseContent(key.name)
	}
	for {
		known, pending, own := l.claim(key)
		switch {
		case known != nil:
			return known, nil
		case own:
			pending.item = &item{key: key, found: time.Now()}
			pending.err = fill(pending.item)
			pending.abandoned = ctx.Err() != nil
			l.finish(key, pending)
			return pending.item, pending.err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-pending.done:
			if !pending.abandoned {
				return pending.item, pending.err
			}
		}
	}
}

// claim returns a fresh item, or else its load and whether the caller is to run that.
func (l *library) claim(key itemKey) (known *item, pending *load, own bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if it, ok := l.items.Get(key); ok && time.Since(it.found) < maxItemAge {
		return it, nil, false
	}
	l.items.Remove(key)
	own = l.loading[key] == nil
	if own {
		l.loading[key] = &load{done: make(chan struct{})}
	}
	return nil, l.loading[key], own
}

func (l *library) finish(key itemKey, done *load) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.loading, key)
	close(done.done)
	if done.err != nil {
		return
	}
	l.items.Add(key, done.item)
	for l.weight += done.item.weight(); l.weight > l.limit; {
		l.items.RemoveOldest()
	}
}

// forget has the next request look again for a file that could not be read.
func (l *library) forget(it *item) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if current, _ := l.items.Peek(it.key); current == it {
		l.items.Remove(it.key)
	}
}
