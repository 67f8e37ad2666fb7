package vault

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/klauspost/compress/zstd"
)

const (
	// The last runs are written again with the new records while each has at most runGrowth times as
	// many as all after it. So there are few runs, and a record is rewritten only a few times.
	runGrowth = 2
	// smallRun is a count of records that fits well within the one MDU that any seal pays for.
	smallRun = 20_000
	// maxRecord bounds a key or a value that is read from a run.
	maxRecord = 256 << 20
)

// runsToKeep returns how many of the runs stay as they are.
func runsToKeep(tx *Tx, runs []run) int {
	if len(runs) == 0 {
		return 0
	}
	records, keep := 0, len(runs)
	for range tx.scan(logPrefix, number(runs[keep-1].Through+1)) {
		records++
	}
	for ; keep > 0 && runs[keep-1].Records <= max(runGrowth*records, smallRun); keep-- {
		records += runs[keep-1].Records
	}
	return keep
}

// changedSince yields the records that are newer than the kept runs, with nil for one that was removed.
func changedSince(tx *Tx, kept []run) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		if len(kept) == 0 {
			for key, value := range tx.scan(recordPrefix, "") {
				if !yield(key, value[seqSize:]) {
					return
				}
			}
			return
		}
		for entry := range tx.scan(logPrefix, number(kept[len(kept)-1].Through+1)) {
			// A record that was removed and written again has a later entry too.
			value, seq, found := tx.record(entry[seqSize:])
			if (!found || seq == numberIn(entry)) && !yield(entry[seqSize:], value) {
				return
			}
		}
	}
}

// recordSize is at least what a record takes in a run, even if it names a new place and does not compress.
func recordSize(key string, value []byte) int64 {
	const overhead = 32
	size := int64(len(key) + len(value))
	return size + size/1000 + overhead
}

// writeRun compresses records, each as its key and its value with their lengths before them. An empty
// value stands for a removal.
func writeRun(w io.Writer, records iter.Seq2[string, []byte]) (count int, _ error) {
	compressed, err := zstd.NewWriter(w,
		zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithZeroFrames(true))
	if err != nil {
		return 0, err
	}
	var entry []byte
	for key, value := range records {
		entry = append(binary.AppendUvarint(entry[:0], uint64(len(key))), key...)
		entry = append(binary.AppendUvarint(entry, uint64(len(value))), value...)
		if _, err = compressed.Write(entry); err != nil {
			break
		}
		count++
	}
	return count, cmp.Or(err, compressed.Close())
}

// readRun is the reverse of writeRun.
func readRun(r io.Reader, each func(key string, value []byte) error) error {
	plain, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
	if err != nil {
		return err
	}
	defer plain.Close()
	entries := bufio.NewReader(plain)
	for {
		key, err := readField(entries)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		value, err := readField(entries)
		if err == nil {
			err = each(string(key), value)
		} else if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return err
		}
	}
}

func readField(r *bufio.Reader) ([]byte, error) {
	length, err := binary.ReadUvarint(r)
	if err != nil || length == 0 {
		return nil, err
	}
	if length > maxRecord {
		return nil, fmt.Errorf("%w: a record claims %d bytes", ErrDamaged, length)
	}
	field := make([]byte, length)
	if _, err = io.ReadFull(r, field); errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return field, err
}
