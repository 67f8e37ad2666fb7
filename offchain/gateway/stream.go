package gateway

import (
	"context"
	"io"

	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// stepBytes is what a download fetches at a time without read-ahead, and all that it then holds.
	stepBytes = 4 * mdu.BlobUserBytes
	// maxSteps bounds those fetches that are under way.
	maxSteps = 48
	// aheadsPerRun is how many times its read-ahead a download moves before it asks again.
	aheadsPerRun = 16
)

// streamer shares a fixed amount of memory among downloads. Each can always go on a step at a time.
// It earns read-ahead by what its client has taken, so slow clients hold little, and gives it back
// after each run, so long downloads share it.
type streamer struct {
	steps, ahead *semaphore.Weighted
	// most is the largest read-ahead of one download.
	most int64
}

func newStreamer(readAhead int64) *streamer {
	most := min(readAhead/2, client.DefaultReadAhead)
	return &streamer{semaphore.NewWeighted(maxSteps), semaphore.NewWeighted(readAhead), most}
}

// send writes the file's bytes from first up to end, each only once it is verified.
func (s *streamer) send(ctx context.Context, w io.Writer, file *client.Copy, first, end int64) error {
	var buffer []byte
	for at := first; at < end; {
		if ahead := s.lease(min(at-first, end-at)); ahead > 0 {
			reader := file.NewReader(ctx, at, min(end-at, aheadsPerRun*ahead), int(ahead))
			n, err := io.Copy(w, reader)
			_ = reader.Close()
			s.ahead.Release(ahead)
			if err != nil {
				return err
			}
			at += n
			continue
		}
		if buffer == nil {
			buffer = make([]byte, min(stepBytes, end-at))
		}
		part := buffer[:min(stepBytes-at%stepBytes, end-at)]
		if err := s.step(ctx, file, part, at); err != nil {
			return err
		}
		if _, err := w.Write(part); err != nil {
			return err
		}
		at += int64(len(part))
	}
	return nil
}

// lease takes as much of the read-ahead that is wanted as is free, or returns 0.
func (s *streamer) lease(wanted int64) int64 {
	for ahead := min(wanted, s.most); ahead >= client.MinReadAhead; ahead /= 2 {
		if s.ahead.TryAcquire(ahead) {
			return ahead
		}
	}
	return 0
}

func (s *streamer) step(ctx context.Context, file *client.Copy, part []byte, at int64) error {
	if err := s.steps.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.steps.Release(1)
	if n, err := file.ReadAt(ctx, part, at); n < len(part) {
		return err
	}
	return nil
}
