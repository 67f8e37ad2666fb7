package upload

import (
	"context"
	"errors"
	"math/bits"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// offerWindow is how many MDUs are on offer at once.
	offerWindow = 4
	// A check takes one commitment, so it waits for checkMDUs, or for the time of checkBlobs commitments.
	checkMDUs, checkBlobs = 16, 300
	// lookInterval is how often a wait for providers is weighed against committing here.
	lookInterval = 20 * time.Millisecond
)

// delegation makes an upload's headers from the commitments of its data providers. It computes those that
// come too late, and checks the others before any root is committed. A nil one does nothing.
type delegation struct {
	*Upload
	// unchecked MDUs have all their commitments.
	unchecked []*draft
	checked   time.Time

	// The upload's lock guards the rest.
	pace pace
	// tree is set once the source is hashed. dealRead is set once the providers are known.
	tree             mdu.Tree
	hashed, dealRead bool
	// hurried is set while the deal needs a root at once, and hurriedBy is the last deadline that made it so.
	hurried   bool
	hurriedBy int64
	// frontier is the first MDU that lacks commitments, and drafts has those from it on.
	frontier uint64
	drafts   [offerWindow]*draft
	// offering counts the offers that are on their way.
	offering int
	// usual is a moving average of the time from a shard's arrival to an answer that was still wanted.
	usual time.Duration
	// delegates has the present one of each data slot, and all has every one that there has been.
	delegates [mdu.DataSlots]*delegate
	all       []*delegate
}

// draft is a header that is being filled in.
type draft struct {
	index  uint64
	header *mdu.Header
	// settled columns take no more answers. from has who gave each, unless it is computed here.
	settled mdu.Columns
	from    [mdu.DataSlots]*delegate
	// blend is of the columns that were given.
	blend *mdu.Blend
}

// worthDelegating is false for a file that can be committed here while its deal waits for a block.
func (u *Upload) worthDelegating() bool {
	if u.env.BlobTime == nil || u.job.CID.Size <= mdu.RowUserBytes {
		return false
	}
	blobs := u.job.CID.Size/mdu.BlobUserBytes + 1
	return chainview.Span(float64(blobs), u.env.BlobTime()) > u.job.Params.BlockTime
}

func newDelegation(u *Upload) *delegation {
	d := &delegation{Upload: u, pace: newPace(u.env.BlobTime(), u.mdus-u.assembly.Count), frontier: u.assembly.Count}
	if u.job.Resumed {
		// The providers may have their answers already.
		d.pace.credit += recallTimeout
	}
	for index := d.frontier; index < d.frontier+offerWindow; index++ {
		d.open(index)
	}
	u.encoder.Recall = d.recall
	return d
}

func (d *delegation) open(index uint64) {
	d.drafts[index%offerWindow] = &draft{index: index, header: new(mdu.Header)}
}

// advance moves on from a draft that is complete. The caller holds the lock.
func (d *delegation) advance() {
	d.open(d.frontier + offerWindow)
	d.frontier, d.pace.straggled = d.frontier+1, 0
}

func (d *delegation) run() error {
	if d.frontier == d.mdus {
		return nil
	}
	tree, err := d.job.Source.Tree(d.ctx, d.job.CID)
	if err != nil {
		return err
	}
	d.update(func() { d.tree, d.hashed = tree, true })
	defer d.encoder.Expect(encode.Offers, encode.Nowhere)
	d.checked = time.Now()
	for index := d.frontier; index < d.mdus; index++ {
		d.encoder.Expect(encode.Offers, index)
		next := d.drafts[index%offerWindow]
		if err := d.awaitProviders(index); err != nil {
			return err
		}
		if err := d.complete(next); err != nil {
			return err
		}
		d.unchecked = append(d.unchecked, next)
		var due bool
		d.update(func() {
			d.advance()
			due, d.hurried = d.checkIsDue(), false
		})
		if due {
			if err := d.check(); err != nil {
				return err
			}
		}
	}
	return nil
}

// hurry has the next MDU completed here and committed at once, because the deal's deadline is near. Roots are
// otherwise held back for as long as the link and the client's own speed suggest, which may be longer.
func (d *delegation) hurry(deadline int64) {
	if d == nil {
		return
	}
	d.update(func() {
		if deadline != d.hurriedBy {
			d.hurried, d.hurriedBy = true, deadline
		}
	})
}

// checkIsDue is called with the lock held.
func (d *delegation) checkIsDue() bool {
	waiting, left := uint64(len(d.unchecked)), d.mdus-d.frontier
	// An MDU that was committed here needs no check. Unless there is time in hand, the checks come
	// closer towards the end, so that few shards are left to send after the last.
	return d.hurried || d.unchecked[0].blend == nil || left == 0 || left <= waiting && !d.pace.ahead() ||
		waiting == checkMDUs || time.Since(d.checked) > checkBlobs*d.pace.blob
}

