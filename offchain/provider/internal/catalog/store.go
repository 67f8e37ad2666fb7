package catalog

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The store has four kinds of key. Numbers are big-endian.
const (
	storeVersion = 2
	// ownerKey has the version and the chain's id.
	ownerKey = "owner"
	// contentsKey has the contents, as JSON.
	contentsKey = "contents"
	// dealPrefix and a deal's id have the number of its claims. Claims of other deals count for nothing.
	dealPrefix = "d"
	// pagePrefix, a run's id and the last claim of one of its pages have that page.
	pagePrefix = "r"

	chunkSize = 4 << 20
	cacheSize = 2 << 20
)

// store keeps claims in sorted runs. Listing a deal writes one new run and touches no other, so it
// costs the same however much is listed. Runs are merged later, to keep them few.
type store struct {
	*pack.Store
	damaged atomic.Bool
	lastRun atomic.Uint64

	// mu is held to change the contents, and shared to read runs.
	mu       sync.RWMutex
	contents contents
	merging  map[runID]bool
}

type contents struct {
	Runs []run `json:"runs"`
	// Forgotten counts the claims in them whose deals have been forgotten.
	Forgotten uint64 `json:"forgotten"`
}

// openStore starts afresh if the store is of another version or chain, or damaged. A store counts as
// started only once fill has succeeded.
func openStore(dir, chainID string, fill func() error) (*store, error) {
	owner := fmt.Sprintf("%d %s", storeVersion, chainID)
	s, err := openOwned(dir, owner, fill)
	if !errors.Is(err, pack.ErrCorrupt) {
		return s, err
	}
	if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	return openOwned(dir, owner, fill)
}

func openOwned(dir, owner string, fill func() error) (*store, error) {
	disk, err := pack.Open(dir, pack.Options{ChunkSize: chunkSize, CacheSize: cacheSize, ManualRepair: true})
	if err != nil {
		return nil, err
	}
	s := &store{Store: disk, merging: map[runID]bool{}}
	if err := s.load(owner, fill); err != nil {
		return nil, errors.Join(err, disk.Close())
	}
	return s, nil
}

func (s *store) load(owner string, fill func() error) error {
	found, err := s.Get([]byte(ownerKey))
	switch {
	case errors.Is(err, pack.ErrNotFound):
		if err := fill(); err != nil {
			return err
		}
		var batch pack.Batch
		batch.Put([]byte(ownerKey), []byte(owner))
		return s.commit(&batch, contents{})
	case err != nil:
		return err
	}
	text, err := s.Get([]byte(contentsKey))
	if string(found) != owner || err != nil || json.Unmarshal(text, &s.contents) != nil {
		return pack.ErrCorrupt
	}
	return s.dropUnlistedRuns()
}

// commit makes next the contents, together with a batch. The caller holds the mutex.
func (s *store) commit(batch *pack.Batch, next contents) error {
	text, _ := json.Marshal(next) // Nothing in it can fail.
	batch.Put([]byte(contentsKey), text)
	err := s.Commit(batch)
	if err == nil {
		s.contents = next
	}
	return s.check(err)
}

// check notes damage, for which the cure is to start afresh.
func (s *store) check(err error) error {
	if errors.Is(err, pack.ErrCorrupt) {
		s.damaged.Store(true)
	}
	return err
}

func dealKey(id types.DealID) []byte {
	return binary.BigEndian.AppendUint64([]byte(dealPrefix), uint64(id))
}

func (s *store) lists(id types.DealID) (bool, error) {
	listed, err := s.Has(dealKey(id))
	return listed, s.check(err)
}

// list adds all of a deal's entries, or none.
func (s *store) list(id types.DealID, entries []aggregate.Entry) error {
	claims := make([]claim, len(entries))
	for i, e := range entries {
		claims[i] = newClaim(id, e)
	}
	slices.SortFunc(claims, compareClaims)
	var batch pack.Batch
	r := run{ID: runID(s.lastRun.Add(1)), Claims: uint64(len(claims))}
	for page := range slices.Chunk(claims, pageClaims) {
		r.ID.putPage(&batch, page)
	}
	batch.Put(dealKey(id), binary.BigEndian.AppendUint64(nil, r.Claims))
	s.mu.Lock()
	defer s.mu.Unlock()
	next := s.contents
	if r.Claims > 0 {
		next.Runs = append(slices.Clip(next.Runs), r)
	}
	return s.commit(&batch, next)
}

// forget leaves the deal's claims for a merge to drop.
func (s *store) forget(id types.DealID) error {
	count, err := s.Get(dealKey(id))
	if errors.Is(err, pack.ErrNotFound) {
		return nil
	} else if err != nil {
		return s.check(err)
	}
	var batch pack.Batch
	batch.Delete(dealKey(id))
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.commit(&batch, contents{s.contents.Runs, s.contents.Forgotten + number(count)})
}

// places returns where a file is claimed to lie, oldest deal first.
func (s *store) places(name piece.Name) ([]transfer.Place, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	root := name.Root()
	var found []claim
	for _, r := range s.contents.Runs {
		c, count := &cursor{store: s, run: r.ID}, 0
		c.seek(root[:rootBytes])
		for ; c.valid() && bytes.HasPrefix(c.page, root[:rootBytes]) && count < transfer.MaxPlaces; c.next() {
			listed, err := s.lists(c.claim().deal())
			if err != nil {
				return nil, err
			}
			if listed && (aggregate.Entry{Root: root, Size: c.claim().place().Size}).Holds(name) {
				found, count = append(found, c.claim()), count+1
			}
		}
		if c.err != nil {
			return nil, c.err
		}
	}
	slices.SortFunc(found, compareClaims)
	found = slices.Compact(found)
	places := make([]transfer.Place, min(len(found), transfer.MaxPlaces))
	for i := range places {
		places[i] = found[i].place()
	}
	return places, nil
}
