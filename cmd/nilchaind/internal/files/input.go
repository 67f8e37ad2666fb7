package files

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
)

// input is a file to be stored. Reading it fails once it has been modified.
type input struct {
	file *os.File
	name string
	// opened is the file as it was at first.
	opened fs.FileInfo
}

// openInput opens a file, or standard input. What can be read only once is
// first copied to a temporary file, since a deal begins with the CID.
func openInput(cmd *cobra.Command, path string) (*input, error) {
	if path == stdio {
		return spool(cmd.Context(), cmd.InOrStdin(), "standard input")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil && info.Mode().IsRegular() && info.Size() > 0 && folder.SizeIsTrue(file, info.Size()) {
		return &input{file: file, name: path, opened: info}, nil
	}
	defer file.Close()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, fmt.Errorf("%s is a folder, not a file; put stores folders", path)
	default:
		return spool(cmd.Context(), file, path)
	}
}

func spool(ctx context.Context, r io.Reader, name string) (*input, error) {
	file, err := os.CreateTemp("", "nilchain-put-")
	if err != nil {
		return nil, fmt.Errorf("cannot keep a copy of %s: %w", name, err)
	}
	// Without a name it goes with the process, however that ends.
	_ = os.Remove(file.Name())
	copied := make(chan error, 1)
	go func() {
		_, err := io.Copy(file, r)
		copied <- err
	}()
	in := &input{file: file, name: name}
	select {
	case <-ctx.Done():
		file.Close()
		return nil, ctx.Err()
	case err = <-copied:
	}
	if err == nil {
		in.opened, err = file.Stat()
	}
	if err != nil {
		file.Close()
		return nil, fmt.Errorf("cannot copy %s to %s, which TMPDIR chooses: %w", name, os.TempDir(), err)
	}
	return in, nil
}

func (in *input) size() int64 { return in.opened.Size() }

func (in *input) close() { _ = in.file.Close() }

// ReadAt implements io.ReaderAt.
func (in *input) ReadAt(p []byte, offset int64) (int, error) {
	n, err := in.file.ReadAt(p, offset)
	if changed := in.unchanged(); changed != nil {
		return 0, changed
	}
	return n, err
}

// unchanged also catches what the client cannot see: growth, and a change to a
// part that it has finished with.
func (in *input) unchanged() error {
	now, err := in.file.Stat()
	if err == nil && (now.Size() != in.opened.Size() || !now.ModTime().Equal(in.opened.ModTime())) {
		return fmt.Errorf("%w: %s was modified", client.ErrSourceChanged, in.name)
	}
	return err
}
