package aggregator

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// The store's keys.
const (
	storeVersion = 1
	// ownerKey has the version and the chain's id.
	ownerKey = "owner"
	// filePrefix and a CID have a waiting file: when it came, in Unix nanoseconds, then its bytes.
	filePrefix = "file/"
	// batchKey has the batch that is being made a deal.
	batchKey = "batch"
	// receiptPrefix and a CID have a stored file's receipt.
	receiptPrefix = "receipt/"
	// dealPrefix and a deal's id have the CIDs of its files.
	dealPrefix = "deal/"

	timeBytes = 8
	chunkSize = 8 << 20
	// minWeight is the least that a file counts in the queue, which bounds their number too.
	minWeight = 4 << 10
)

var errQueueFull = errors.New("too many files are waiting for a deal")

func fileKey(cid piece.CID) []byte    { return []byte(filePrefix + cid.String()) }
func receiptKey(cid piece.CID) []byte { return []byte(receiptPrefix + cid.String()) }
func weight(cid piece.CID) uint64     { return max(cid.Size, minWeight) }

// waiting is a synced file that has no deal yet.
type waiting struct {
	cid   piece.CID
	since time.Time
	// left is closed when it leaves the queue.
	left chan struct{}
}

// queue is the store, and in memory the files that wait in it.
type queue struct {
	*pack.Store
	// arrived has a value if a file has come since the last look.
	arrived chan struct{}
	// changing is shared by additions, so that they share syncs, and is exclusive to removals.
	changing sync.RWMutex

	mu sync.Mutex
	// files is in order of arrival.
	files []*waiting
	byCID map[piece.CID]*waiting
	// bytes is the weight of the files, and of those being added.
	bytes uint64
}

func openQueue(dir, chainID string) (*queue, error) {
	store, err := pack.Open(dir, pack.Options{ChunkSize: chunkSize})
	if err != nil {
		return nil, err
	}
	q := &queue{Store: store, arrived: make(chan struct{}, 1), byCID: map[piece.CID]*waiting{}}
	if err := q.recover(fmt.Sprintf("version %d on chain %s", storeVersion, chainID)); err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return q, nil
}

func (q *queue) recover(owner string) error {
	found, err := q.Get([]byte(ownerKey))
	if isLost(err) {
		err = q.put([]byte(ownerKey), []byte(owner))
	} else if err == nil && string(found) != owner {
		err = fmt.Errorf("it is of %.100q, not %q; use an empty folder", found, owner)
	}
	if err != nil {
		return err
	}
	keys, err := q.Keys([]byte(filePrefix), nil, 0)
	if err != nil {
		return err
	}
	for _, key := range keys {
		cid, err := piece.ParseCID(string(key[len(filePrefix):]))
		if err != nil {
			return err
		}
		// Sealing finds a damaged file, and drops it.
		var since [timeBytes]byte
		if _, err := q.ReadAt(key, since[:], 0); err != nil && !isLost(err) {
			return err
		}
		q.bytes += weight(cid)
		q.append(cid, time.Unix(0, int64(binary.BigEndian.Uint64(since[:]))))
	}
	slices.SortStableFunc(q.files, func(a, b *waiting) int { return a.since.Compare(b.since) })
	return nil
}

func isLost(err error) bool {
	return errors.Is(err, pack.ErrNotFound) || errors.Is(err, pack.ErrCorrupt)
}

func (q *queue) put(key, value []byte) error {
	var batch pack.Batch
	batch.Put(key, value)
	return q.Commit(&batch)
}

func (q *queue) append(cid piece.CID, since time.Time) {
	file := &waiting{cid: cid, since: since, left: make(chan struct{})}
	q.files, q.byCID[cid] = append(q.files, file), file
}

// add returns once the file is synced. Its bytes follow timeBytes of room in value.
func (q *queue) add(cid piece.CID, value []byte, limit uint64) error {
	q.changing.RLock()
	defer q.changing.RUnlock()
	q.mu.Lock()
	known, full := q.byCID[cid] != nil, q.bytes+weight(cid) > limit
	if !known && !full {
		q.bytes += weight(cid)
	}
	q.mu.Unlock()
	if known {
		return nil
	} else if full {
		return errQueueFull
	}

	now := time.Now()
	binary.BigEndian.PutUint64(value, uint64(now.UnixNano()))
	err := q.put(fileKey(cid), value)

	q.mu.Lock()
	defer q.mu.Unlock()
	if err != nil || q.byCID[cid] != nil {
		q.bytes -= weight(cid)
		return err
	}
	q.append(cid, now)
	select {
	case q.arrived <- struct{}{}:
	default:
	}
	return nil
}

// remove deletes files in one commit with the other changes.
func (q *queue) remove(cids []piece.CID, changes *pack.Batch) error {
	q.changing.Lock()
	defer q.changing.Unlock()
	for _, cid := range cids {
		changes.Delete(fileKey(cid))
	}
	if err := q.Commit(changes); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, cid := range cids {
		if file := q.byCID[cid]; file != nil {
			close(file.left)
			delete(q.byCID, cid)
			q.bytes -= weight(cid)
		}
	}
	q.files = slices.DeleteFunc(q.files, func(file *waiting) bool { return q.byCID[file.cid] == nil })
	return nil
}

// find returns nil for a file that is not waiting.
func (q *queue) find(cid piece.CID) *waiting {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.byCID[cid]
}

// oldest returns up to n files.
func (q *queue) oldest(n int) []*waiting {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.files[:min(n, len(q.files))])
}

func (q *queue) load() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}
