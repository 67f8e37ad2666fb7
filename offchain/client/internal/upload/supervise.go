package upload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// checkInterval is the longest between two looks at the senders.
	checkInterval = 200 * time.Millisecond
	// attestBlocks is how long a provider that has its shards is given to attest.
	attestBlocks = 6
)

// These say how long an upload waits for a slow provider. The timeout is Env.Timeout.
const (
	// An active deal is safe already, and repair fills what it lacks. So its last slots may add only 1/graceDivisor
	// to the time that the upload has taken, or of the timeout if that is longer.
	graceDivisor = 2
	// A provider is given up sooner if one shard takes it stragglerFactor times as long as the slowest of those that
	// have attested took. On a fast network a mere hiccup does that, so the shard must also have taken
	// 1/hiccupDivisor of the timeout.
	stragglerFactor = 2
	hiccupDivisor   = 5
	// A pending deal that makes no progress is given up after one timeout. But if the chain will hand a slot to
	// another provider within handoverTimeouts, the upload waits for that, and allows the newcomer one more.
	handoverTimeouts = 2
)

var (
	errNoProvider  = errors.New("has no provider")
	errNotAttested = errors.New("has its shards but has not attested")
)

// supervisor follows the deal block by block, keeps a sender on each slot that
// is to be filled, and decides when the upload has succeeded or failed.
type supervisor struct {
	*Upload
	amendments
	started time.Time
	// attestTime is how long attestBlocks take.
	attestTime time.Duration

	// deal is as of the block at seen, which was read at refreshed.
	deal      types.Deal
	seen      int64
	refreshed time.Time

	// advanced is when a shard was last accepted or a slot attested.
	advanced time.Time
	// usual is the longest that a provider who attested took over its last shard.
	usual time.Duration
	// active is when the deal was first seen readable, and delivered the height
	// from which no more senders were waited for.
	active    time.Time
	delivered int64
}

func newSupervisor(u *Upload) *supervisor {
	now := time.Now()
	return &supervisor{
		Upload: u, started: now, refreshed: now, advanced: now, attestTime: attestBlocks * u.job.Params.BlockTime,
		amendments: amendments{widening: math.ZeroInt(), replaced: map[string]bool{}},
	}
}

// run returns once the deal is active.
func (s *supervisor) run(progress func(done uint64)) error {
	for {
		if err := s.refresh(); err != nil || s.ctx.Err() != nil {
			return cmp.Or(context.Cause(s.ctx), err)
		}
		if s.seen == 0 || s.seen < s.amended {
			continue
		}
		if err := s.amend(); err != nil {
			return err
		}
		done, err := s.judge()
		progress(s.uploaded())
		if done || err != nil {
			return err
		}
	}
}

// refresh waits a moment for a new block, and reads the deal if one comes.
func (s *supervisor) refresh() error {
	pause, cancel := context.WithTimeout(s.ctx, checkInterval)
	defer cancel()
	var (
		height int64
		deal   types.Deal
		err    error
	)
	if s.seen == 0 {
		height, err = s.env.Chain.Height(s.ctx)
	} else {
		height, err = s.env.Chain.WaitHeight(pause, s.seen+1)
	}
	if err == nil {
		deal, err = s.env.Chain.Deal(chain.AtHeight(s.ctx, height), s.id)
	}
	if err != nil {
		return s.outlast(pause, err)
	}
	if !deal.Status.Live() {
		return types.ErrDealStatus.Wrapf("deal %d is %s", deal.Id, deal.Status.Word())
	}
	if deal.Attested() > s.deal.Attested() {
		s.advanced = time.Now()
	}
	s.deal, s.seen, s.refreshed = deal, height, time.Now()
	s.noteCommitted(deal.CommittedMdus, height)
	s.update(s.followSlots)
	return nil
}

// outlast waits out the pause after a failure to read the deal, and returns nil unless the node is given up.
func (s *supervisor) outlast(pause context.Context, cause error) error {
	if errors.Is(cause, chain.ErrClosed) {
		return cause
	}
	<-pause.Done()
	switch silent := time.Since(s.refreshed); {
	case silent <= chainview.NodeOutage+s.attestTime:
		return nil
	case errors.Is(cause, context.DeadlineExceeded):
		return fmt.Errorf("no block from node %s for %s", s.env.Chain.Node(), silent.Round(time.Second))
	default:
		return cause
	}
}

// followSlots matches the senders to the providers that have yet to fill their slots.
func (s *supervisor) followSlots() {
	s.delegation.followSlots(&s.deal, s.seen)
	for slot := range mdu.Slot(len(s.deal.Slots)) {
		if int(slot) == len(s.senders) {
			s.senders = append(s.senders, nil)
		}
		filler, old := s.deal.Slots[slot].Filler(), s.senders[slot]
		if old != nil && old.provider == filler {
			continue
		}
		if old != nil {
			old.cancel()
			s.usual = max(s.usual, old.took)
		}
		s.senders[slot] = nil
		if filler != "" {
			s.senders[slot] = s.startSender(slot, filler)
		}
	}
}

