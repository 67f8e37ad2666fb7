package folder

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// readBuffer saves a call to the deal's reader for each small file.
	readBuffer = 256 << 10
	// maxGap is the most that is read past between two files. Beyond it a new range costs less.
	maxGap = 1 << 20
)

// RangeFunc opens length bytes of a deal, from an offset in its bytes.
type RangeFunc func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error)

// Tee returns a RangeFunc that also writes all that is read to progress, unless that is nil.
func (open RangeFunc) Tee(progress io.Writer) RangeFunc {
	if progress == nil {
		return open
	}
	return func(ctx context.Context, deal piece.CID, offset, length uint64) (io.ReadCloser, error) {
		reader, err := open(ctx, deal, offset, length)
		if err != nil {
			return nil, err
		}
		return struct {
			io.Reader
			io.Closer
		}{io.TeeReader(reader, progress), reader}, nil
	}
}

// remainder is a file, but for some bytes at its start.
type remainder struct {
	*Entry
	skipped uint64
}

func (r remainder) start() uint64 { return r.place.offset + r.skipped }
func (r remainder) end() uint64   { return r.place.offset + r.CID.Size }

func (r remainder) follows(last remainder) bool {
	return r.place.deal == last.place.deal && r.start() >= last.end() && r.start()-last.end() <= maxGap
}

// fetcher reads a manifest's files from its deals.
type fetcher struct {
	*Manifest
	home piece.CID
	open RangeFunc
}

// fetch has use read each of some files, which are in the order of their places, to its end. Neighbours come from
// one range.
func (f fetcher) fetch(ctx context.Context, files []remainder, use func(*Entry, io.Reader) error) error {
	for len(files) > 0 {
		count := 1
		for count < len(files) && files[count].follows(files[count-1]) {
			count++
		}
		if err := f.fetchRange(ctx, files[:count], use); err != nil {
			return err
		}
		files = files[count:]
	}
	return nil
}

func (f fetcher) fetchRange(ctx context.Context, files []remainder, use func(*Entry, io.Reader) error) error {
	deal, _, _ := f.Locate(*files[0].Entry, f.home)
	at, last := files[0].start(), files[len(files)-1]
	if last.end() > deal.Size {
		return restoreError(last.Entry, ErrWrongContent)
	}
	stream, err := f.open(ctx, deal, at, last.end()-at)
	if err != nil {
		return fmt.Errorf("reading deal %s: %w", deal, err)
	}
	defer stream.Close()
	reader := watchedReader{ctx: ctx, reader: bufio.NewReaderSize(stream, int(min(readBuffer, last.end()-at)))}
	for _, file := range files {
		_, err := io.CopyN(io.Discard, reader, int64(file.start()-at))
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err == nil {
			err = use(file.Entry, io.LimitReader(reader, int64(file.end()-file.start())))
		}
		if err != nil {
			return restoreError(file.Entry, err)
		}
		at = file.end()
	}
	return nil
}
