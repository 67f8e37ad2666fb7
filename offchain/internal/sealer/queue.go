package sealer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// The store's keys. The worker may keep others of its own beside them.
const (
	storeVersion = 1
	// ownerKey has the version and the chain's id.
	ownerKey = "owner"
	// filePrefix and a CID have a waiting file: when it came, in Unix nanoseconds, then its bytes.
	filePrefix = "file/"
	// batchKey has the batch that is being made a deal.
	batchKey = "batch"

	// timeBytes come before a waiting file's own.
	timeBytes = 8
	chunkSize = 8 << 20
	// minWeight is the least that a file counts in the queue, which bounds their number too.
	minWeight = 4 << 10
)

// ErrFull reports a file for which the queue has no room.
var ErrFull = errors.New("too many files are waiting for a deal")

func fileKey(cid piece.CID) []byte { return []byte(filePrefix + cid.String()) }

// Weight is what a file of that size counts in the queue.
func Weight(size uint64) uint64 { return max(size, minWeight) }

// File is a file in memory, in the form in which it is stored.
type File struct {
	CID   piece.CID
	value []byte
}

// ReadFile reads r to its end. With the right size as a hint, it allocates once.
func ReadFile(r io.Reader, sizeHint int64) (File, error) {
	value := bytes.NewBuffer(make([]byte, timeBytes, timeBytes+max(sizeHint, 0)+bytes.MinRead))
	size, err := value.ReadFrom(r)
	if err != nil {
		return File{}, err
	}
	digest, err := aggregate.Sum(bytes.NewReader(value.Bytes()[timeBytes:]), uint64(size))
	return File{CID: digest.CID, value: value.Bytes()}, err
}

// Bytes returns the file's content.
func (f File) Bytes() []byte { return f.value[timeBytes:] }

// waiting is a synced file that has no deal yet.
type waiting struct {
	cid   piece.CID
	since time.Time
	// left is closed when it leaves the queue.
	left chan struct{}
}

func byAge(a, b *waiting) int { return a.since.Compare(b.since) }

// Queue is the store, and in memory the files that wait in it.
type Queue struct {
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

// Open opens or makes the store of a worker on that chain.
func Open(dir, chainID string) (*Queue, error) {
	store, err := pack.Open(dir, pack.Options{ChunkSize: chunkSize})
	if err != nil {
		return nil, err
	}
	q := &Queue{Store: store, arrived: make(chan struct{}, 1), byCID: map[piece.CID]*waiting{}}
	if err := q.recover(fmt.Sprintf("version %d on chain %s", storeVersion, chainID)); err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return q, nil
}

func (q *Queue) recover(owner string) error {
	found, err := q.Get([]byte(ownerKey))
	if pack.IsLost(err) {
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
		if _, err := q.ReadAt(key, since[:], 0); err != nil && !pack.IsLost(err) {
			return err
		}
		q.bytes += Weight(cid.Size)
		q.append(cid, time.Unix(0, int64(binary.BigEndian.Uint64(since[:]))))
	}
	slices.SortStableFunc(q.files, byAge)
	return nil
}

func (q *Queue) put(key, value []byte) error {
	var batch pack.Batch
	batch.Put(key, value)
	return q.Commit(&batch)
}

func (q *Queue) append(cid piece.CID, since time.Time) {
	file := &waiting{cid: cid, since: since, left: make(chan struct{})}
	q.files, q.byCID[cid] = append(q.files, file), file
}

// Add returns once the file is synced, as one that has waited since that time. The error is ErrFull if
// the queue would then weigh more than limit.
func (q *Queue) Add(file File, since time.Time, limit uint64) error {
	cid, value := file.CID, file.value
	q.changing.RLock()
	defer q.changing.RUnlock()
	q.mu.Lock()
	known, full := q.byCID[cid] != nil, q.bytes+Weight(cid.Size) > limit
	if !known && !full {
		q.bytes += Weight(cid.Size)
	}
	q.mu.Unlock()
	if known {
		return nil
	} else if full {
		return ErrFull
	}

	binary.BigEndian.PutUint64(value, uint64(since.UnixNano()))
	err := q.put(fileKey(cid), value)

	q.mu.Lock()
	defer q.mu.Unlock()
	if err != nil || q.byCID[cid] != nil {
		q.bytes -= Weight(cid.Size)
		return err
	}
	q.append(cid, since)
	select {
	case q.arrived <- struct{}{}:
	default:
	}
	return nil
}

// remove deletes files in one commit with the other changes.
func (q *Queue) remove(cids []piece.CID, changes *pack.Batch) error {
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
			q.bytes -= Weight(cid.Size)
		}
	}
	q.files = slices.DeleteFunc(q.files, func(file *waiting) bool { return q.byCID[file.cid] == nil })
	return nil
}

// Steady runs a function during which no file leaves the queue, and so no deal's keys are written.
func (q *Queue) Steady(run func() error) error {
	q.changing.RLock()
	defer q.changing.RUnlock()
	return run()
}

// Leaving returns a channel that is closed when a file leaves the queue, or nil if it is not waiting.
func (q *Queue) Leaving(cid piece.CID) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if file := q.byCID[cid]; file != nil {
		return file.left
	}
	return nil
}

// Read returns a waiting file, checked against its CID. pack.IsLost tells of one that is absent or damaged.
func (q *Queue) Read(cid piece.CID) ([]byte, error) {
	data, _, err := q.read(cid)
	return data, err
}

func (q *Queue) read(cid piece.CID) ([]byte, aggregate.Digest, error) {
	value, err := q.Get(fileKey(cid))
	if err != nil {
		return nil, aggregate.Digest{}, err
	}
	data := value[min(timeBytes, len(value)):]
	digest, err := aggregate.Sum(bytes.NewReader(data), uint64(len(data)))
	if err != nil || digest.CID != cid {
		return nil, digest, pack.ErrCorrupt
	}
	return data, digest, nil
}

// Age is how long the first file in line has waited.
func (q *Queue) Age() time.Duration {
	for _, file := range q.oldest(1) {
		return time.Since(file.since)
	}
	return 0
}

// oldest returns up to n files.
func (q *Queue) oldest(n int) []*waiting {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.files[:min(n, len(q.files))])
}

// Load is the weight of the waiting files.
func (q *Queue) Load() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}
