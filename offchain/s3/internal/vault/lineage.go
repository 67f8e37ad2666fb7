package vault

import (
	"context"
	"errors"
	"fmt"
)

// errOvertaken is the ErrFenced that lasts: the vault has read a head of its own store that is newer than its index.
var errOvertaken = fmt.Errorf("%w", ErrFenced)

// position is a head's place in the history of a store. It is in the head's summary, which only the secret can
// write, so no node can make an old head look new.
type position struct {
	// Store is random, and tells apart the stores of one key. Seals counts the heads of the store. A store that was
	// begun before these were recorded has no Store, and counts from then.
	Store string `json:",omitzero"`
	Seals uint64 `json:",omitzero"`
	// Through is the last change that is sealed.
	Through uint64
}

// follows reports whether a head comes after another in one store. Anything follows a store that has sealed nothing.
func (p position) follows(other position) bool {
	if other.Through == 0 {
		return p.Through > 0
	}
	// A head that lost a race can have more changes than the winner, but not more seals.
	counted := p.Seals > 0 || other.Seals > 0
	return p.Store == other.Store && p.Through > other.Through && (p.Seals > other.Seals || !counted)
}

// whyNot says why the vault cannot seal while its name shows a head that is not its own.
func (s *sealer) whyNot(ctx context.Context, head Head) error {
	own := s.sealed()
	remedy := "to go on, set the name back to " + own.Head.CID
	if own.Head.CID == "" {
		remedy = "to go on, give that name another label"
	}
	if head.CID == "" {
		return fmt.Errorf("the node shows no name for this store: it is behind, or the name was removed; %s", remedy)
	}
	shown, err := s.spool.keys.readSummary(ctx, s.network, head.CID)
	switch {
	case err == nil && shown.Store != own.Store:
		return fmt.Errorf("%w the name, for another store; %s", ErrFenced, remedy)
	case err == nil && shown.follows(own.position):
		return errOvertaken
	case err == nil:
		return fmt.Errorf("%w: the node is behind, or the name was moved back; %s", ErrOlderHead, remedy)
	case head.Sequence > own.Head.Sequence && !errors.Is(err, ErrDamaged):
		// Writes that are taken now could probably never be sealed.
		return fmt.Errorf("%w, it seems: the name points at %s: %w", ErrFenced, head.CID, err)
	default:
		return fmt.Errorf("the name points at %s, which is not this store's head: %w; %s", head.CID, err, remedy)
	}
}

// Superseded reports whether another vault has sealed a newer head, while this one has nothing that a Rebuild
// would lose.
func (v *Vault) Superseded(ctx context.Context) (bool, error) {
	p, err := loadPending(v)
	if err != nil || v.current().unsealed() {
		return false, err
	}
	head, err := v.network.Head(ctx)
	if err != nil || head.CID == "" || head.CID == v.sealed.Head.CID || p != nil && head.CID == p.Next.Head.CID {
		return false, err
	}
	s, err := v.spool.keys.readSummary(ctx, v.network, head.CID)
	if errors.Is(err, ErrDamaged) {
		return false, nil
	}
	return err == nil && s.follows(v.sealed.position), err
}
