package folder

import (
	"archive/tar"
	"bytes"
	"context"
	"io"
	"slices"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const tarBlock = 512

func padded(size uint64) uint64 { return divideUp(size, tarBlock) * tarBlock }

// tarHeader is in GNU's format, which takes any bytes in a path, and times to the second.
func tarHeader(e *Entry) ([]byte, error) {
	h := tar.Header{
		Format: tar.FormatGNU, Name: e.Path, Size: int64(e.CID.Size), Linkname: e.Target,
		Mode: int64(e.UnixMode()), ModTime: time.Unix(e.Modified.Unix(), 0),
	}
	switch e.Kind {
	case Dir:
		h.Typeflag, h.Name = tar.TypeDir, e.Path+"/"
	case Symlink:
		h.Typeflag = tar.TypeSymlink
	}
	var header bytes.Buffer
	err := tar.NewWriter(&header).WriteHeader(&h)
	return header.Bytes(), err
}

// WriteTar writes a private folder as one tar archive, however many archives it lies in. home and open are as
// for Restore. Folders come last, so that tar gives them their times and modes once it has filled them.
func (m *Manifest) WriteTar(ctx context.Context, w io.Writer, home piece.CID, open RangeFunc) error {
	writeHeader := func(e *Entry) error {
		header, err := tarHeader(e)
		if err == nil {
			_, err = w.Write(header)
		}
		return err
	}
	var files []remainder
	for _, e := range m.byPlace() {
		files = append(files, remainder{Entry: e})
	}
	zeros := make([]byte, 2*tarBlock)
	err := fetcher{m, home, open}.fetch(ctx, files, func(e *Entry, content io.Reader) error {
		if err := writeHeader(e); err != nil {
			return err
		}
		if err := checkContent(e, io.TeeReader(content, w)); err != nil {
			return err
		}
		_, err := w.Write(zeros[:padded(e.CID.Size)-e.CID.Size])
		return err
	})
	if err != nil {
		return err
	}
	for i := range slices.Backward(m.entries) {
		if e := &m.entries[i]; !e.stored() {
			if err := writeHeader(e); err != nil {
				return restoreError(e, err)
			}
		}
	}
	_, err = w.Write(zeros)
	return err
}

// checkContent reads a file's bytes. The error is ErrWrongContent unless they have its CID.
func checkContent(e *Entry, content io.Reader) error {
	digest, err := aggregate.Sum(content, e.CID.Size)
	if err == nil && digest.CID != e.CID {
		return ErrWrongContent
	}
	return err
}
