package download

import (
	"io"
	"os"

	"github.com/nilchain/nilchain/internal/staging"
)

// destination is where a file is written. The caller defers Abort and calls Commit.
type destination interface {
	io.Writer
	Commit() error
	Abort()
}

// openOutput writes straight to a device or a pipe. For a regular file it returns a
// *staging.File, with whatever an earlier run has left of it.
func openOutput(path string, checkpoint staging.Checkpoint) (destination, error) {
	if path == "" {
		return nil, ErrNoPath
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		return stream{Writer: file, close: file.Close}, nil
	}
	file, err := staging.Resume(path, checkpoint)
	if err != nil {
		return nil, err
	}
	return file, nil
}

type stream struct {
	io.Writer
	close func() error
}

// streamTo leaves w open.
func streamTo(w io.Writer) stream {
	return stream{Writer: quickenPipe(w), close: func() error { return nil }}
}

func (s stream) Commit() error { return s.close() }
func (s stream) Abort()        { _ = s.close() }
