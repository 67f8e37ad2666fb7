package disks

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The index is a pack store with these keys. Numbers are big-endian.
const (
	indexDir     = "index"
	indexVersion = 1

	// headKey has the head, as JSON.
	headKey = "head"
	// storePrefix and a store's id have its storeInfo, as JSON.
	storePrefix = "s"
	// extentPrefix, an extent and a store's id have no value. byStorePrefix has the same, id first.
	extentPrefix  = "e"
	byStorePrefix = "b"
	// changePrefix, a sequence number and a deal have no value.
	changePrefix = "c"
	// notePrefix and a name have a note, as JSON.
	notePrefix = "n"

	// These are the lengths of the parts of an extent, each with those before it.
	dealBytes, slotBytes, extentBytes = 8, 12, 20

	// keyBatch is the most keys that are listed or deleted at once.
	keyBatch       = 1000
	indexChunkSize = 4 << 20
	indexCacheSize = 32 << 20
)

type storeID uint32

// Owner ties shards to the only holdings by which they may be deleted.
type Owner struct {
	Version  int    `json:"version"`
	ChainID  string `json:"chain_id"`
	Provider string `json:"provider"`
	// Height is the greatest at which the chain was seen to assign something that is stored. An
	// older state may not know of it.
	Height int64 `json:"height"`
}

type head struct {
	Owner
	// Repaired is the last repair of the index after which every store was to be read again.
	Repaired pack.CommitID `json:"repaired"`
}

// entry says that a store may have shards of an extent.
type entry struct {
	Extent
	store storeID
}

type index struct {
	*pack.Store
	// mu is held while a new head is written.
	mu       sync.Mutex
	head     head
	height   atomic.Int64
	sequence atomic.Uint64
	full     atomic.Bool
}

// openIndex returns the index and its storeInfos. One that is another owner's or damaged is started afresh.
func openIndex(dir string, owner Owner) (*index, map[storeID]storeInfo, error) {
	x, infos, err := openOwnIndex(dir, owner)
	if !errors.Is(err, pack.ErrCorrupt) {
		return x, infos, err
	}
	if err := os.RemoveAll(dir); err != nil {
		return nil, nil, err
	}
	return openOwnIndex(dir, owner)
}

func openOwnIndex(dir string, owner Owner) (*index, map[storeID]storeInfo, error) {
	disk, err := pack.Open(dir, pack.Options{ChunkSize: indexChunkSize, CacheSize: indexCacheSize, CollectRate: -1})
	if err != nil {
		return nil, nil, err
	}
	owner.Version = indexVersion
	x, infos := &index{Store: disk, head: head{Owner: owner}}, map[storeID]storeInfo{}
	x.sequence.Store(uint64(time.Now().UnixNano()))
	keys, err := disk.Keys([]byte(storePrefix), nil, 0)
	for _, key := range keys {
		var r storeInfo
		err = errors.Join(err, readJSON(disk, key, &r))
		infos[storeID(binary.BigEndian.Uint32(key[len(storePrefix):]))] = r
	}
	if len(keys) > 0 {
		err = errors.Join(err, readJSON(disk, []byte(headKey), &x.head))
	}
	owner.Height = x.head.Height
	if errors.Is(err, pack.ErrNotFound) || err == nil && x.head.Owner != owner {
		err = pack.ErrCorrupt
	}
	if err != nil {
		return nil, nil, errors.Join(err, disk.Close())
	}
	x.height.Store(x.head.Height)
	return x, infos, nil
}

func readJSON(from *pack.Store, key []byte, into any) error {
	text, err := from.Get(key)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, into)
}

func putJSON(batch *pack.Batch, key []byte, value any) {
	text, _ := json.Marshal(value) // Only plain structs are stored.
	batch.Put(key, text)
}

// commit writes a batch, which may be empty, and raises the owner's height with it.
func (x *index) commit(batch *pack.Batch, height int64) error {
	if height <= x.height.Load() {
		return x.Commit(batch)
	}
	return x.commitHead(batch, func(h *head) { h.Height = max(h.Height, height) })
}

func (x *index) commitHead(batch *pack.Batch, change func(*head)) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	next := x.head
	change(&next)
	putJSON(batch, []byte(headKey), next)
	if err := x.Commit(batch); err != nil {
		return err
	}
	x.head = next
	x.height.Store(next.Height)
	return nil
}

