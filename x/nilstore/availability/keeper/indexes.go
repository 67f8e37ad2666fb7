package keeper

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	storetypes "cosmossdk.io/store/types"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// An index entry is one of these bytes, a value of fixed length and a record's id.
const (
	indexOpen = iota + 1
	indexRoot
	indexDigest
	indexSet
	// The value in a queue is the last height at which the record is left alone.
	queueCandidates
	queueChallenges
	// A set's value is the height at which the next began.
	queueSets
)

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func entry(index byte, value []byte, id uint64) []byte {
	return slices.Concat([]byte{index}, value, number(id))
}

func timer(index byte, height int64, id uint64) []byte {
	return entry(index, number(uint64(max(height, 0))), id)
}

func idOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[len(key)-8:]) }

// entries lists a candidate's index entries; nil has none. One that is being challenged has no
// timer, which keeps it, and so its data, until the last challenge has closed.
func entries(c *types.Candidate) [][]byte {
	if c == nil {
		return nil
	}
	keys := [][]byte{
		entry(indexRoot, c.Terms.Root, c.Id),
		entry(indexDigest, c.Digest, c.Id), entry(indexSet, number(c.Terms.Set), c.Id),
	}
	if c.Open {
		return append(keys, entry(indexOpen, nil, c.Id), timer(queueCandidates, c.CloseHeight, c.Id))
	}
	if c.SlashDue {
		return append(keys, timer(queueCandidates, 0, c.Id))
	}
	if c.OpenChallenges == 0 {
		// Its digest must outlast its backings, or they could be used again.
		return append(keys, timer(queueCandidates, max(c.RetainHeight, c.Terms.ExpiryHeight), c.Id))
	}
	return keys
}

// scan returns the ids of the first entries from start up to end.
func (s step) scan(start, end []byte, limit int) (ids []uint64, err error) {
	keys := new(collections.Range[[]byte]).StartInclusive(start).EndExclusive(end)
	err = s.indexes.Walk(s.ctx, keys, func(key []byte) (bool, error) {
		ids = append(ids, idOf(key))
		return len(ids) == limit, nil
	})
	return ids, err
}

func (s step) find(index byte, value []byte, limit int) ([]uint64, error) {
	prefix := append([]byte{index}, value...)
	return s.scan(prefix, storetypes.PrefixEndBytes(prefix), limit)
}

func (s step) candidate(id uint64) (types.Candidate, error) {
	c, err := s.candidates.Get(s.ctx, id)
	return c, missing(err, "candidate %d", id)
}

// save stores a candidate, or deletes it if c is nil, and keeps the indexes and totals in step.
func (s step) save(id uint64, c *types.Candidate) error {
	var old *types.Candidate
	if stored, err := s.candidates.Get(s.ctx, id); err == nil {
		old = &stored
	} else if !errors.Is(err, collections.ErrNotFound) {
		return err
	}
	var errs []error
	before, after := entries(old), entries(c)
	lacks := func(keys [][]byte, key []byte) bool {
		return !slices.ContainsFunc(keys, func(other []byte) bool { return bytes.Equal(key, other) })
	}
	for _, key := range before {
		if lacks(after, key) {
			errs = append(errs, s.indexes.Remove(s.ctx, key))
		}
	}
	for _, key := range after {
		if lacks(before, key) {
			errs = append(errs, s.indexes.Set(s.ctx, key))
		}
	}
	if was, is := loadOf(old), loadOf(c); was != is {
		errs = append(errs, s.count(func(n *types.Counters) {
			n.OpenCandidates, n.PendingBytes = n.OpenCandidates+is.open-was.open, n.PendingBytes+is.bytes-was.bytes
		}))
	}
	if c == nil {
		return errors.Join(append(errs, s.candidates.Remove(s.ctx, id))...)
	}
	return errors.Join(append(errs, s.candidates.Set(s.ctx, id, *c))...)
}

// load is what a candidate adds to the totals.
type load struct{ open, bytes uint64 }

func (l load) plus(other load) load { return load{l.open + other.open, l.bytes + other.bytes} }

// holds reports whether the sum of the parts is within l.
func (l load) holds(parts ...load) bool {
	var sum load
	for _, part := range parts {
		sum = sum.plus(part)
	}
	return sum.open <= l.open && sum.bytes <= l.bytes
}

func loadOf(c *types.Candidate) (l load) {
	if c != nil && c.Open {
		l.open = 1
	}
	if c != nil && c.Status == types.StatusPending {
		l.bytes = c.Terms.PayloadSize
	}
	return l
}