// working reports whether a sender has more to send and is not failing.
func (u *Upload) working(s *sender) bool { return s != nil && s.sent < u.mdus && s.err == nil }

func (s *supervisor) judge() (done bool, err error) {
	if s.seen < s.amended {
		return false, nil
	}
	if s.deal.Status.Readable() {
		if !s.settled() {
			return false, nil
		}
		return true, requireRecoverable(&s.deal)
	}
	if !s.hopeless() {
		return false, nil
	}
	failure := &shortfallError{needed: s.deal.SlotsToActivate(), slots: len(s.senders), faults: s.faults()}
	return false, fmt.Errorf("%w: %w", fault.ErrUnavailable, failure)
}

// requireRecoverable refuses a stalled deal, unless enough of its slots have just been filled again.
func requireRecoverable(deal *types.Deal) error {
	held := 0
	for _, slot := range deal.Slots {
		if slot.Good() || slot.Standby != "" && !slot.StandbyMissed {
			held++
		}
	}
	if deal.Stalled() && held < deal.SlotsToRebuild() {
		return types.ErrDealStatus.Wrapf("deal %d, which has this file, is stalled with %d of the %d slots that it "+
			"needs; wait for its providers, or cancel it and put the file again", deal.Id, held, deal.SlotsToRebuild())
	}
	return nil
}

// settled reports whether an active deal's last slots are filled or not worth
// waiting for. A sender is waited for while it keeps near the others' pace.
func (s *supervisor) settled() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.active.IsZero() {
		s.active = time.Now()
	}
	inGrace := time.Since(s.active) < max(s.env.Timeout, s.active.Sub(s.started))/graceDivisor
	shardLimit := max(s.env.Timeout/hiccupDivisor, stragglerFactor*s.usual)
	attesting := false
	for _, sender := range s.senders {
		if s.working(sender) && inGrace && (sender.asked.IsZero() || time.Since(sender.asked) < shardLimit) {
			s.delivered = 0
			return false
		}
		attesting = attesting || sender != nil && sender.sent == s.mdus
	}
	s.delivered = cmp.Or(s.delivered, s.seen)
	return !attesting || s.seen >= s.delivered+attestBlocks || time.Since(s.refreshed) > s.env.Timeout
}

// hopeless reports whether a pending deal is too short of providers to wait on.
func (s *supervisor) hopeless() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	down, working := 0, false
	patience := s.env.Timeout + s.attestTime
	for slot, sender := range s.senders {
		if sender == nil {
			continue
		}
		if sender.err != nil && time.Since(sender.failing) > s.env.Timeout || sender.isPrivate() {
			down++
		}
		if sender.accepted.After(s.advanced) {
			s.advanced = sender.accepted
		}
		working = working || s.working(sender)
		deadline := s.deal.Slots[slot].Deadline
		handover := chainview.Span(float64(deadline-s.seen), s.job.Params.BlockTime)
		if deadline != 0 && handover < handoverTimeouts*s.env.Timeout {
			patience = (handoverTimeouts+1)*s.env.Timeout + s.attestTime
		}
	}
	// With 8 slots filled the chain would replace the rest, so those are worth finishing.
	// Time counts up to the last block, since nobody can attest on a halted chain.
	return len(s.senders)-down < mdu.DataSlots || !working && s.refreshed.Sub(s.advanced) > patience
}

// uploaded is the bytes whose shards enough providers have to activate the deal.
func (s *supervisor) uploaded() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	sent := make([]uint64, len(s.senders))
	for slot, sender := range s.senders {
		if s.deal.Slots[slot].Attested {
			sent[slot] = s.mdus
		} else if sender != nil {
			sent[slot] = sender.sent
		}
	}
	slices.Sort(sent)
	return min(s.job.CID.Size, sent[len(sent)-s.deal.SlotsToActivate()]*mdu.UserBytes)
}

// faults says why each unattested slot is so. While the deal is pending it
// leaves out those that were only cut short.
func (s *supervisor) faults() (faults []fault.Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for slot, sender := range s.senders {
		f := fault.Fault{Deal: s.deal.Id, Slot: slot, Err: errNoProvider}
		if s.deal.Slots[slot].Attested || s.working(sender) && !s.deal.Status.Readable() {
			continue
		}
		if sender != nil {
			f.Provider, f.Endpoint, f.Err = sender.provider, sender.endpoint, cmp.Or(sender.err, errNotAttested)
		}
		if s.working(sender) {
			f.Err = transfer.ErrSlow
		}
		faults = append(faults, f)
	}
	return faults
}

// shortfallError names the slots that keep a deal from becoming active.
type shortfallError struct {
	needed, slots int
	faults        []fault.Fault
}

func (e *shortfallError) Error() string {
	parts := []string{fmt.Sprintf("a deal needs %d of its %d slots, and %d failed", e.needed, e.slots, len(e.faults))}
	for _, f := range e.faults {
		parts = append(parts, f.String())
	}
	return strings.Join(parts, "; ")
}

func (e *shortfallError) Unwrap() []error {
	causes := make([]error, len(e.faults))
	for i, f := range e.faults {
		causes[i] = f.Err
	}
	return causes
}
