package sealer

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// maxBatchFiles is as many as providers list for a deal of one MDU.
	maxBatchFiles = 1 << 13
	// maxBatches is how many may be unfinished at once. With more than one, a deal that is stuck holds up no others.
	// Each locks the price of a deal, so an outage of the providers must not lead to many.
	maxBatches = 3
)

// batch is the files of one deal. It is synced before the deal is paid for and
// always builds the same CID, so after a restart Put finds that deal again.
type batch struct {
	Files []piece.CID `json:"files"`
	// Size is padded.
	Size   uint64           `json:"size"`
	Layout aggregate.Layout `json:"layout"`

	key string
	// cid is nil until the batch has been built.
	cid *piece.CID
}

func batchKeys() []string {
	keys := []string{batchKey}
	for i := 1; i < maxBatches; i++ {
		keys = append(keys, fmt.Sprint(batchKey, "/", i))
	}
	return keys
}

// recoverBatches passes over a batch that the disk has damaged. Its files are planned afresh.
func (q *Queue) recoverBatches() error {
	for _, key := range batchKeys() {
		text, err := q.Get([]byte(key))
		if pack.IsLost(err) {
			continue
		} else if err != nil {
			return err
		}
		b := &batch{key: key}
		if err := json.Unmarshal(text, b); err != nil {
			return err
		}
		q.enlist(b)
	}
	return nil
}

// enlist is called with mu held, or before the queue is shared.
func (q *Queue) enlist(b *batch) {
	q.batches = append(q.batches, b)
	for _, cid := range b.Files {
		file := q.byCID[cid]
		if file != nil && file.batch == nil {
			file.batch = b
			q.loose.remove(cid.Size)
		}
	}
}

// begin syncs a new batch of loose files. The caller holds changing.
func (q *Queue) begin(b *batch) error {
	open := q.unfinished()
	for _, key := range batchKeys() {
		if !slices.ContainsFunc(open, func(other *batch) bool { return other.key == key }) {
			b.key = key
			break
		}
	}
	text, err := json.Marshal(b)
	if err != nil {
		return err
	}
	if err := q.put([]byte(b.key), text); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.enlist(b)
	q.report()
	return nil
}

func (q *Queue) unfinished() []*batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.batches)
}

// postpone puts a batch behind the others.
func (q *Queue) postpone(b *batch) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.batches = append(slices.DeleteFunc(q.batches, func(other *batch) bool { return other == b }), b)
}

// Resumes reports whether an unfinished batch is, or may turn out to be, the aggregate with that CID.
func (q *Queue) Resumes(cid piece.CID) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.ContainsFunc(q.batches, func(b *batch) bool { return b.cid == nil || *b.cid == cid })
}

// inTurns returns the first file of each party, then the second of each, and so on.
func inTurns(files []*waiting) []*waiting {
	var rounds [][]*waiting
	taken := map[netip.Prefix]int{}
	for _, file := range files {
		round := taken[file.party]
		if round == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[round] = append(rounds[round], file)
		taken[file.party]++
	}
	return slices.Concat(rounds...)
}

// fill takes files in order until one does not fit in most padded bytes, and
// gives them the smallest deal. The first is taken even if the settings have
// shrunk since it came.
func fill(files []*waiting, most uint64) (b *batch, full bool) {
	b = new(batch)
	var used uint64
	for i, file := range files[:min(len(files), maxBatchFiles)] {
		span := spanOf(file.cid.Size)
		if i > 0 && !fits(i+1, used+span, most) {
			break
		}
		b.Files, used = append(b.Files, file.cid), used+span
	}
	b.Size = smallestDeal(len(b.Files), used)
	b.Layout = layoutFor(len(b.Files), b.Size)
	return b, len(b.Files) < len(files) || len(b.Files) == maxBatchFiles
}

// spanOf is the padded bytes that a file takes in a deal.
func spanOf(size uint64) uint64 {
	span, _ := aggregate.Layout{Unaligned: true}.Span(size)
	return span
}

func fits(files int, used, size uint64) bool {
	index := layoutFor(files, size).Entries(size) * aggregate.EntrySize
	return used+index <= size && index <= size/2
}

func smallestDeal(files int, used uint64) uint64 {
	size := aggregate.MinSize
	for !fits(files, used, size) {
		size *= 2
	}
	return size
}

func layoutFor(files int, size uint64) aggregate.Layout {
	return aggregate.Layout{IndexEntries: aggregate.IndexEntriesFor(files, size), Unaligned: true}
}

// tally counts files that are in no batch.
type tally struct {
	files int
	spans uint64
}

func (t *tally) add(size uint64)    { t.files, t.spans = t.files+1, t.spans+spanOf(size) }
func (t *tally) remove(size uint64) { t.files, t.spans = t.files-1, t.spans-spanOf(size) }

// load is the most that fill makes of the files, in whatever order, with deals of fullSize padded bytes.
func (t tally) load(fullSize uint64) payer.Load {
	if t.files == 0 {
		return payer.Load{}
	}
	size := smallestDeal(t.files, t.spans)
	if t.files == 1 || size <= fullSize && t.files <= maxBatchFiles {
		return payer.Load{Bytes: aggregate.Unpadded(size), Deals: 1}
	}
	// An index has at most two entries for each file, or else is a small part of its deal.
	used := t.spans + t.spans/1024 + uint64(t.files)*4*aggregate.EntrySize
	// Two batches in a row hold more than one full deal does, and each deal is more than half full.
	deals := 2*used/fullSize + uint64(t.files/maxBatchFiles) + 1
	return payer.Load{Bytes: 2 * used, Deals: min(deals, uint64(t.files))}
}

// LoadOf is a file of that size in a deal of its own.
func LoadOf(size uint64) payer.Load { return tally{files: 1, spans: spanOf(size)}.load(0) }
