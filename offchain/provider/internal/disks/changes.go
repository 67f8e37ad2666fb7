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
	key := binary.BigEndian.AppendUint64([]byte(changePrefix), c.Sequence)
	return binary.BigEndian.AppendUint64(key, uint64(c.Deal))
}

// Journal has the changes that its one follower has not dealt with.
type Journal struct{ set *Set }

// Journal returns the set's journal.
func (s *Set) Journal() Journal { return Journal{s} }

// Changes returns in order up to limit of the changes after a sequence number.
func (j Journal) Changes(after uint64, limit int) ([]Change, error) {
	keys, err := j.set.index.Keys([]byte(changePrefix), Change{after, 1<<64 - 1}.key(), limit)
	changes := make([]Change, len(keys))
	for i, key := range keys {
		key = key[len(changePrefix):]
		changes[i] = Change{binary.BigEndian.Uint64(key), types.DealID(binary.BigEndian.Uint64(key[8:]))}
	}
	return changes, err
}

// Done takes changes out of the journal.
func (j Journal) Done(changes []Change) error {
	var batch pack.Batch
	for _, c := range changes {
		batch.Delete(c.key())
	}
	return j.set.index.Commit(&batch)
}

// Replay puts every deal in the journal again, for a follower that has lost what it knew.
func (j Journal) Replay(ctx context.Context) error {
	for from := types.DealID(0); ctx.Err() == nil; {
		slots, err := j.set.Slots(from, keyBatch)
		if err != nil || len(slots) == 0 {
			return err
		}
		var batch pack.Batch
		for _, slot := range slots {
			if slot.Deal >= from {
				j.set.index.noteChange(&batch, slot.Deal)
			}
			from = slot.Deal + 1
		}
		if err := j.set.index.Commit(&batch); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Indexing reports whether stores are still being read into the index, and so into the journal.
func (j Journal) Indexing() bool {
	j.set.mu.Lock()
	defer j.set.mu.Unlock()
	for _, st := range j.set.unindexed {
		if st.disk.readable() && !st.gone {
			return true
		}
	}
	return false
}
