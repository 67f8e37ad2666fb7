// Package download writes a stored file or folder, public or private, to a path or a stream.
//
// Get is handed each copy that the client finds, and where one fails the next carries on. A file is built beside its
// path and appears only when it is whole, and so is a folder. If a download is interrupted, what it has is kept, and
// the next checks that and goes on from there. A pipe or a device gets each byte as soon as it is verified.
package download

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"filippo.io/age"

	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/private"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// The requests that do not suit what is stored.
var (
	// ErrBeyondEnd reports an offset beyond the file, whose size the Result then has.
	ErrBeyondEnd = errors.New("beyond the end of the file")
	// ErrIsFile reports a file of a folder that was to be updated.
	ErrIsFile = errors.New("is a file")
	// ErrIsFolder reports a folder that was to be written to a stream, or raw.
	ErrIsFolder = errors.New("is a folder")
	// ErrNoPath reports a file that has neither a path nor a stream to go to.
	ErrNoPath = errors.New("the path is empty")
	// ErrEncrypted reports what was asked for as a folder, and cannot be one unless it is decrypted.
	ErrEncrypted = errors.New("it is an encrypted one")
)

// Request says what to get, and where to put it.
type Request struct {
	// Ref is resolved.
	Ref client.Ref
	// Find, if set, finds the Ref's copies in place of Client.FindRef.
	Find func(ctx context.Context, use func(*client.Copy) error) error
	// Identities, if there are any, decrypt it.
	Identities []age.Identity

	// Path is where it goes, unless there is a Stream. A private folder goes to a stream as a tar archive.
	Path   string
	Stream io.Writer
	// Range, if set, is the part of a file that is wanted. A folder's manifest then counts as a file.
	Range *Range
	// Update brings a directory that exists to this version. Delete then removes all that the version lacks, and not
	// only what an earlier one that is still stored has.
	Update, Delete bool

	// PartialDir keeps interrupted downloads, and OriginDir the folder that each directory came from. Either may be
	// empty.
	PartialDir, OriginDir string
	// Observer may be nil.
	Observer Observer
}

// Range is up to Length bytes from an Offset.
type Range struct{ Offset, Length int64 }

// Observer is told how a download is going.
type Observer interface {
	// Restoring is called before a whole folder is written.
	Restoring(manifest *folder.Manifest)
	// Resuming is called if that many bytes of a file are kept from an earlier download.
	Resuming(kept int64)
	// Hashed is called from several goroutines as an update reads more bytes of its directory.
	Hashed(bytes int)
	// Fetched is called with the bytes so far. The total is negative if it is not known.
	Fetched(done, total int64)
}

// Result is what a download has written, or was to.
type Result struct {
	// Found is the CID that the Ref led to, and CID that of the file or folder at the Ref's path.
	Found, CID piece.CID
	// Length of a file's Size bytes were written. For a folder, both are the size of its files.
	Size, Length int64
	// Folder is nil for a file, and Update unless a folder was updated.
	Folder *folder.Manifest
	Update *Update
	// Faults lists the providers that it has had to do without.
	Faults []client.Fault
}

// Get downloads a file or a folder.
func Get(ctx context.Context, c *client.Client, request Request) (Result, error) {
	d := newDownload(c, request)
	use := func(found *client.Copy) error {
		defer func() { d.result.Faults = found.Faults() }()
		s, err := open(ctx, c, found, d.Identities)
		if err != nil {
			return err
		}
		return d.from(ctx, s)
	}
	var err error
	if request.Find != nil {
		err = request.Find(ctx, use)
	} else {
		err = c.FindRef(ctx, request.Ref, use)
	}
	return d.result, d.finish(err)
}

// download is one Get.
type download struct {
	Request
	client *client.Client
	result Result
	// attributes are set for a file of a private folder.
	attributes *folder.Attributes

	// out is nil until the first byte is due.
	out        destination
	counter    *countingWriter
	checkpoint staging.Checkpoint
	// cutShort is the failure of an output that no other copy can carry on.
	cutShort error
}

