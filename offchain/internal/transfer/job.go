package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// zeroBlob stands for every blob that the header shows to be empty. It is never written.
var zeroBlob kzg.Blob

// job is the plan that gets some blobs of one MDU. Each row needs its wanted blobs or else any 8, and
// one request brings a run of a slot's rows.
type job struct {
	*Fetcher
	hedge  hedge[*kzg.Blob]
	index  uint64
	header *mdu.Header
	// deliver is given each wanted blob. It verifies a data blob, and returns
	// mdu.ErrMismatch if that is wrong; a parity blob is verified already.
	deliver func(row int, slot mdu.Slot, blob *kzg.Blob) error

	cells [mdu.Rows][mdu.MaxSlots]cell
	// lastTry is set once every source has been tried.
	lastTry bool
}

// cell is the state of one blob.
type cell struct {
	// wanted is true until deliver has accepted it.
	wanted bool
	// blob is kept until its row is finished. Only parity can be unverified.
	blob     *kzg.Blob
	verified bool
	// request is bringing it, and from has brought it.
	request, from *request
	// failed is a download that broke off, and wrong one that did not verify.
	failed, wrong bool
}

func (f *Fetcher) newJob(index uint64, header *mdu.Header) *job {
	answers := make(chan answer[*kzg.Blob], 2*mdu.Rows*len(f.sources))
	return &job{Fetcher: f, hedge: hedge[*kzg.Blob]{blame: f.blame, answers: answers}, index: index, header: header}
}

func (j *job) fetch(ctx context.Context) error {
	if err := j.fillZeros(); err != nil {
		return err
	}
	if err := j.hedge.run(ctx, j); err != nil {
		return err
	}
	j.hedge.dismiss()
	return nil
}

func (j *job) fillZeros() error {
	for row := range mdu.Rows {
		for slot := range mdu.Slot(mdu.DataSlots) {
			if j.header.BlobRoots[row*mdu.DataSlots+int(slot)] != piece.Zero(mdu.BlobHeight) {
				continue
			}
			c := &j.cells[row][slot]
			if c.wanted {
				if err := j.deliver(row, slot, &zeroBlob); err != nil {
					return err
				}
			}
			*c = cell{blob: &zeroBlob, verified: true}
		}
		if err := j.settle(row); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) rowFinished(row int) bool {
	for slot := range mdu.MaxSlots {
		if j.cells[row][slot].wanted {
			return false
		}
	}
	return true
}

func (j *job) finished() bool {
	for row := range mdu.Rows {
		if !j.rowFinished(row) {
			return false
		}
	}
	return true
}

// take lets a request go on after a wrong blob, as its other rows may be right.
func (j *job) take(a answer[*kzg.Blob]) (failure, _ error) {
	r := a.request
	if a.err != nil {
		for row := r.next; row < r.end; row++ {
			j.cells[row][r.part].request, j.cells[row][r.part].failed = nil, true
		}
		return a.err, nil
	}
	j.health.observe(a.at.Sub(r.moved))
	r.share = j.client.link.now()
	row, slot := r.next, mdu.Slot(r.part)
	c := &j.cells[row][slot]
	c.request = nil
	if j.rowFinished(row) {
		blobPool.Put(a.value)
		return nil, nil
	}
	c.blob, c.from = a.value, r
	if c.wanted || slot.IsData() {
		if err := j.verify(row, slot); err != nil {
			return nil, err
		}
	}
	return nil, j.settle(row)
}

// verify checks a downloaded blob, and drops it and blames its provider if it is wrong.
func (j *job) verify(row int, slot mdu.Slot) (err error) {
	c := &j.cells[row][slot]
	if !slot.IsData() {
		err = j.header.CheckBlob(j.committer, row, slot, c.blob)
	}
	if err == nil {
		err = j.accept(row, slot, c.blob)
	}
	if !errors.Is(err, mdu.ErrMismatch) {
		c.verified = err == nil
		return err
	}
	blobPool.Put(c.blob)
	c.blob, c.wrong = nil, true
	j.blame(int(slot), c.from.source, fmt.Errorf("%w for row %d of MDU %d", ErrWrongData, row, j.index))
	return nil
}

// accept checks a data blob against its root, and hands over a wanted blob.
func (j *job) accept(row int, slot mdu.Slot, blob *kzg.Blob) error {
	c := &j.cells[row][slot]
	switch {
	case c.wanted:
		err := j.deliver(row, slot, blob)
		c.wanted = err != nil
		return err
	case slot.IsData():
		return j.header.ReadBlob(row*mdu.DataSlots+int(slot), blob, nil)
	default:
		return nil
	}
}

// settle finishes a row if it has 8 blobs, and frees them once it is finished.
func (j *job) settle(row int) error {
	for !j.rowFinished(row) {
		var have [mdu.MaxSlots]*kzg.Blob
		count := 0
		for slot := 0; slot < mdu.MaxSlots && count < mdu.DataSlots; slot++ {
			have[slot] = j.cells[row][slot].blob
			if have[slot] != nil {
				count++
			}
		}
		if count < mdu.DataSlots {
			return nil
		}
		err := j.rebuild(row, have)
		if errors.Is(err, mdu.ErrMismatch) || errors.Is(err, kzg.ErrNonCanonical) {
			err = j.dropWrongParity(row, have)
		}
		if err != nil {
			return err
		}
	}
	for slot := range mdu.MaxSlots {
		c := &j.cells[row][slot]
		if c.blob != nil && c.blob != &zeroBlob {
			blobPool.Put(c.blob)
		}
		c.blob = nil
	}
	return nil
}

// rebuild computes a row's wanted blobs. Parity is right if all the data blobs
// are, so when parity is wanted those are all rebuilt, and checked first.
func (j *job) rebuild(row int, have [mdu.MaxSlots]*kzg.Blob) error {
	var want [mdu.MaxSlots]*kzg.Blob
	parityWanted := false
	for slot := mdu.MaxSlots - 1; slot >= 0; slot-- {
		wanted := j.cells[row][slot].wanted
		if slot >= mdu.DataSlots {
			parityWanted = parityWanted || wanted
		} else {
			wanted = wanted || parityWanted && have[slot] == nil
		}
		if wanted {
			want[slot] = newBlob()
			defer blobPool.Put(want[slot])
		}
	}
	if err := mdu.RebuildWideRow(have, want); err != nil {
		return err
	}
	for slot, blob := range want {
		if blob != nil {
			if err := j.accept(row, mdu.Slot(slot), blob); err != nil {
				return err
			}
		}
	}
	return nil
}

// dropWrongParity finds out, by KZG, which blobs spoiled a rebuild.
func (j *job) dropWrongParity(row int, have [mdu.MaxSlots]*kzg.Blob) error {
	found := false
	for slot := mdu.Slot(mdu.DataSlots); slot < mdu.MaxSlots; slot++ {
		if c := &j.cells[row][slot]; have[slot] != nil && !c.verified {
			if err := j.verify(row, slot); err != nil {
				return err
			}
			found = found || c.wrong
		}
	}
	if !found {
		return fmt.Errorf("%w: the commitments and blob roots of row %d of MDU %d of deal %d disagree",
			ErrInconsistent, row, j.index, j.deal)
	}
	return nil
}