func (id storeID) appendTo(key []byte) []byte { return binary.BigEndian.AppendUint32(key, uint32(id)) }

func (e Extent) appendTo(key []byte) []byte {
	key = binary.BigEndian.AppendUint64(key, uint64(e.Deal))
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(key, e.Index), e.First)
}

func parseExtent(data []byte) Extent {
	slot := Slot{types.DealID(binary.BigEndian.Uint64(data)), binary.BigEndian.Uint32(data[dealBytes:])}
	return Extent{slot, binary.BigEndian.Uint64(data[slotBytes:])}
}

// under returns the start of the keys that share the first bytes of an extent.
func under(e Extent, bytes int) []byte {
	return e.appendTo([]byte(extentPrefix))[:len(extentPrefix)+bytes]
}

func (e entry) keys() (byExtent, byStore []byte) {
	return e.store.appendTo(under(e.Extent, extentBytes)), e.appendTo(e.store.appendTo([]byte(byStorePrefix)))
}

func (e entry) add(batch *pack.Batch) {
	byExtent, byStore := e.keys()
	batch.Put(byExtent, nil)
	batch.Put(byStore, nil)
}

func (e entry) remove(batch *pack.Batch) {
	byExtent, byStore := e.keys()
	batch.Delete(byExtent)
	batch.Delete(byStore)
}

// entries lists those under a prefix that come after a key: at most limit, or all if that is zero.
func (x *index) entries(prefix, after []byte, limit int) ([]entry, error) {
	keys, err := x.Keys(prefix, after, limit)
	found := make([]entry, len(keys))
	for i, key := range keys {
		key = key[len(extentPrefix):]
		found[i] = entry{parseExtent(key), storeID(binary.BigEndian.Uint32(key[extentBytes:]))}
	}
	return found, err
}

// eachOf visits a store's entries until visit fails. It may remove them meanwhile.
func (x *index) eachOf(id storeID, visit func(entry) error) error {
	prefix := id.appendTo([]byte(byStorePrefix))
	for after := []byte(nil); ; {
		keys, err := x.Keys(prefix, after, keyBatch)
		if err != nil || len(keys) == 0 {
			return err
		}
		for _, after = range keys {
			if err := visit(entry{parseExtent(after[len(prefix):]), id}); err != nil {
				return err
			}
		}
	}
}

func (x *index) hasEntriesOf(id storeID) bool {
	keys, err := x.Keys(id.appendTo([]byte(byStorePrefix)), nil, 1)
	return err != nil || len(keys) > 0
}

// slots lists in order up to limit slots that have entries under a prefix, from a key on.
func (x *index) slots(prefix, after []byte, limit int) (slots []Slot, _ error) {
	const page = 64
	for len(slots) < limit {
		found, err := x.entries(prefix, after, page)
		if err != nil || len(found) == 0 {
			return slots, err
		}
		for _, e := range found {
			slots = append(slots, e.Slot)
		}
		// The rest of a large slot is passed over.
		slots = slices.Compact(slots)
		after = append(under(Extent{Slot: slots[len(slots)-1]}, slotBytes), bytes.Repeat([]byte{0xff}, extentBytes)...)
	}
	return slots[:limit], nil
}

// noteChange adds to the journal of deals of which a slot has come or gone.
func (x *index) noteChange(batch *pack.Batch, deal types.DealID) {
	batch.Put(Change{x.sequence.Add(1), deal}.key(), nil)
}

func (x *index) lastRepair() pack.CommitID {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.head.Repaired
}

// collect waits until half as much has died as lives. Nearly all of the index is map, so marking it
// costs as much as copying it.
func (x *index) collect(ctx context.Context) error {
	stats, err := x.Stat()
	if err == nil && (x.full.Swap(false) || stats.DeadBytes > stats.LiveBytes/2+indexChunkSize/4) {
		_, err = x.CollectNow(ctx)
	}
	return err
}

// Commit notes a full disk for collect.
func (x *index) Commit(batch *pack.Batch) error {
	err := x.Store.Commit(batch)
	if errors.Is(err, pack.ErrNoSpace) {
		x.full.Store(true)
	}
	return err
}
