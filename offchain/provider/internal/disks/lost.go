package disks

import (
	"cmp"
	"maps"
	"slices"

	"github.com/nilchain/nilchain/offchain/pack"
)

// EachLost visits the extents that had shards in stores that are lost. One for which visit reports true
// needs nothing more, and does not come again.
func (s *Set) EachLost(visit func(Extent) (settled bool, err error)) error {
	lost := get(s, func() []*store {
		return slices.DeleteFunc(slices.Collect(maps.Values(s.stores)), func(st *store) bool { return !st.isLost() })
	})
	for _, st := range lost {
		var batch pack.Batch
		pending := 0
		flush := func() error {
			defer func() { batch, pending = pack.Batch{}, 0 }()
			return s.index.Commit(&batch)
		}
		err := s.index.eachOf(st.id, func(e entry) error {
			settled, err := visit(e.Extent)
			if settled {
				e.remove(&batch)
				pending++
				if pending == keyBatch {
					return flush()
				}
			}
			return err
		})
		if flushErr := flush(); err != nil || flushErr != nil {
			return cmp.Or(err, flushErr)
		}
		st.disk.wake.Send()
	}
	return nil
}
