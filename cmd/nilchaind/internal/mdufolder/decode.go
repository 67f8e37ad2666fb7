package mdufolder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

var (
	// ErrTooFewShards reports an MDU with a row that has fewer than 8 good blobs.
	ErrTooFewShards = errors.New("too few good shards")

	errPadding = errors.New("the data goes on past the size in the CID")
)

// Decode writes the folder's file to w, checking every byte against the CID
// first. It needs any 8 good blobs in each row, reads parity only to replace
// bad data, and uses c only to tell which parity is bad. The report names the
// bad shards that it met, even if it fails.
func Decode(ctx context.Context, c kzg.Committer, dir string, w io.Writer) (Report, error) {
	report, roots, err := open(dir)
	if err != nil {
		return Report{}, err
	}
	err = pipeline[decodeJob]{
		start: func(_ *decodeJob, index uint64) (bool, error) { return index < uint64(len(roots)), nil },
		work: func(job *decodeJob, index uint64) error {
			if err := job.open(dir, index, roots[index], report.Slots); err != nil {
				return err
			}
			job.err = job.decode(c, report.CID.Size)
			return nil
		},
		finish: func(job *decodeJob) error {
			report.Faults = append(report.Faults, job.faults()...)
			if job.err != nil {
				return job.err
			}
			_, err := w.Write(job.data[:job.size])
			return err
		},
	}.run(ctx)
	return report, err
}

// decodeJob is an MDU whose shards are read as they are needed.
type decodeJob struct {
	dir   string
	index uint64
	slots mdu.Slot
	mdu   mdu.MDU
	// further has the shards of a wide folder after the first 12, as they are needed.
	further [mdu.MaxSlots - mdu.Slots]*mdu.Shard

	tried  [mdu.MaxSlots]bool
	loaded [mdu.MaxSlots]bool
	bad    [mdu.MaxSlots]error // the first fault of each shard

	data [mdu.UserBytes]byte
	size uint64
	err  error
}

func (j *decodeJob) open(dir string, index uint64, roots mdu.Roots, slots int) error {
	j.dir, j.index, j.slots = dir, index, mdu.Slot(slots)
	clear(j.tried[:])
	clear(j.bad[:])
	return readHeader(dir, index, roots, &j.mdu.Header)
}

// shard returns nil if the slot's file cannot be read.
func (j *decodeJob) shard(slot mdu.Slot) *mdu.Shard {
	if !j.tried[slot] {
		j.bad[slot] = readShard(j.dir, j.index, slot, j.place(slot))
		j.tried[slot], j.loaded[slot] = true, j.bad[slot] == nil
	}
	if !j.loaded[slot] {
		return nil
	}
	return j.place(slot)
}

func (j *decodeJob) place(slot mdu.Slot) *mdu.Shard {
	if slot < mdu.Slots {
		return &j.mdu.Shards[slot]
	}
	if j.further[slot-mdu.Slots] == nil {
		j.further[slot-mdu.Slots] = new(mdu.Shard)
	}
	return j.further[slot-mdu.Slots]
}

func (j *decodeJob) blame(slot mdu.Slot, err error) {
	if j.bad[slot] == nil {
		j.bad[slot] = err
	}
}

func (j *decodeJob) faults() []Fault {
	var faults []Fault
	for slot := range j.slots {
		if j.bad[slot] != nil {
			faults = append(faults, Fault{MDU: j.index, Slot: slot, Err: j.bad[slot]})
		}
	}
	return faults
}

// decode fills data and size with this MDU's part of a file of fileSize bytes.
func (j *decodeJob) decode(c kzg.Committer, fileSize uint64) error {
	for row := range mdu.Rows {
		if err := j.decodeRow(c, row); err != nil {
			return fmt.Errorf("cannot rebuild %s: %w", mduPath(j.dir, j.index), err)
		}
	}
	j.size = min(fileSize-j.index*mdu.UserBytes, mdu.UserBytes)
	if padding := j.data[j.size:]; bytes.Count(padding, []byte{0}) != len(padding) {
		return fmt.Errorf("%s: %w", mduPath(j.dir, j.index), errPadding)
	}
	return nil
}

func (j *decodeJob) decodeRow(c kzg.Committer, row int) error {
	var have, want [mdu.MaxSlots]*kzg.Blob
	missing := 0
	for slot := range mdu.Slot(mdu.DataSlots) {
		blob := &j.mdu.Shards[slot][row]
		if j.shard(slot) != nil {
			err := j.readBlob(row, slot, blob)
			if err == nil {
				have[slot] = blob
				continue
			}
			j.blame(slot, err)
		}
		want[slot] = blob
		missing++
	}
	if missing == 0 {
		return nil
	}

	// Parity is trusted at first, as the blob roots will judge the result.
	if j.addParity(&have, row, missing, nil) == nil && j.rebuild(row, have, want) == nil {
		return nil
	}
	if err := j.addParity(&have, row, missing, c); err != nil {
		return err
	}
	return j.rebuild(row, have, want)
}

// addParity puts count parity blobs in have, checked with KZG unless c is nil.
func (j *decodeJob) addParity(have *[mdu.MaxSlots]*kzg.Blob, row, count int, c kzg.Committer) error {
	clear(have[mdu.DataSlots:])
	for slot := mdu.Slot(mdu.DataSlots); slot < j.slots && count > 0; slot++ {
		shard := j.shard(slot)
		if shard == nil || c == nil && j.bad[slot] != nil {
			continue
		}
		if c != nil {
			if err := j.mdu.Header.CheckBlob(c, row, slot, &shard[row]); errors.Is(err, mdu.ErrMismatch) {
				j.blame(slot, err)
				continue
			} else if err != nil {
				return err
			}
		}
		have[slot] = &shard[row]
		count--
	}
	if count == 0 {
		return nil
	}
	var names []string
	for _, fault := range j.faults() {
		names = append(names, shardName(fault.Slot))
	}
	return fmt.Errorf("%w: it needs %d of %d, and these are missing or wrong: %s",
		ErrTooFewShards, mdu.DataSlots, j.slots, strings.Join(names, ", "))
}

func (j *decodeJob) rebuild(row int, have, want [mdu.MaxSlots]*kzg.Blob) error {
	if err := mdu.RebuildWideRow(have, want); err != nil {
		return err
	}
	for slot := range mdu.Slot(mdu.DataSlots) {
		if want[slot] != nil {
			if err := j.readBlob(row, slot, want[slot]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (j *decodeJob) readBlob(row int, slot mdu.Slot, blob *kzg.Blob) error {
	index := row*mdu.DataSlots + int(slot)
	return j.mdu.Header.ReadBlob(index, blob, j.data[index*mdu.BlobUserBytes:][:mdu.BlobUserBytes])
}
