package pack

import (
	"fmt"
	"io"
	"os"
)

// witnessedFS changes no folder while a file that shows the disk to be there is missing.
type witnessedFS struct {
	fileSystem
	witness string
}

func (w witnessedFS) check() error {
	f, err := w.fileSystem.Open(w.witness, os.O_RDONLY)
	if err != nil {
		// The cause is left out of the chain, as a missing file has other meanings to the store.
		return fmt.Errorf("the store's disk is not there: %s", err.Error())
	}
	return f.Close()
}

func (w witnessedFS) do(change func() error) error {
	if err := w.check(); err != nil {
		return err
	}
	return change()
}

func (w witnessedFS) Open(path string, flag int) (file, error) {
	if flag&os.O_CREATE != 0 {
		if err := w.check(); err != nil {
			return nil, err
		}
	}
	return w.fileSystem.Open(path, flag)
}

func (w witnessedFS) Lock(path string) (io.Closer, error) {
	if err := w.check(); err != nil {
		return nil, err
	}
	return w.fileSystem.Lock(path)
}

func (w witnessedFS) Mkdir(path string) error {
	return w.do(func() error { return w.fileSystem.Mkdir(path) })
}

func (w witnessedFS) Rename(from, to string) error {
	return w.do(func() error { return w.fileSystem.Rename(from, to) })
}

func (w witnessedFS) Remove(path string) error {
	return w.do(func() error { return w.fileSystem.Remove(path) })
}
