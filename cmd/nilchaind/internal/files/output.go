package files

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/internal/atomicfile"
)

// flushEvery is how many bytes are written between hints to the disk.
const flushEvery = 32 << 20

// output is where get writes. The caller defers abort and calls commit.
type output interface {
	io.Writer
	commit() error
	abort()
}

// isStdout reports whether path is "-" or another name for standard output.
func isStdout(cmd *cobra.Command, path string) bool {
	if path == stdio {
		return true
	}
	stdout, ok := cmd.OutOrStdout().(*os.File)
	if !ok {
		return false
	}
	own, ownErr := stdout.Stat()
	named, err := os.Stat(path)
	return ownErr == nil && err == nil && os.SameFile(own, named)
}

// openOutput writes straight to a device or a pipe. A regular file appears, or
// is replaced, only on commit; a link to it and its permissions are kept.
func openOutput(cmd *cobra.Command, path string) (output, error) {
	if isStdout(cmd, path) {
		return stream{Writer: cmd.OutOrStdout(), close: func() error { return nil }}, nil
	}
	if path == "" {
		return nil, errors.New("the path is empty; use - for standard output")
	}
	perm := fs.FileMode(0o666)
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case info.Mode().IsRegular():
		perm = info.Mode().Perm()
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return nil, err
		}
	default:
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		return stream{Writer: file, close: file.Close}, nil
	}
	file, err := atomicfile.Create(path, perm)
	if err != nil {
		return nil, err
	}
	return &replacement{file: file, direct: setDirect(file.File, true) == nil}, nil
}

type stream struct {
	io.Writer
	close func() error
}

func (s stream) commit() error { return s.close() }
func (s stream) abort()        { _ = s.close() }

// replacement is a regular file. Filling the page cache costs more than
// verifying the data does, so it writes past the cache for as long as the system
// lets it. Then it syncs in the background as it grows, so that the disk works
// during the download and not after it.
type replacement struct {
	file   *atomicfile.File
	direct bool
	// unflushed bytes were written since the last sync began.
	unflushed int
	// flushing gives the result of that sync, if it has not been read yet.
	flushing chan error
}

func (r *replacement) Write(p []byte) (n int, err error) {
	if r.direct {
		// Whole MDUs are aligned as direct writes must be. A file's end seldom is.
		if n, err = r.file.Write(p); !errors.Is(err, syscall.EINVAL) {
			return n, err
		}
		r.direct = false
		if err := setDirect(r.file.File, false); err != nil {
			return n, err
		}
	}
	more, err := r.writeCached(p[n:])
	return n + more, err
}

func (r *replacement) writeCached(p []byte) (int, error) {
	n, err := r.file.Write(p)
	if r.unflushed += n; err != nil || r.unflushed < flushEvery || r.flushing != nil && len(r.flushing) == 0 {
		return n, err
	}
	if err := r.flushed(); err != nil {
		return n, err
	}
	done := make(chan error, 1)
	r.unflushed, r.flushing = 0, done
	go func() { done <- r.file.Sync() }()
	return n, nil
}

// flushed waits for the sync under way. The system reports a failure only once.
func (r *replacement) flushed() error {
	if r.flushing == nil {
		return nil
	}
	err := <-r.flushing
	r.flushing = nil
	return err
}

func (r *replacement) commit() error {
	if err := r.flushed(); err != nil {
		return err
	}
	return r.file.Commit()
}

func (r *replacement) abort() { r.file.Abort() }
