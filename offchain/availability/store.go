package availability

import (
	"context"
	"encoding/binary"
	"io"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// The keys of format 1:
//
//	d1/ ROOT p              the payload
//	d1/ ROOT s FIRST COUNT  a piece
//	h1/ ROOT HEIGHT         a hold, whose value is the chain's id
//
// A hold says that the root's data was taken for the sake of that height, so that no answer from an
// earlier state can get it deleted.
const (
	dataPrefix = "d1/"
	holdPrefix = "h1/"
)

// disk is what the worker needs of a pack store.
type disk interface {
	Has(key []byte) (bool, error)
	Size(key []byte) (int64, error)
	Get(key []byte) ([]byte, error)
	ReadAt(key, p []byte, off int64) (int, error)
	Keys(prefix, after []byte, limit int) ([][]byte, error)
	Commit(*pack.Batch) error
	Collect(context.Context) (pack.CollectStats, error)
}

// store keeps pieces and payloads, each under a hold.
type store struct {
	disk
	chainID string
	// deleting keeps a new hold from slipping between a look at the holds and a deletion.
	deleting sync.RWMutex
}

func rootKey(prefix string, root Root, rest ...byte) []byte {
	return slices.Concat([]byte(prefix), root[:], rest)
}

func payloadKey(root Root) []byte { return rootKey(dataPrefix, root, 'p') }

func pieceKey(root Root, span stripe.Span) []byte {
	key := binary.BigEndian.AppendUint16(rootKey(dataPrefix, root, 's'), uint16(span.First))
	return binary.BigEndian.AppendUint16(key, uint16(span.Count))
}

// keep returns once a hold for height, and the value if there is a key, are synced.
func (s *store) keep(root Root, height int64, key, value []byte) error {
	s.deleting.RLock()
	defer s.deleting.RUnlock()
	var batch pack.Batch
	if key != nil {
		batch.Put(key, value)
	}
	batch.Put(binary.BigEndian.AppendUint64(rootKey(holdPrefix, root), uint64(height)), []byte(s.chainID))
	return s.Commit(&batch)
}

// roots lists the roots of which something is stored.
func (s *store) roots() (roots []Root, _ error) {
	keys, err := s.Keys([]byte(holdPrefix), nil, 0)
	for _, key := range keys {
		roots = append(roots, Root(key[len(holdPrefix):]))
	}
	return slices.Compact(roots), err
}

// drop deletes the data of a root that had no live candidate at height. If it is held for that
// height or a later one, drop returns that one instead.
func (s *store) drop(root Root, height int64) (heldFor int64, _ error) {
	s.deleting.Lock()
	defer s.deleting.Unlock()
	holds, err := s.Keys(rootKey(holdPrefix, root), nil, 0)
	if err != nil {
		return 0, err
	}
	for _, hold := range slices.Backward(holds) {
		// Heights of a chain that has since restarted under another id mean nothing.
		chainID, err := s.Get(hold)
		until := int64(binary.BigEndian.Uint64(hold[len(hold)-8:]))
		if until >= height && (err != nil || string(chainID) == s.chainID) {
			return until, nil
		}
	}
	data, err := s.Keys(rootKey(dataPrefix, root), nil, 0)
	if err != nil {
		return 0, err
	}
	var batch pack.Batch
	for _, key := range slices.Concat(data, holds) {
		batch.Delete(key)
	}
	return 0, s.Commit(&batch)
}

// open returns a reader of a value, which takes no memory of its size.
func (s *store) open(key []byte) (*io.SectionReader, error) {
	size, err := s.Size(key)
	return io.NewSectionReader(storedValue{s.disk, key}, 0, size), err
}

type storedValue struct {
	store disk
	key   []byte
}

func (v storedValue) ReadAt(p []byte, off int64) (int, error) { return v.store.ReadAt(v.key, p, off) }
