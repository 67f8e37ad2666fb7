package pack

import (
	"errors"
	"io/fs"
	"syscall"
)

func (f osFile) Allocate(from, to int64) error {
	err := syscall.Fallocate(int(f.Fd()), 0, from, to-from)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errors.ErrUnsupported), errors.Is(err, syscall.EINTR):
		return f.fill(from, to)
	}
	return &fs.PathError{Op: "allocate", Path: f.Name(), Err: err}
}
