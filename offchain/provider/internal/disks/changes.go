package disks

import (
	"context"
	"encoding/binary"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Change says that a slot of a deal has come or gone. It stays in the journal, through restarts, until
// it is passed to Done, so that whoever follows the deals never has to walk them all.
type Change struct {
	Sequence uint64
	Deal     types.DealID
}

func (c Change) key() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte(changePrefix), c.Sequence), uint64(c.Deal))
}

// Changes returns in order up to limit of the changes after a sequence number.
func (s *Set) Changes(after uint64, limit int) ([]Change, error) {
	keys, err := s.index.Keys([]byte(changePrefix), Change{after, 1<<64 - 1}.key(), limit)
	changes := make([]Change, len(keys))
	for i, key := range keys {
		key = key[len(changePrefix):]
		changes[i] = Change{binary.BigEndian.Uint64(key), types.DealID(binary.BigEndian.Uint64(key[8:]))}
	}
	return changes, err
}

// Done takes changes out of the journal.
func (s *Set) Done(changes []Change) error {
	var batch pack.Batch
	for _, c := range changes {
		batch.Delete(c.key())
	}
	return s.index.Commit(&batch)
}

// Replay puts every deal in the journal again, for a follower that has lost what it knew.
func (s *Set) Replay(ctx context.Context) error {
	for from := types.DealID(0); ctx.Err() == nil; {
		slots, err := s.Slots(from, keyBatch)
		if err != nil || len(slots) == 0 {
			return err
		}
		var batch pack.Batch
		for _, slot := range slots {
			if slot.Deal >= from {
				s.index.noteChange(&batch, slot.Deal)
			}
			from = slot.Deal + 1
		}
		if err := s.index.Commit(&batch); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Indexing reports whether stores are still being read into the index, and so into the journal.
func (s *Set) Indexing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, st := range s.unindexed {
		if st.disk.readable() && !st.gone {
			return true
		}
	}
	return false
}
