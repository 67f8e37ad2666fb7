package bucket

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/nilchain/nilchain/offchain/s3"
)

// lastWords is what the worker logs before it ends its process, when its index cannot be synced.
const lastWords = "the index has failed"

// runWorker is s3.Run as a process of its own would run it. When the worker is about to exit, the goroutine that
// would do so is held for good, and the rest are killed and abandoned.
//
// An abandoned index is never closed, and Pebble remembers its locks by their paths. So each run reaches the home
// through a link of its own, whose removal also keeps what is left of it from the disk.
func (b *Bucket) runWorker(ctx context.Context) error {
	home := filepath.Join(b.Machine.Home, fmt.Sprint("run-", b.Boots))
	stale, _ := filepath.Glob(filepath.Join(b.Machine.Home, "run-*")) // The pattern is well formed.
	for _, link := range stale {
		if err := os.Remove(link); err != nil {
			return err
		}
	}
	if err := os.Symlink(".", home); err != nil {
		return err
	}
	ended := make(chan error, 1)
	exit := func() {
		cause := errors.New(lastWords)
		b.Count("exits of the S3 worker", 1)
		if ctx.Err() == nil {
			b.Machine.Crash(cause)
		}
		b.Wait(1)
		ended <- cause
		select {}
	}
	go func() { ended <- s3.Run(ctx, home, b.config, slog.New(exitWatcher{b.Machine.Log.Handler(), exit})) }()
	return <-ended
}

// exitWatcher calls exit, which does not return, after the lastWords.
type exitWatcher struct {
	slog.Handler
	exit func()
}

func (w exitWatcher) Handle(ctx context.Context, record slog.Record) error {
	err := w.Handler.Handle(ctx, record)
	if record.Message == lastWords {
		w.exit()
	}
	return err
}
