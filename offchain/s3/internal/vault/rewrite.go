package vault

import (
	"context"
	"slices"
)

// rewrite copies what is in use in sparse volumes to new ones, and stores those. It works beside the rounds, so
// that it holds up no write. The first round after it takes up its volumes, and retires the old ones.
type rewrite struct {
	victims []volumeID
	cancel  context.CancelFunc
	done    chan struct{}

	// The rest may be read once done is closed.
	drafts []*draft
	// unreadable has the victims that it could not copy.
	unreadable []volumeID
	err        error
}

// startRewrite must be called while no round is pending.
func (e *env) startRewrite(ctx context.Context, victims []volumeID) *rewrite {
	w := &rewrite{victims: victims, done: make(chan struct{})}
	ctx, w.cancel = context.WithCancel(ctx)
	l := e.newLayout(false)
	go func() {
		w.err = w.run(ctx, &l)
		l.close()
		close(w.done)
	}()
	return w
}

func (w *rewrite) run(ctx context.Context, l *layout) error {
	for _, id := range w.victims {
		// Without that volume the rest may not be worth their price, so it is planned again.
		if err := l.copyOut(ctx, id); err != nil {
			w.unreadable = append(w.unreadable, id)
			return err
		}
	}
	if l.tx.err != nil {
		return l.tx.err
	}
	for _, d := range l.drafts {
		if err := d.hash(); err != nil {
			return err
		}
		d.copied = true
	}
	w.drafts = l.drafts
	return l.storeDrafts(ctx, ForCompaction, l.drafts)
}

// ended is false for a nil rewrite, as copies is.
func (w *rewrite) ended() bool {
	if w == nil {
		return false
	}
	select {
	case <-w.done:
		return true
	default:
		return false
	}
}

func (w *rewrite) copies(id volumeID) bool { return w != nil && slices.Contains(w.victims, id) }

func (w *rewrite) stop() {
	if w != nil {
		w.cancel()
		<-w.done
	}
}
