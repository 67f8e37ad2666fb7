package sealer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/payer"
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
	// batchKey has a batch that is being made a deal. Any others have a slash and a number after it.
	batchKey = "batch"

	// timeBytes come before a waiting file's own.
	timeBytes = 8
	// ChunkSize is how much of its disk a queue takes at a time.
	ChunkSize = 8 << 20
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
	CID piece.CID
	// Party is who has sent it. The zero value is for the worker's own machine, and for a party that is not known.
	Party netip.Prefix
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
	party netip.Prefix
	// batch is nil while the file is loose.
	batch *batch
	// left is closed when it leaves the queue.
	left chan struct{}
}

func byAge(a, b *waiting) int { return a.since.Compare(b.since) }

// Queue is the store, and in memory the files that wait in it.
type Queue struct {
	*pack.Store
	// fullSize is the padded size of a full deal.
	fullSize uint64
	// arrived has a value if a file has come since the last look.
	arrived chan struct{}
	// changing is shared by additions, so that they share syncs, and is exclusive to making and ending batches.
	changing sync.RWMutex

	mu sync.Mutex
	// owe is told of each change in the backlog.
	owe func(backlog payer.Load, files int)
	// files are in order. One goes to the back when it arrives, and again if it has made no progress.
	files []*waiting
	byCID map[piece.CID]*waiting
	// batches are in the order in which they are to be tried.
	batches []*batch
	// loose, bytes and byParty count the files that are being added too. The last two are weights.
	loose   tally
	bytes   uint64
	byParty map[netip.Prefix]uint64
}

// Open opens or makes the store of a worker on that chain, whose full deals have that padded size.
func Open(dir, chainID string, fullSize uint64) (*Queue, error) {
	store, err := pack.Open(dir, pack.Options{ChunkSize: ChunkSize})
	if err != nil {
		return nil, fmt.Errorf("the store in %s: %w", dir, err)
	}
	q := &Queue{
		Store: store, fullSize: fullSize, arrived: make(chan struct{}, 1),
		byCID: map[piece.CID]*waiting{}, byParty: map[netip.Prefix]uint64{},
	}
	if err := q.recover(fmt.Sprintf("version %d on chain %s", storeVersion, chainID)); err != nil {
		return nil, fmt.Errorf("the store in %s: %w", dir, errors.Join(err, store.Close()))
	}
	return q, nil
}

// ReportTo tells owe what deals the files need, now and whenever that changes, with the queue locked. It must be
// called before any file is added.
func (q *Queue) ReportTo(owe func(backlog payer.Load, files int)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.owe = owe
	q.report()
}

// report and the four functions after it are called with mu held.
func (q *Queue) report() { q.owe(q.backlog(), len(q.files)) }

func (q *Queue) backlog() payer.Load {
	load := q.loose.load(q.fullSize)
	for _, b := range q.batches {
		load = load.Plus(payer.Load{Bytes: aggregate.Unpadded(b.Size), Deals: 1})
	}
	return load
}

// count counts a loose file.
func (q *Queue) count(size uint64, party netip.Prefix) {
	q.loose.add(size)
	q.bytes += Weight(size)
	q.byParty[party] += Weight(size)
}

func (q *Queue) uncount(size uint64, party netip.Prefix) {
	q.loose.remove(size)
	q.bytes -= Weight(size)
	q.byParty[party] -= Weight(size)
	if q.byParty[party] == 0 {
		delete(q.byParty, party)
	}
}

func (q *Queue) append(cid piece.CID, since time.Time, party netip.Prefix) {
	file := &waiting{cid: cid, since: since, party: party, left: make(chan struct{})}
	q.files, q.byCID[cid] = append(q.files, file), file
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
		q.count(cid.Size, netip.Prefix{})
		q.append(cid, time.Unix(0, int64(binary.BigEndian.Uint64(since[:]))), netip.Prefix{})
	}
	slices.SortStableFunc(q.files, byAge)
	return q.recoverBatches()
}

func (q *Queue) put(key, value []byte) error {
	var batch pack.Batch
	batch.Put(key, value)
	return q.Commit(&batch)
}

// Add returns once a new file is synced. The error is ErrFull if the queue would then weigh more than limit, or if
// the file's party would have more of it than is left for others. Admit is given the backlog that the
// file would lead to, with the queue locked, and may refuse it too.
func (q *Queue) Add(file File, limit uint64, admit func(backlog payer.Load) error) error {
	return q.add(file, time.Now(), func() error {
		own := q.byParty[file.Party] - Weight(file.CID.Size)
		if q.bytes > limit || file.Party.IsValid() && own > limit-q.bytes {
			return ErrFull
		}
		return admit(q.backlog())
	})
}

// Keep is Add for a file that it is too late to refuse, and that has waited since that time.
func (q *Queue) Keep(file File, since time.Time) error {
	return q.add(file, since, func() error { return nil })
}

// add calls admit with mu held and the file counted. No batch is made until the file is queued, so it gets into
// the deal that it was priced for.
func (q *Queue) add(file File, since time.Time, admit func() error) error {
	q.changing.RLock()
	defer q.changing.RUnlock()
	q.mu.Lock()
	if q.byCID[file.CID] != nil {
		q.mu.Unlock()
		return nil
	}
	q.count(file.CID.Size, file.Party)
	err := admit()
	q.mu.Unlock()

	if err == nil {
		binary.BigEndian.PutUint64(file.value, uint64(since.UnixNano()))
		err = q.put(fileKey(file.CID), file.value)
	}

	q.mu.Lock()
	defer q.mu.Unlock()
	if err != nil || q.byCID[file.CID] != nil {
		q.uncount(file.CID.Size, file.Party)
		q.report()
		return err
	}
	q.append(file.CID, since, file.Party)
	q.report()
	select {
	case q.arrived <- struct{}{}:
	default:
	}
	return nil
}

// finish ends a batch and deletes some or all of its files, in one commit with the other changes. The rest go to
// the back of the queue.
func (q *Queue) finish(b *batch, gone []piece.CID, changes *pack.Batch) error {
	q.changing.Lock()
	defer q.changing.Unlock()
	changes.Delete([]byte(b.key))
	for _, cid := range gone {
		changes.Delete(fileKey(cid))
	}
	if err := q.Commit(changes); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	leaving := make(map[piece.CID]bool, len(gone))
	for _, cid := range gone {
		leaving[cid] = true
	}
	var others, members []*waiting
	for _, file := range q.files {
		if file.batch != b {
			others = append(others, file)
			continue
		}
		file.batch = nil
		members = append(members, file)
		q.loose.add(file.cid.Size)
	}
	for _, file := range members {
		if !leaving[file.cid] {
			others = append(others, file)
			continue
		}
		close(file.left)
		delete(q.byCID, file.cid)
		q.uncount(file.cid.Size, file.party)
	}
	q.files = others
	q.batches = slices.DeleteFunc(q.batches, func(other *batch) bool { return other == b })
	q.report()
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

// Age is how long the oldest file has waited.
func (q *Queue) Age() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.files) == 0 {
		return 0
	}
	return time.Since(slices.MinFunc(q.files, byAge).since)
}

// looseFiles returns those that are in no batch, in their order.
func (q *Queue) looseFiles() []*waiting {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(q.files), func(file *waiting) bool { return file.batch != nil })
}

// Load is the weight of the waiting files.
func (q *Queue) Load() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}
