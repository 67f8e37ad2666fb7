package vault

import (
	"context"
	"fmt"
	"maps"
	"slices"
)

// looseVolume is the record, by its CID, of a volume that the vault has begun to store or has stopped using. These
// records are sealed like any others, and the vault releases no volume without one.
type looseVolume struct {
	// Writes identifies a full volume of unsealed writes, which a later round may use.
	Writes string `json:",omitzero"`
	// Copy is set for one that compaction is storing.
	Copy bool `json:",omitzero"`
	// A volume that was in use has its ID, and was needed by the heads with ids from that to LastHead.
	ID       volumeID `json:",omitzero"`
	LastHead volumeID `json:",omitzero"`
}

// markLoose keeps what is known of earlier heads, since a volume can be made again with the very same bytes.
func markLoose(tx *Tx, cid string, l looseVolume) {
	old, found := loose.Get(tx, cid)
	if old.ID != spooled && (l.ID == spooled || old.ID < l.ID) {
		l.ID = old.ID
	}
	l.LastHead = max(l.LastHead, old.LastHead)
	if !found || l != old {
		loose.Set(tx, cid, l)
	}
}

// Tracks reports whether the vault has begun to store a volume, and will itself use it or release it.
func (v *Vault) Tracks(cid string) bool {
	var found bool
	err := v.View(func(tx *Tx) error { _, found = loose.Get(tx, cid); return nil })
	return found || err != nil
}

// holdings is what the vault's records say of the volumes that are its own.
type holdings struct {
	loose map[string]looseVolume
	used  map[string]volumeID
}

func readHoldings(tx *Tx) holdings {
	h := holdings{maps.Collect(loose.Range(tx, "", "")), map[string]volumeID{}}
	if len(h.loose) == 0 {
		return h
	}
	for key, vol := range volumes.Range(tx, "", "") {
		h.used[vol.CID] = volumeID(numberIn(key))
	}
	return h
}

// idOf returns the id of a volume that is or was in use, and otherwise spooled.
func (h holdings) idOf(cid string) volumeID { return max(h.used[cid], h.loose[cid].ID) }

// release lets go of the loose volumes, except those to spare and those that the owner's other names may need.
// No round may be pending.
func (s *sealer) release(ctx context.Context, spare func(looseVolume) bool) error {
	var h holdings
	if err := s.index.View(func(tx *Tx) error { h = readHoldings(tx); return nil }); err != nil {
		return err
	}
	var unused, settled []string
	for _, cid := range slices.Sorted(maps.Keys(h.loose)) {
		switch _, used := h.used[cid]; {
		case used && h.loose[cid].ID == spooled:
			settled = append(settled, cid)
		case !used && !spare(h.loose[cid]):
			unused = append(unused, cid)
		}
	}
	if len(unused) == 0 {
		return s.forget(settled)
	}
	own, others, err := s.network.Names(ctx)
	if err != nil {
		return err
	}
	// A list that shows this head has every name that was given to an earlier one while that was current.
	if own.CID != s.sealed().Head.CID {
		return ErrHeadMoved
	}
	needed, err := s.neededBy(ctx, h, others)
	if err != nil {
		return err
	}
	unused = slices.DeleteFunc(unused, func(cid string) bool { return needed(h.loose[cid]) })
	if err := s.releaseAt(ctx, own, unused); err != nil {
		return err
	}
	return s.forget(append(settled, unused...))
}

// neededBy returns the test of whether any of some CIDs is a head that may rest on a volume.
func (s *sealer) neededBy(ctx context.Context, h holdings, cids []string) (func(looseVolume) bool, error) {
	var (
		heads   []volumeID
		unknown []string
	)
	for _, cid := range cids {
		if id := h.idOf(cid); id != spooled {
			heads = append(heads, id)
		} else {
			unknown = append(unknown, cid)
		}
	}
	forkEnd, err := s.forkEnd(ctx, unknown)
	return func(l looseVolume) bool {
		needs := func(head volumeID) bool { return l.ID <= head && head <= l.LastHead }
		return l.ID != spooled && (l.ID < forkEnd || slices.ContainsFunc(heads, needs))
	}, err
}

func (s *sealer) releaseAt(ctx context.Context, at Head, cids []string) error {
	if len(cids) == 0 {
		return nil
	}
	if err := s.network.Release(ctx, at, cids); err != nil {
		return fmt.Errorf("cancel old deals: %w", err)
	}
	return nil
}

func (s *sealer) forget(cids []string) error {
	if len(cids) == 0 {
		return nil
	}
	return s.index.housekeep(func(tx *Tx) {
		for _, cid := range cids {
			loose.Delete(tx, cid)
		}
	})
}
