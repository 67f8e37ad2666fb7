//go:build !linux

package pack

func (f osFile) Allocate(from, to int64) error { return f.fill(from, to) }
