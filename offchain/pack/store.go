package pack

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
)

// Store is an open store. It is safe for concurrent use.
type Store struct {
	fs   fileSystem
	dir  string
	opts Options

	current atomic.Pointer[state]
	files   chunkFiles
	nodes   nodeCache

	life context.Context // ends at Close
	end  context.CancelCauseFunc

	// Locks are taken in this order.
	upkeep chan struct{} // held through a collection or a repair
	turn   chan struct{} // held while using writer

	writer      *writer // nil in a follower
	queue       queue
	repairsDue  atomic.Int32 // callers waiting to repair; a collection gives way
	refreshLock sync.Mutex
	closeOnce   sync.Once
}

// Close stops a running collection, waits for the commit in progress and
// releases the store. Later calls do nothing.
func (s *Store) Close() (err error) {
	s.closeOnce.Do(func() {
		s.end(ErrClosed)
		if s.writer != nil {
			s.upkeep <- struct{}{}
			// The files are closed even if the checkpoint fails.
			err = s.inTurn(func(w *writer) error { return errors.Join(w.checkpoint(), w.closeFiles()) })
			<-s.upkeep
		}
		s.refreshLock.Lock()
		defer s.refreshLock.Unlock()
		s.files.follow(nil)
		s.nodes.reset()
	})
	return err
}

func (s *Store) writable() error {
	if s.life.Err() != nil {
		return ErrClosed
	}
	if s.writer == nil {
		return ErrReadOnly
	}
	return nil
}

func (s *Store) inTurn(do func(*writer) error) error {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	return do(s.writer)
}

// inUpkeep runs do alone among collections and repairs, under a context that
// also ends at Close.
func (s *Store) inUpkeep(ctx context.Context, do func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.life, func() { cancel(ErrClosed) })()
	select {
	case s.upkeep <- struct{}{}:
		defer func() { <-s.upkeep }()
	case <-ctx.Done():
	}
	if err := s.writable(); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return classify(do(ctx))
}

// publish shows st to readers. This is all that a switch means to them.
func (s *Store) publish(st *state) {
	if old := s.current.Swap(st); old == nil || old.control != st.control {
		s.files.follow(st.control)
	}
}

// latest returns the newest state.
func (s *Store) latest() (*state, error) {
	if s.life.Err() != nil {
		return nil, ErrClosed
	}
	if s.writer == nil {
		return s.refresh(false)
	}
	return s.current.Load(), nil
}

// superseded reports whether corruption met in st may only mean that the files
// have changed since, so that the read is worth repeating.
func (s *Store) superseded(st *state) (bool, error) {
	now := s.current.Load()
	if s.writer == nil {
		var err error
		if now, err = s.refresh(true); err != nil {
			return false, err
		}
	}
	return now.control != st.control || now.head.id < st.head.id, nil
}

// refresh brings a follower up to date. It scans from the head it knows, or
// with distrust from the checkpoint, in case the writer took that head back.
func (s *Store) refresh(distrust bool) (*state, error) {
	s.refreshLock.Lock()
	defer s.refreshLock.Unlock()
	if s.life.Err() != nil {
		return nil, ErrClosed
	}
	st := s.current.Load()
	if st == nil {
		st = &state{}
	}
	for scanned := false; ; scanned = true {
		// Read again after the scan, as the chunk may have been closed meanwhile.
		ctl, _, err := readControl(s.fs, s.dir, st.control)
		if errors.Is(err, fs.ErrNotExist) {
			if _, err = s.chunksIn(s.dir); err == nil {
				err = corruptf("the control file is missing")
			}
		}
		if err != nil {
			return nil, err
		}
		if ctl == st.control && scanned {
			return st, nil
		}
		if ctl != st.control || distrust {
			st = &state{ctl, ctl.checkpoint}
			s.nodes.reset()
		}
		head, err := s.scanHead(st)
		if err != nil && !errors.Is(err, ErrCorrupt) {
			return nil, err
		}
		st = &state{ctl, head}
		s.publish(st)
		if err == nil {
			return st, nil
		}
	}
}

func (s *Store) scanHead(st *state) (commit, error) {
	h, err := s.files.acquire(st.control, st.open())
	if err != nil {
		return st.head, err
	}
	defer h.release()
	tail, err := scanTail(h.file, st)
	return tail.head, err
}
