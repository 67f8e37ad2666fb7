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
// a crash the vault can tell its own head from another's.
type pending struct {
	From Head
	// Landed is set once the name is known to have moved.
	Landed  bool
	Began   time.Time
	Next    sealedState
	Volumes map[volumeID]volume
	Victims []volumeID
}

// record writes down a stored round, with a member key for each extent in its new place.
func (r *round) record(from Head) (*pending, error) {
	p := &pending{From: from, Began: r.began, Next: r.base, Volumes: map[volumeID]volume{}, Victims: r.plan.victims}
	p.Next.Head, p.Next.Through = Head{r.last().cid.String(), from.Sequence + 1}, r.through
	p.Next.Runs, p.Next.NextVolume, p.Next.Own = r.runs, r.last().id+1, true
	if err := r.v.discardPending(); err != nil {
		return nil, err
	}
	for _, d := range r.drafts {
		p.Volumes[d.id] = volume{CID: d.cid.String(), Size: d.size}
		for parts := range slices.Chunk(d.parts, batchExtents) {
			if err := r.v.housekeep(func(tx *Tx) {
				for _, part := range parts {
					if _, hasRecord := r.placed[part.ID]; hasRecord {
						tx.set(part.memberKey(), []byte(part.ID))
					}
				}
			}); err != nil {
				return nil, err
			}
		}
	}
	return p, r.v.housekeep(func(tx *Tx) { setLocal(tx, pendingKey, p) })
}

// housekeep makes a change of the vault's own.
func (v *Vault) housekeep(change func(*Tx)) error {
	if err := v.requireFree(v.config.MinFree / housekeepingShare); err != nil {
		return err
	}
	return v.update(false, func(tx *Tx) error { change(tx); return nil })
}

func (v *Vault) loadPending() (p *pending, _ error) {
	err := v.View(func(tx *Tx) error { p, _ = getLocal[*pending](tx, pendingKey); return nil })
	return p, err
}

// discardPending forgets a round whose name can no longer move.
func (v *Vault) discardPending() error {
	return v.housekeep(func(tx *Tx) {
		tx.remove(pendingKey)
		tx.removeRange(memberPrefix+v.sealed.NextVolume.key(), After(memberPrefix))
		tx.removeRange(routePrefix+v.sealed.NextVolume.key(), After(routePrefix))
	})
}

// publish takes a pending round to its end, given the name as it is now. It returns the CIDs of the
// volumes that are no longer needed. With ErrHeadMoved or ErrGone, the round may have to be stored again.
func (v *Vault) publish(ctx context.Context, p *pending, head Head) (retired []string, _ error) {
	switch {
	case p.Landed || head.CID == p.Next.Head.CID:
	case head.Sequence < p.From.Sequence:
		return nil, errNodeBehind
	case head != p.From:
		return nil, errors.Join(ErrHeadMoved, v.discardPending())
	default:
		for id, vol := range p.Volumes {
			if err := v.saveRoute(ctx, id, vol.CID); errors.Is(err, ErrGone) {
				return nil, errors.Join(err, v.discardPending())
			} else if err != nil {
				return nil, err
			}
		}
		if err := v.network.MoveHead(ctx, p.From, p.Next.Head.CID); err != nil {
			return nil, err
		}
	}
	return v.commit(p)
}

func (v *Vault) saveRoute(ctx context.Context, id volumeID, cid string) error {
	route, err := v.network.Route(ctx, cid)
	if err != nil {
		return err
	}
	return v.housekeep(func(tx *Tx) {
		if old, _ := tx.get(routePrefix + id.key()); !slices.Equal(old, route) {
			tx.set(routePrefix+id.key(), route)
		}
	})
}

// commit makes the index follow a head that is on chain. It can be repeated from any point.
func (v *Vault) commit(p *pending) (retired []string, _ error) {
	if err := v.housekeep(func(tx *Tx) {
		if !p.Landed {
			for id, vol := range p.Volumes {
				volumes.Set(tx, id.key(), vol)
			}
			landed := *p
			landed.Landed = true
			setLocal(tx, pendingKey, landed)
		}
	}); err != nil {
		return nil, err
	}
	for id := range p.Volumes {
		for from, more := int64(0), true; more; {
			if err := v.housekeep(func(tx *Tx) { from, more = moveIn(tx, id, from) }); err != nil {
				return nil, err
			}
		}
	}
	if err := v.housekeep(func(tx *Tx) { retired = v.finish(tx, p) }); err != nil {
		return nil, err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.sealed = p.Next
	v.announce()
	return retired, nil
}

// moveIn points a batch of a new volume's extents at it, and returns where to go on.
func moveIn(tx *Tx, id volumeID, from int64) (next int64, more bool) {
	count := 0
	for key, value := range tx.scan(memberPrefix+id.key(), number(uint64(from))) {
		to, extentID := place{id, int64(numberIn(key))}, ExtentID(value)
		if count++; count > batchExtents {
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

func (v *Vault) finish(tx *Tx, p *pending) (retired []string) {
	inRuns := runBytes(p.Next.Runs)
	for _, id := range p.Victims {
		if vol, _ := volumes.Get(tx, id.key()); vol.Live == 0 && inRuns[id] == 0 {
			volumes.Delete(tx, id.key())
			tx.remove(routePrefix + id.key())
			retired = append(retired, vol.CID)
		} else {
			tx.fail(fmt.Errorf("%w: volume %d was compacted, but is in use", ErrDamaged, id))
		}
	}
	tx.removeRange(logPrefix, logPrefix+number(p.Next.Runs[0].Through+1))
	tx.remove(pendingKey)
	setLocal(tx, sealedKey, p.Next)
	if tx.tally.Oldest.Before(p.Began) {
		tx.tally.Oldest = p.Began
	}
	return retired
}
