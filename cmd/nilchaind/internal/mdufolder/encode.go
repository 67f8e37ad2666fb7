package mdufolder

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// The umask narrows these.
const (
	dirMode  = 0o777
	fileMode = 0o666
)

// Encode writes the MDUs of r, with that many shards each, to dir, which must be missing
// or empty, syncs them and returns the CID. If it fails it removes all that it made. When
// ctx ends it does not wait for a Read that blocks.
func Encode(ctx context.Context, c kzg.Committer, r io.Reader, dir string, slots int) (piece.CID, error) {
	slots, err := mdu.Width(slots)
	if err != nil {
		return piece.CID{}, err
	}
	e := encoder{committer: c, input: r, dir: dir, slots: slots}
	cid, err := e.run(ctx)
	if err != nil {
		return piece.CID{}, errors.Join(err, e.undo())
	}
	return cid, nil
}

type encoder struct {
	committer kzg.Committer
	input     io.Reader
	dir       string
	slots     int

	madeDirs []string // dir and its parents, where missing, outermost first
	madeMDUs uint64
	ended    bool
	cid      piece.CID
	assembly mdu.Assembly
}

type encodeJob struct {
	buffer [mdu.UserBytes]byte
	size   int
	mdu    mdu.MDU
}

func (e *encoder) run(ctx context.Context) (piece.CID, error) {
	if err := e.makeDir(filepath.Clean(e.dir)); err != nil {
		return piece.CID{}, fmt.Errorf("cannot create %s: %w", e.dir, withoutPath(err))
	}
	if entries, err := os.ReadDir(e.dir); err != nil {
		return piece.CID{}, fmt.Errorf("cannot write to %s: %w", e.dir, withoutPath(err))
	} else if len(entries) > 0 {
		return piece.CID{}, fmt.Errorf("%s is not empty: remove it or choose another folder", e.dir)
	}

	err := pipeline[encodeJob]{
		start:  func(job *encodeJob, index uint64) (bool, error) { return e.start(ctx, job, index) },
		work:   e.work,
		finish: e.finish,
	}.run(ctx)
	if err == nil && e.assembly.Count > 1 {
		e.cid.Root, err = e.assembly.Root()
	}
	if err == nil {
		err = e.commit()
	}
	return e.cid, err
}

func (e *encoder) makeDir(dir string) error {
	if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) || filepath.Dir(dir) == dir {
		return err
	}
	if err := e.makeDir(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, dirMode); errors.Is(err, fs.ErrExist) {
		return nil // another process has just made it
	} else if err != nil {
		return err
	}
	e.madeDirs = append(e.madeDirs, dir)
	return nil
}

func (e *encoder) start(ctx context.Context, job *encodeJob, index uint64) (bool, error) {
	if e.ended {
		return false, nil
	}
	read := make(chan error, 1)
	go func() {
		// io.ReadFull would hide a reader's own io.ErrUnexpectedEOF.
		var err error
		for job.size = 0; job.size < len(job.buffer) && err == nil && ctx.Err() == nil; {
			var n int
			n, err = e.input.Read(job.buffer[job.size:])
			job.size += n
		}
		read <- err
	}()
	var err error
	select {
	case err = <-read:
	case <-ctx.Done():
	}
	if ctx.Err() != nil {
		return false, context.Cause(ctx)
	}
	e.ended = errors.Is(err, io.EOF)
	if err != nil && !e.ended {
		return false, err
	}
	if job.size == 0 && index > 0 {
		return false, nil
	}
	// Of two encoders given the same folder, only one gets past this.
	if err := os.Mkdir(mduPath(e.dir, index), dirMode); err != nil {
		return false, err
	}
	e.madeMDUs++
	return true, nil
}

func (e *encoder) work(job *encodeJob, index uint64) error {
	if err := job.mdu.Encode(e.committer, job.buffer[:job.size]); err != nil {
		return err
	}
	header, err := json.MarshalIndent(&job.mdu.Header, "", "  ")
	if err != nil {
		return err
	}
	// Syncs that wait together share the file system's journal commits.
	var writes errgroup.Group
	writes.Go(func() error { return writeSynced(headerPath(e.dir, index), append(header, '\n')) })
	for slot := range mdu.Slot(mdu.Slots) {
		writes.Go(func() error { return writeSynced(shardPath(e.dir, index, slot), job.mdu.Shards[slot].Bytes()) })
	}
	for slot := mdu.Slot(mdu.Slots); int(slot) < e.slots; slot++ {
		writes.Go(func() error {
			shard := new(mdu.Shard)
			if err := job.mdu.Derive(slot, shard); err != nil {
				return err
			}
			return writeSynced(shardPath(e.dir, index, slot), shard.Bytes())
		})
	}
	if err := writes.Wait(); err != nil {
		return err
	}
	return atomicfile.SyncDir(mduPath(e.dir, index))
}

func (e *encoder) finish(job *encodeJob) error {
	root := job.mdu.Header.Roots().Piece
	e.assembly.Append(root)
	e.cid = piece.CID{Root: root, Size: e.cid.Size + uint64(job.size)}
	if piece.Height(e.cid.Size) >= mdu.Height {
		return nil
	}
	// The tree of a file this small is lower than its MDU's.
	var err error
	e.cid, err = piece.Sum(bytes.NewReader(job.buffer[:job.size]))
	return err
}

// commit makes the folder's entries durable before the manifest vouches for them.
func (e *encoder) commit() error {
	for _, dir := range e.madeDirs {
		if err := atomicfile.SyncDir(filepath.Dir(dir)); err != nil {
			return err
		}
	}
	if err := atomicfile.SyncDir(e.dir); err != nil {
		return err
	}
	m := manifest{Version: formatVersion, CID: e.cid.String()}
	if e.slots > mdu.Slots {
		m.Slots = e.slots
	}
	text, err := json.MarshalIndent(m, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(e.dir, manifestName), append(text, '\n'), fileMode)
}

// undo removes what this encoder made and nothing else.
func (e *encoder) undo() error {
	if e.madeMDUs > 0 {
		if err := os.RemoveAll(filepath.Join(e.dir, manifestName)); err != nil {
			return err
		}
	}
	for index := range e.madeMDUs {
		if err := os.RemoveAll(mduPath(e.dir, index)); err != nil {
			return err
		}
	}
	for i := len(e.madeDirs) - 1; i >= 0; i-- {
		_ = os.Remove(e.madeDirs[i]) // fails, rightly, if someone else has used it
	}
	return nil
}

// writeSynced leaves trailing zero blobs as a hole, so a small file's shards
// take little time and disk.
func writeSynced(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	end := len(data)
	for end >= kzg.BlobSize && bytes.Count(data[end-kzg.BlobSize:end], []byte{0}) == kzg.BlobSize {
		end -= kzg.BlobSize
	}
	if _, err = file.Write(data[:end]); err == nil && end < len(data) {
		err = file.Truncate(int64(len(data)))
	}
	if err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}
