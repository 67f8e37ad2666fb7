package vault

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/internal/disk"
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

// Status answers at once.
func (v *Vault) Status() Status {
	full := v.requireFree(v.config.MinFree)
	v.mu.Lock()
	defer v.mu.Unlock()
	s := Status{UnsealedBytes: v.tally.Bytes, UnsealedChanges: v.unsealedChanges(), UnsealedAge: v.unsealedAge(), LostVolumes: v.lostVolumes, Refusal: full, Problem: v.problem}
	if full == nil {
		s.Refusal = v.refusal("", 0, 0)
	}
	return s
}

// CheckPurse reports whether an idle vault could pay to seal the smallest write. It answers at once. While writes are
// waiting, the sealer finds that out, and Status tells of it.
func (v *Vault) CheckPurse() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.unsealed() {
		return nil
	}
	return v.network.Check(ForWrites, Load{Bytes: 1, Volumes: 1, NewName: v.sealed.Head.CID == ""})
}

// unsealed and the four functions after it are called with mu held.
func (v *Vault) unsealed() bool { return v.unsealedChanges() > 0 }

func (v *Vault) unsealedChanges() uint64 {
	return v.tally.Written - min(v.sealed.Through, v.tally.Written)
}

func (v *Vault) unsealedAge() time.Duration {
	if !v.unsealed() {
		return 0
	}
	return max(time.Since(v.tally.Oldest), 0)
}

// owe tells the purse what is waiting.
func (v *Vault) owe() {
	var backlog Load
	if v.unsealed() {
		backlog = Load{v.tally.Bytes + 1, v.tally.Bytes/max(v.config.SealSize, 1) + 1, v.sealed.Head.CID == ""}
	}
	v.network.Owe(backlog)
}

func (v *Vault) refusal(writer string, has, size int64) (err error) {
	switch {
	case errors.Is(v.problem, ErrFenced):
		return v.problem
	case v.unsealedAge() > v.config.MaxUnsealedAge:
		err = fmt.Errorf("%w: a write has waited for more than %s", ErrBehind, human.FormatDuration(v.config.MaxUnsealedAge))
	case v.unsealedChanges() >= maxUnsealedChanges:
		err = fmt.Errorf("%w: %d changes are waiting", ErrBehind, v.unsealedChanges())
	case size > 0 && v.tally.Bytes+v.reserved+size > v.config.MaxUnsealed:
		err = fmt.Errorf("%w: %s are waiting or on their way", ErrBehind, human.FormatSize(uint64(v.tally.Bytes+v.reserved)))
	case size > 0:
		err = v.shares.refusal(writer, has, size, v.config.MaxUnsealed)
	}
	if err != nil && v.problem != nil {
		err = fmt.Errorf("%w, because: %s", err, v.problem.Error())
	}
	return err
}

func (v *Vault) requireFree(bytes int64) error {
	free, err := disk.Free(v.spool)
	if err == nil && free < uint64(bytes) {
		return ErrNoSpace
	}
	return err
}

// admit waits until a change may be made, and reserves room for that many bytes besides those it has.
func (v *Vault) admit(ctx context.Context, writer string, has, size int64) error {
	if has+size > v.config.MaxUnsealed {
		return fmt.Errorf("%w, which is %s", ErrTooLarge, human.FormatSize(uint64(v.config.MaxUnsealed)))
	}
	room := v.config.MinFree / deletionShare
	if size > 0 {
		room = v.config.MinFree + size
	}
	for deadline := time.Now().Add(v.config.Patience); ; {
		v.mu.Lock()
		// The writes under way may not have reached the disk yet.
		err := v.requireFree(room + min(size, 1)*(v.reserved-has))
		if err == nil {
			err = v.refusal(writer, has, size)
		}
		// Waiting can help only if sealing makes room, or a write under way gives up.
		hopeful := errors.Is(err, ErrBehind) || errors.Is(err, ErrNoSpace) && v.tally.Bytes > size
		if err == nil {
			v.reserved += size
			v.shares.add(writer, size)
		} else if hopeful {
			v.want(v.tally.Written)
		}
		progress := v.progress
		v.mu.Unlock()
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

// want has the sealer start on a change at once. The caller holds mu.
func (v *Vault) want(seq uint64) {
	if seq > v.wanted {
		v.wanted = seq
		v.nudge()
	}
}

// Flush returns once all changes so far are sealed. It gives up when an attempt that began after the
// call has failed.
func (v *Vault) Flush(ctx context.Context) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	goal, earlier := v.tally.Written, v.attempts
	for v.want(goal); v.sealed.Through < goal; {
		// The attempt that is under way may have failed for a reason that has passed.
		if v.problem != nil && (v.attempts > earlier+1 || errors.Is(v.problem, errOvertaken)) {
			return fmt.Errorf("%w: %w", ErrUnsealed, v.problem)
		}
		progress := v.progress
		v.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		if v.mu.Lock(); ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}
