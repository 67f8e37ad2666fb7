package vault

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// batchExtents are moved in one change, so that users' changes can come between.
const batchExtents = 500

// pending is a round whose volumes are stored. It is on disk before the name is moved, so that after
// a crash the vault can tell its own head from another's. It stays until it is known to have landed, or never to land.
type pending struct {
	// Landed is set once the name is known to have moved.
	Landed  bool
	Began   time.Time
	Next    sealedState
	Volumes map[volumeID]volume
	Victims []volumeID
	// Rewritten is set if the round has taken up a rewrite.
	Rewritten bool
}

// record writes down a stored round, with a member key for each extent in its new place.
func (r *round) record() error {
	p := &pending{Began: r.began, Next: r.next(), Volumes: map[volumeID]volume{}, Victims: r.plan.victims}
	p.Next.Head, p.Rewritten = Head{r.last().cid.String(), r.sealed.Head.Sequence + 1}, r.rewritten != nil
	if r.partial() {
		// What is left may be as old as the oldest that is sealed.
		p.Began = time.Time{}
	}
	if err := r.discardPending(); err != nil {
		return err
	}
	for _, d := range r.drafts {
		p.Volumes[d.id] = volume{CID: d.cid.String(), Size: d.size}
		for parts := range slices.Chunk(d.parts, batchExtents) {
			if err := r.index.housekeep(func(tx *Tx) {
				for _, part := range parts {
					if _, hasRecord := r.placed[part.ID]; hasRecord {
						tx.set(part.memberKey(), []byte(part.ID))
					}
				}
			}); err != nil {
				return err
			}
		}
	}
	return r.index.housekeep(func(tx *Tx) { setLocal(tx, pendingKey, p) })
}

func loadPending(from index) (p *pending, _ error) {
	err := from.View(func(tx *Tx) error { p, _ = getLocal[*pending](tx, pendingKey); return nil })
	return p, err
}

// discardPending forgets a round whose name can no longer move.
func (e *env) discardPending() error {
	unused := e.backlog.current().sealed.NextVolume.key()
	return e.index.housekeep(func(tx *Tx) {
		tx.remove(pendingKey)
		tx.removeRange(memberPrefix+unused, After(memberPrefix))
		tx.removeRange(routePrefix+unused, After(routePrefix))
	})
}

// publish moves the name to a pending round's head. With ErrGone, the round has to be abandoned.
func (s *sealer) publish(ctx context.Context, p *pending, from Head) error {
	var added []string
	for id, vol := range p.Volumes {
		added = append(added, vol.CID)
		// Whether a volume is really gone is for the chain to say, and not for a node that may be behind.
		if err := s.saveRoute(ctx, id, vol.CID); err != nil && !errors.Is(err, ErrGone) {
			return err
		}
	}
	slices.Sort(added)
	p.Next.Head.Sequence = from.Sequence + 1
	return s.network.MoveHead(ctx, from, p.Next.Head.CID, slices.Compact(added)...)
}

// abandon gives up a pending round. An earlier try to move the name may have landed unseen, or may yet land.
// Releasing the round's head succeeds only if none has, and then none can.
func (s *sealer) abandon(ctx context.Context, p *pending, at Head) error {
	err := s.index.housekeep(func(tx *Tx) {
		for _, vol := range p.Volumes {
			if _, found := loose.Get(tx, vol.CID); !found {
				markLoose(tx, vol.CID, looseVolume{})
			}
		}
	})
	if err != nil {
		return err
	}
	if err := s.releaseAt(ctx, at, []string{p.Next.Head.CID}); err != nil {
		return err
	}
	return s.discardPending()
}

// commit makes the index follow a head that is on chain. It can be repeated from any point.
func (s *sealer) commit(p *pending) error {
	if err := s.index.housekeep(func(tx *Tx) {
		if !p.Landed {
			for id, vol := range p.Volumes {
				volumes.Set(tx, id.key(), vol)
			}
			landed := *p
			landed.Landed = true
			setLocal(tx, pendingKey, landed)
		}
	}); err != nil {
		return err
	}
	for id := range p.Volumes {
		for from, more := int64(0), true; more; {
			if err := s.index.housekeep(func(tx *Tx) { from, more = moveIn(tx, id, from) }); err != nil {
				return err
			}
		}
	}
	lastHead := s.sealed().NextVolume - 1
	if err := s.index.housekeep(func(tx *Tx) { finish(tx, p, lastHead) }); err != nil {
		return err
	}
	s.backlog.advance(p.Next)
	return nil
}

// moveIn points a batch of a new volume's extents at it, and returns where to go on.
func moveIn(tx *Tx, id volumeID, from int64) (next int64, more bool) {
	count := 0
	for key, value := range tx.scan(memberPrefix+id.key(), number(uint64(from))) {
		to, extentID := place{id, int64(numberIn(key))}, ExtentID(value)
		count++
		if count > batchExtents {
			return to.Offset, true
		}
		switch x, found := extents.Get(tx, string(extentID)); {
		case !found:
			tx.remove(to.memberKey())
		case x.place != to:
			tx.vacate(extentID, x)
			x.place = to
			tx.occupy(extentID, x)
			extents.Set(tx, string(extentID), x)
		}
	}
	return 0, false
}

func finish(tx *Tx, p *pending, lastHead volumeID) {
	inRuns := runBytes(p.Next.Runs)
	for _, id := range p.Victims {
		if vol, _ := volumes.Get(tx, id.key()); vol.Live == 0 && inRuns[id] == 0 {
			volumes.Delete(tx, id.key())
			tx.remove(routePrefix + id.key())
			markLoose(tx, vol.CID, looseVolume{ID: id, LastHead: lastHead})
		} else {
			tx.fail(fmt.Errorf("%w: volume %d was compacted, but is in use", ErrDamaged, id))
		}
	}
	tx.removeRange(logPrefix, logPrefix+number(p.Next.Runs[0].Through+1))
	tx.removeRange(formerPrefix, formerPrefix+number(p.Next.Through+1))
	tx.remove(pendingKey)
	setLocal(tx, sealedKey, p.Next)
	if tx.tally.Oldest.Before(p.Began) {
		tx.tally.Oldest = p.Began
	}
}
