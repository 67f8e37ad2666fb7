package archiver

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// A copy is v1/head/INDEX, which has the segment's header and then those of its pieces, and
// v1/record/INDEX/N for each source record in use, without the zeros at its end. Parity is
// computed when it is dealt.
const (
	headPrefix   = "v1/head/"
	recordPrefix = "v1/record/"
)

// disk is what an archiver needs of a pack store.
type disk interface {
	Has(key []byte) (bool, error)
	Get(key []byte) ([]byte, error)
	Keys(prefix, after []byte, limit int) ([][]byte, error)
	Commit(*pack.Batch) error
	Collect(context.Context) (pack.CollectStats, error)
}

// copies keeps sealed segments.
type copies struct{ store disk }

func headKey(index uint64) []byte    { return fmt.Appendf(nil, "%s%020d", headPrefix, index) }
func recordsKey(index uint64) []byte { return fmt.Appendf(nil, "%s%020d/", recordPrefix, index) }

// put replaces any copy at the segment's index, all at once, and syncs it.
func (c copies) put(s *segment.Sealed) error {
	batch, err := c.removal(s.Header.Index)
	if err != nil {
		return err
	}
	head := s.Header.Bytes()
	for i := range s.Pieces {
		head = append(head, s.Pieces[i].Bytes()...)
	}
	batch.Put(headKey(s.Header.Index), head)
	for i, record := range s.Sources {
		batch.Put(fmt.Appendf(recordsKey(s.Header.Index), "%03d", i), bytes.TrimRight(record.Bytes(), "\x00"))
	}
	return c.store.Commit(batch)
}

func (c copies) has(index uint64) (bool, error) { return c.store.Has(headKey(index)) }

// get returns pack.ErrNotFound unless the copy has that very header.
func (c copies) get(header segment.Header) (*segment.Sealed, error) {
	head, err := c.store.Get(headKey(header.Index))
	if err != nil {
		return nil, err
	}
	pieces, same := bytes.CutPrefix(head, header.Bytes())
	if !same {
		return nil, pack.ErrNotFound
	}
	s := &segment.Sealed{Header: header}
	for encoded := range slices.Chunk(pieces, segment.PieceHeaderSize) {
		piece, err := segment.ParsePieceHeader(encoded)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", pack.ErrCorrupt, err)
		}
		s.Pieces = append(s.Pieces, piece)
	}
	keys, err := c.store.Keys(recordsKey(header.Index), nil, len(s.Pieces)/2)
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		value, err := c.store.Get(key)
		if err != nil {
			return nil, err
		}
		record := new(mdu.Shard)
		copy(record.Bytes(), value)
		s.Sources = append(s.Sources, record)
	}
	return s, nil
}

func (c copies) indexes() ([]uint64, error) {
	keys, err := c.store.Keys([]byte(headPrefix), nil, 0)
	indexes := make([]uint64, len(keys))
	for i := 0; i < len(keys) && err == nil; i++ {
		indexes[i], err = strconv.ParseUint(string(keys[i][len(headPrefix):]), 10, 64)
	}
	return indexes, err
}

// drop deletes a copy, if there is one, and gives its space back.
func (c copies) drop(ctx context.Context, index uint64) error {
	batch, err := c.removal(index)
	if err != nil || batch.Len() == 0 {
		return err
	}
	batch.Delete(headKey(index))
	if err := c.store.Commit(batch); err != nil {
		return err
	}
	_, err = c.store.Collect(ctx)
	return err
}

// removal is a batch that deletes a copy's records.
func (c copies) removal(index uint64) (*pack.Batch, error) {
	batch := new(pack.Batch)
	keys, err := c.store.Keys(recordsKey(index), nil, 0)
	for _, key := range keys {
		batch.Delete(key)
	}
	return batch, err
}
