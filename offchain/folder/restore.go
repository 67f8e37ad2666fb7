package folder

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// readBuffer saves a call to the deal's reader for each small file.
const readBuffer = 256 << 10

// ErrWrongContent reports bytes in a deal that are not the manifest's file.
var ErrWrongContent = errors.New("the bytes in its deal do not have its CID")

// RangeFunc opens length bytes of a deal, from an offset in its bytes.
type RangeFunc func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error)

// Restore writes the folder to target, which must be missing or empty. home is
// the deal that the manifest was read from. It opens one range of each deal and
// reads it once, and checks every file against its CID. The folder appears
// whole and synced, or not at all; nothing is written outside it.
//
// Anyone can copy a manifest into a deal without its files. If the error is
// ErrWrongContent and other deals hold the manifest, try them as home.
func (m *Manifest) Restore(ctx context.Context, target string, home piece.CID, open RangeFunc) error {
	stage, err := NewStage(target)
	if err != nil {
		return err
	}
	defer stage.Abort()
	root := stage.Root()
	err = m.each(ctx, func(e *Entry) error {
		switch {
		case e.Kind == Dir:
			return root.Mkdir(e.Path, fs.ModePerm)
		case e.Kind.IsFile() && !e.stored():
			return create(root, e, func(io.Writer) error { return nil })
		}
		return nil
	})
	if err != nil {
		return err
	}
	for files := m.byPlace(); len(files) > 0; {
		count := 1
		for count < len(files) && files[count].place.deal == files[0].place.deal {
			count++
		}
		deal, _, _ := m.Locate(*files[0], home)
		if err := restoreDeal(ctx, root, deal, files[:count], open); err != nil {
			return err
		}
		files = files[count:]
	}
	// Links come last, so that nothing is written through one, even where the
	// file system takes two spellings for one name.
	err = m.each(ctx, func(e *Entry) error {
		if e.Kind != Symlink {
			return nil
		}
		return root.Symlink(e.Target, e.Path)
	})
	if err != nil {
		return err
	}
	return stage.Commit()
}

func (m *Manifest) each(ctx context.Context, restore func(*Entry) error) error {
	for i := range m.entries {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := restore(&m.entries[i]); err != nil {
			return restoreError(&m.entries[i], err)
		}
	}
	return nil
}

// restoreDeal writes the files of one deal, which are in its order.
func restoreDeal(ctx context.Context, root *os.Root, deal piece.CID, files []*Entry, open RangeFunc) error {
	last := files[len(files)-1]
	at, end := files[0].place.offset, last.place.offset+last.CID.Size
	if end > deal.Size {
		return restoreError(last, ErrWrongContent)
	}
	stream, err := open(ctx, deal, at, end-at)
	if err != nil {
		return fmt.Errorf("reading deal %s: %w", deal, err)
	}
	defer stream.Close()
	reader := watchedReader{ctx: ctx, reader: bufio.NewReaderSize(stream, readBuffer)}
	var original *Entry
	for _, e := range files {
		if original != nil && e.place == original.place {
			err = duplicate(ctx, root, original, e)
		} else {
			err = extract(root, reader, e.place.offset-at, e)
			original, at = e, e.place.offset+e.CID.Size
		}
		if err != nil {
			return restoreError(e, err)
		}
	}
	return nil
}

// extract writes the file that comes after a gap in r.
func extract(root *os.Root, r io.Reader, gap uint64, e *Entry) error {
	if _, err := io.CopyN(io.Discard, r, int64(gap)); errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	} else if err != nil {
		return err
	}
	return create(root, e, func(w io.Writer) error {
		digest, err := aggregate.Sum(io.TeeReader(r, w), e.CID.Size)
		if err == nil && digest.CID != e.CID {
			return ErrWrongContent
		}
		return err
	})
}

func duplicate(ctx context.Context, root *os.Root, original, e *Entry) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	from, err := root.Open(original.Path)
	if err != nil {
		return err
	}
	defer from.Close()
	return create(root, e, func(w io.Writer) error {
		_, err := io.Copy(w, from)
		return err
	})
}

func create(root *os.Root, e *Entry, fill func(io.Writer) error) error {
	mode := fs.FileMode(0o666)
	if e.Kind == Executable {
		mode = fs.ModePerm
	}
	file, err := root.OpenFile(e.Path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	if err := fill(file); err != nil {
		_ = file.Close()
		return err
	}
	return file.Close()
}

// restoreError quotes the entry's path, which is someone else's text, in place
// of the bare one that the os package gives.
func restoreError(e *Entry, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	} else if linkErr, ok := errors.AsType[*os.LinkError](err); ok {
		err = linkErr.Err
	}
	return fmt.Errorf("restoring %q: %w", e.Path, err)
}