func newDownload(c *client.Client, request Request) *download {
	if request.Observer == nil {
		request.Observer = nobody{}
	}
	return &download{Request: request, client: c}
}

// finish keeps a file's bytes for the next run, unless it is the disk or the file itself that has failed.
func (d *download) finish(cause error) error {
	if d.out == nil {
		return cause
	}
	defer d.out.Abort()
	file, staged := d.out.(*staging.File)
	if cause != nil && staged && !d.counter.failed && !errors.Is(cause, private.ErrTampered) {
		return file.Suspend(d.checkpoint, cause)
	}
	return cause
}

// from carries the download on from one copy.
func (d *download) from(ctx context.Context, s stored) error {
	if d.cutShort != nil {
		return d.cutShort
	}
	d.result.Found, d.result.CID = s.CID(), s.CID()
	if !d.Ref.Inside && (d.out != nil || d.Range != nil) {
		return d.write(ctx, s)
	}
	manifest, err := s.Manifest(ctx)
	asTar := len(d.Identities) > 0 && !d.Ref.Inside && d.Stream != nil
	switch {
	case err != nil:
		return err
	case manifest == nil && (d.Ref.Inside || d.Update):
		return s.notAFolder(ctx)
	case manifest == nil, asTar && len(manifest.Deals()) == 0:
		return d.write(ctx, s)
	case asTar:
		return d.writeTar(ctx, s, manifest)
	default:
		return d.fromFolder(ctx, s, manifest)
	}
}

// write gets a file, or the range of it that was asked for.
func (d *download) write(ctx context.Context, content private.Source) error {
	r, wanted := &d.result, cmp.Or(d.Range, &Range{Length: content.Size()})
	r.Size = content.Size()
	if wanted.Offset > r.Size {
		return fmt.Errorf("offset %d is %w", wanted.Offset, ErrBeyondEnd)
	}
	r.Length = min(wanted.Length, r.Size-wanted.Offset)
	if d.out == nil {
		if err := d.resume(ctx, content, wanted.Offset); err != nil {
			return err
		}
	}
	done := d.counter.written
	reader := content.NewReader(ctx, wanted.Offset+done, r.Length-done, client.DefaultReadAhead)
	defer reader.Close()
	if _, err := io.Copy(d.counter, reader); err != nil {
		return err
	}
	if file, ok := d.out.(*staging.File); ok && d.attributes != nil {
		file.SetAttributes(d.attributes.Mode, d.attributes.Modified)
	}
	err := d.out.Commit()
	d.counter.failed = err != nil
	return err
}

// resume opens the output, with as much of what an earlier run has left as is the content's from an offset on.
func (d *download) resume(ctx context.Context, content private.Source, offset int64) (err error) {
	d.checkpoint = staging.Checkpoint{Dir: d.PartialDir, Key: fmt.Sprintf("%s-%d", d.result.CID, offset)}
	if d.Stream != nil {
		d.out = streamTo(d.Stream)
	} else if d.out, err = openOutput(d.Path, d.checkpoint); err != nil {
		return err
	}
	d.counter = d.count(d.out, d.result.Length)
	file, ok := d.out.(*staging.File)
	if !ok || file.Size() == 0 {
		return nil
	}
	d.counter.written, err = content.Matching(ctx, file, offset, min(file.Size(), d.result.Length))
	if err != nil && ctx.Err() != nil {
		return err
	}
	if d.counter.written > 0 {
		d.Observer.Resuming(d.counter.written)
	}
	return file.Truncate(d.counter.written)
}

func (d *download) count(w io.Writer, total int64) *countingWriter {
	return &countingWriter{Writer: w, observer: d.Observer, total: total}
}

type countingWriter struct {
	io.Writer
	observer       Observer
	written, total int64
	failed         bool
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.written, w.failed = w.written+int64(n), err != nil
	w.observer.Fetched(w.written, w.total)
	return n, err
}

type nobody struct{}

func (nobody) Restoring(*folder.Manifest) {}
func (nobody) Resuming(int64)             {}
func (nobody) Hashed(int)                 {}
func (nobody) Fetched(int64, int64)       {}
