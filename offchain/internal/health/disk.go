package health

import (
	"context"
	"errors"

	"github.com/nilchain/nilchain/internal/disk"
)

// Disk passes while a worker could write that many more bytes in a folder.
func Disk(dir string, bytes uint64) Check {
	return Check{Subject: "its disk", Interval: Often, Run: func(context.Context) error {
		if err := disk.CheckWritable(dir); err != nil {
			return errors.Join(Problem("it cannot write to its disk"), err)
		}
		free, err := disk.Free(dir)
		if err == nil && free < bytes {
			return Problem("its disk is full")
		}
		return err
	}}
}
