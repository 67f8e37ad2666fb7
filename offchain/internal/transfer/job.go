package transfer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// zeroBlob stands for every blob that the header shows to be empty. It is never written.
var zeroBlob kzg.Blob

// job gets some blobs of one MDU. Its requests only download; one goroutine
// plans, verifies and rebuilds, so a late answer cannot touch the result.
type job struct {
	*Fetcher
	index  uint64
	header *mdu.Header
	// take is given each wanted blob. It verifies a data blob, and returns
	// mdu.ErrMismatch if that is wrong; a parity blob is verified already.
	take func(row int, slot mdu.Slot, blob *kzg.Blob) error

	cells    [mdu.Rows][mdu.MaxSlots]cell
	requests []*request
	events   chan event
	// lastTry is set once every source has been tried.
	lastTry bool
}

// cell is the state of one blob.
type cell struct {
	// wanted is true until take has accepted it.
	wanted bool
	// blob is kept until its row is finished. Only parity can be unverified.
	blob     *kzg.Blob
	verified bool
	from     Source
	// request is bringing it.
	request *request
	// failed is a download that broke off, and wrong one that did not verify.
	failed, wrong bool
}

// event is a downloaded blob or, with none, the end of its request.
type event struct {
	request *request
	row     int
	blob    *kzg.Blob
	err     error
	at      time.Time
}

func (f *Fetcher) newJob(index uint64, header *mdu.Header) *job {
	return &job{Fetcher: f, index: index, header: header, events: make(chan event, 2*mdu.Rows*len(f.sources))}
}

func (j *job) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := j.fillZeros(); err != nil {
		return err
	}
	ticker := time.NewTicker(minPatience / 8)
	defer ticker.Stop()
	for !j.finished() {
		// Judge the providers only when nothing of theirs is waiting here.
		if len(j.events) == 0 {
			if err := j.plan(ctx); err != nil {
				return err
			}
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
		case e := <-j.events:
			if ctx.Err() != nil {
				break
			}
			if err := j.handle(e); err != nil {
				return err
			}
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	j.dismiss()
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
				if err := j.take(row, slot, &zeroBlob); err != nil {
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

func (j *job) handle(e event) error {
	r := e.request
	if e.blob == nil {
		if e.err != nil {
			r.failed = true
			j.health.blame(r.slot, r.source, e.err)
			for row := r.next; row < r.end; row++ {
				j.cells[row][r.slot].request, j.cells[row][r.slot].failed = nil, true
			}
		}
		return nil
	}
	j.health.observe(e.at.Sub(r.moved))
	r.next, r.moved, r.share = e.row+1, e.at, j.client.link.now()
	c := &j.cells[e.row][r.slot]
	c.request = nil
	if j.rowFinished(e.row) {
		blobPool.Put(e.blob)
		return nil
	}
	c.blob, c.from = e.blob, r.source
	if c.wanted || r.slot.IsData() {
		if err := j.verify(e.row, r.slot); err != nil {
			return err
		}
	}
	return j.settle(e.row)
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
	j.health.blame(slot, c.from, fmt.Errorf("%w for row %d of MDU %d", ErrWrongData, row, j.index))
	return nil
}

// accept checks a data blob against its root, and hands over a wanted blob.
func (j *job) accept(row int, slot mdu.Slot, blob *kzg.Blob) error {
	c := &j.cells[row][slot]
	switch {
	case c.wanted:
		err := j.take(row, slot, blob)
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
			if have[slot] = j.cells[row][slot].blob; have[slot] != nil {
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
		return fmt.Errorf("%w: the commitments and blob roots of row %d of MDU %d of deal %d disagree", ErrInconsistent, row, j.index, j.deal)
	}
	return nil
}
