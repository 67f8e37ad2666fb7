package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/human"
)

const (
	// A round of sealing keeps about 400 bytes of memory for each change, so their number is bounded too.
	sealChanges, maxUnsealedChanges = 100_000, 250_000

	// A change without bytes may leave only this part of MinFree, so that users can still delete, and
	// the vault's own work that part, so that sealing can still empty the spool.
	deletionShare, housekeepingShare = 2, 8
)

// Status is how far sealing has come.
type Status struct {
	UnsealedBytes   int64
	UnsealedChanges uint64
	// UnsealedAge is that of the oldest unsealed change.
	UnsealedAge time.Duration
	// LostVolumes counts those that are in use and whose deals have ended.
	LostVolumes int
	// Refusal is why writes are refused, and Problem why sealing last failed. Either may be nil.
	Refusal, Problem error
}

// state is how far the changes have come, and how far sealing has.
type state struct {
	tally  tally
	sealed sealedState
}

func (s state) unsealed() bool { return s.unsealedChanges() > 0 }

func (s state) unsealedChanges() uint64 {
	return s.tally.Written - min(s.sealed.Through, s.tally.Written)
}

func (s state) unsealedAge() time.Duration {
	if !s.unsealed() {
		return 0
	}
	return max(time.Since(s.tally.Oldest), 0)
}

// backlog stands between the writers and the sealer.
type backlog struct {
	config Config
	funds  Funds
	spool  spool
	// wake has the sealer look at once.
	wake chan struct{}

	// mu orders changes, and guards the rest.
	mu sync.Mutex
	state
	// reserved is the bytes that writes under way may add.
	reserved int64
	shares   shares
	// wanted is the change up to which somebody waits for sealing.
	wanted uint64
	// problem is why the sealer's last attempt failed, and attempts counts those.
	problem     error
	attempts    uint64
	lostVolumes int
	// progress is closed and replaced whenever a waiter may have something to do.
	progress chan struct{}
}

func newBacklog(config Config, funds Funds, spool spool) *backlog {
	return &backlog{
		config: config, funds: funds, spool: spool, wake: make(chan struct{}, 1), progress: make(chan struct{}),
		shares: shares{map[string]int64{}, map[ExtentID]share{}},
	}
}

func (b *backlog) current() state {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.state
}

func (b *backlog) due() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.unsealed() && (b.wanted > b.sealed.Through || b.tally.Bytes >= b.config.SealSize ||
		b.unsealedChanges() >= sealChanges || b.unsealedAge() >= b.config.SealAge)
}

func (b *backlog) advance(sealed sealedState) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sealed = sealed
	b.owe()
	b.announce()
}

func (b *backlog) report(problem error, lostVolumes int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.attempts++
	b.problem, b.lostVolumes = problem, lostVolumes
	b.announce()
}

// Status answers at once.
func (b *backlog) Status() Status {
	full := b.spool.requireFree(b.config.MinFree)
	b.mu.Lock()
	defer b.mu.Unlock()
	return Status{
		UnsealedBytes: b.tally.Bytes, UnsealedChanges: b.unsealedChanges(), UnsealedAge: b.unsealedAge(),
		LostVolumes: b.lostVolumes, Refusal: cmp.Or(full, b.refusal("", 0, 0)), Problem: b.problem,
	}
}

// CheckFunds reports whether an idle vault could pay to seal the smallest write. It answers at once. While writes are
// waiting, the sealer finds that out, and Status tells of it.
func (b *backlog) CheckFunds() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.unsealed() {
		return nil
	}
	return b.funds.Check(ForWrites, Load{Bytes: 1, Volumes: 1, NewName: b.sealed.Head.CID == ""})
}

// announce wakes the waiters. It and the three functions after it are called with mu held.
func (b *backlog) announce() {
	close(b.progress)
	b.progress = make(chan struct{})
}

// want has the sealer start on a change at once.
func (b *backlog) want(seq uint64) {
	if seq <= b.wanted {
		return
	}
	b.wanted = seq
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

// owe has money kept for what is waiting.
func (b *backlog) owe() {
	var load Load
	if b.unsealed() {
		load = Load{b.tally.Bytes + 1, b.tally.Bytes/max(b.config.SealSize, 1) + 1, b.sealed.Head.CID == ""}
	}
	b.funds.Owe(load)
}

func (b *backlog) refusal(writer string, has, size int64) (err error) {
	switch taken := b.tally.Bytes + b.reserved; {
	case errors.Is(b.problem, ErrFenced):
		return b.problem
	case b.unsealedAge() > b.config.MaxUnsealedAge:
		limit := human.FormatDuration(b.config.MaxUnsealedAge)
		err = fmt.Errorf("%w: a write has waited for more than %s", ErrBehind, limit)
	case b.unsealedChanges() >= maxUnsealedChanges:
		err = fmt.Errorf("%w: %d changes are waiting", ErrBehind, b.unsealedChanges())
	case size > 0 && taken+size > b.config.MaxUnsealed:
		err = fmt.Errorf("%w: %s are waiting or on their way", ErrBehind, human.FormatSize(uint64(taken)))
	case size > 0:
		err = b.shares.refusal(writer, has, size, b.config.MaxUnsealed)
	}
	if err != nil && b.problem != nil {
		err = fmt.Errorf("%w, because: %s", err, b.problem.Error())
	}
	return err
}

// admit waits until a change may be made, and reserves room for that many bytes besides those it has.
func (b *backlog) admit(ctx context.Context, writer string, has, size int64) error {
	if has+size > b.config.MaxUnsealed {
		return fmt.Errorf("%w, which is %s", ErrTooLarge, human.FormatSize(uint64(b.config.MaxUnsealed)))
	}
	room := b.config.MinFree / deletionShare
	if size > 0 {
		room = b.config.MinFree + size
	}
	for deadline := time.Now().Add(b.config.Patience); ; {
		b.mu.Lock()
		// The writes under way may not have reached the disk yet.
		err := b.spool.requireFree(room + min(size, 1)*(b.reserved-has))
		if err == nil {
			err = b.refusal(writer, has, size)
		}
		// Waiting can help only if sealing makes room, or a write under way gives up.
		hopeful := errors.Is(err, ErrBehind) || errors.Is(err, ErrNoSpace) && b.tally.Bytes > size
		if err == nil {
			b.reserved += size
			b.shares.add(writer, size)
		} else if hopeful {
			b.want(b.tally.Written)
		}
		progress := b.progress
		b.mu.Unlock()
		if !hopeful {
			return err
		}
		select {
		case <-progress:
		case <-time.After(time.Until(deadline)):
			return err
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Flush returns once all changes so far are sealed. It gives up when an attempt that began after the
// call has failed.
func (b *backlog) Flush(ctx context.Context) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	goal, earlier := b.tally.Written, b.attempts
	b.want(goal)
	for b.sealed.Through < goal {
		// The attempt that is under way may have failed for a reason that has passed.
		if b.problem != nil && (b.attempts > earlier+1 || errors.Is(b.problem, errOvertaken)) {
			return fmt.Errorf("%w: %w", ErrUnsealed, b.problem)
		}
		progress := b.progress
		b.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		b.mu.Lock()
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}
