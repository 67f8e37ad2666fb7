package node

import (
	"context"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/internal/disk"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/retry"
)

const (
	// leastFree is a few of the largest blocks. On a full disk the databases do not always fail: they
	// may retry for ever, and the node would then look alive and make no blocks.
	leastFree    = 32 << 20
	diskInterval = time.Second
)

// checkDisk passes a disk that cannot be asked, such as before its folder exists.
func checkDisk(dir string) error {
	if free, err := disk.Free(dir); err == nil && free < leastFree {
		return fmt.Errorf("the disk of %s is full: %s is free, and a node needs %s",
			dir, human.FormatSize(free), human.FormatSize(leastFree))
	}
	return nil
}

// watchDisk returns once the disk is full, or with nil when ctx ends.
func watchDisk(ctx context.Context, dir string) error {
	for retry.Pause(ctx, diskInterval) {
		if err := checkDisk(dir); err != nil {
			return err
		}
	}
	return nil
}