// complete returns once a draft has all its commitments.
func (d *delegation) complete(next *draft) error {
	for done := false; !done; {
		var (
			patience time.Duration
			chosen   *draft
			own      mdu.Columns
		)
		d.update(func() { patience = d.patience() })
		began := time.Now()
		look, cancel := context.WithTimeout(d.ctx, patience)
		_ = d.await(look, func() bool { return d.decided(next) }) // Its own end is no failure.
		cancel()
		if d.ctx.Err() != nil {
			return context.Cause(d.ctx)
		}
		d.update(func() {
			chosen, own = d.takeOver(next, time.Since(began))
			done = next.settled == mdu.AllColumns
		})
		if err := d.commitHere(chosen, own); err != nil {
			return err
		}
	}
	return d.encoder.Use(d.ctx, next.index, func(m *mdu.MDU) (err error) {
		next.header.BlobRoots = m.Header.BlobRoots
		if next.given() != 0 {
			defer d.paySince(time.Now())
			next.blend, err = m.Blend(next.given())
		}
		return err
	})
}

func (d *delegation) paySince(began time.Time) {
	d.update(func() { d.pace.pay(time.Since(began)) })
}

func (next *draft) given() (columns mdu.Columns) {
	for slot, from := range next.from {
		if from != nil {
			columns |= mdu.Column(mdu.Slot(slot))
		}
	}
	return columns
}

// addClaims adds one for each column that was given, under the provider that gave it.
func (next *draft) addClaims(m *mdu.MDU, claims map[*delegate][]mdu.Claim) error {
	for _, g := range next.from {
		if g == nil {
			continue
		}
		blend, err := m.Blend(mdu.Column(g.slot))
		if err != nil {
			return err
		}
		claims[g] = append(claims[g], mdu.Claim{Blend: blend, Header: next.header})
	}
	return nil
}

// commitHere is for columns that are settled, so nobody else writes them.
func (d *delegation) commitHere(next *draft, columns mdu.Columns) error {
	if columns == 0 {
		return nil
	}
	return d.encoder.Use(d.ctx, next.index, func(m *mdu.MDU) error {
		next.header.BlobRoots = m.Header.BlobRoots
		began := time.Now()
		err := m.Commit(d.env.Committer, next.header, columns)
		d.update(func() { d.pace.observe(time.Since(began), bits.OnesCount8(uint8(columns))) })
		return err
	})
}

// check verifies the unchecked MDUs together, and has them committed.
func (d *delegation) check() error {
	var claims []mdu.Claim
	for _, next := range d.unchecked {
		if next.blend != nil {
			claims = append(claims, mdu.Claim{Blend: next.blend, Header: next.header})
		}
	}
	var err error
	if len(claims) > 0 {
		began := time.Now()
		err = mdu.CheckClaims(d.env.Committer, claims...)
		d.paySince(began)
	}
	if errors.Is(err, mdu.ErrWrongCommitment) {
		err = d.correct()
	}
	for _, next := range d.unchecked {
		if err == nil {
			d.encoder.Keep(next.index, next.header)
			err = d.queue(next.header)
		}
	}
	d.unchecked, d.checked = nil, time.Now()
	return err
}

// correct checks each provider's answers apart. Those of one that is wrong are computed here, from now on.
func (d *delegation) correct() error {
	claims := map[*delegate][]mdu.Claim{}
	for _, next := range d.unchecked {
		err := d.encoder.Use(d.ctx, next.index, func(m *mdu.MDU) error { return next.addClaims(m, claims) })
		if err != nil {
			return err
		}
	}
	for g, own := range claims {
		err := mdu.CheckClaims(d.env.Committer, own...)
		if err == nil {
			continue
		} else if !errors.Is(err, mdu.ErrWrongCommitment) {
			return err
		}
		d.update(func() { g.dismiss(err) })
		for _, next := range d.unchecked {
			if next.from[g.slot] == g {
				if err := d.commitHere(next, mdu.Column(g.slot)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// followSlots matches the delegates to the providers of the data slots. The caller holds the lock.
func (d *delegation) followSlots(deal *types.Deal, height int64) {
	if d == nil {
		return
	}
	if !d.dealRead {
		// No provider must refuse an offer on a state from before the deal.
		d.dealRead, d.height = true, max(d.height, height)
	}
	for slot, old := range d.delegates {
		provider := deal.Slots[slot].Provider
		if old != nil && old.provider == provider {
			continue
		}
		if old != nil {
			old.cancel()
		}
		d.delegates[slot] = nil
		if provider != "" {
			d.delegates[slot] = d.startDelegate(mdu.Slot(slot), provider)
			d.all = append(d.all, d.delegates[slot])
		}
	}
}

// faults names the providers that gave wrong commitments, and those that gave none and are not named already.
func (d *delegation) faults(named []fault.Fault) (faults []fault.Fault) {
	if d == nil {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, g := range d.all {
		isNamed := slices.ContainsFunc(named, func(f fault.Fault) bool { return f.Provider == g.provider })
		if g.lied || g.err != nil && len(g.has) == 0 && !isNamed {
			f := fault.Fault{Deal: d.id, Slot: int(g.slot), Provider: g.provider, Endpoint: g.endpoint, Err: g.err}
			faults = append(faults, f)
		}
	}
	return faults
}
