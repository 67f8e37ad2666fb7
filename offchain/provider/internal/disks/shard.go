package disks

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ExtentShards is how many consecutive shards of a slot go to one store, and share an entry in the index.
const ExtentShards = 64

// shardPrefix starts the key shard/DEAL/SLOT/MDU, whose numbers are padded so that they sort.
const shardPrefix = "shard/"

// Slot names a slot of a deal.
type Slot struct {
	Deal  types.DealID
	Index uint32
}

// Shard names a slot's shard of one MDU.
type Shard struct {
	Slot
	MDU uint64
}

// Extent is the ExtentShards shards of a slot from First on.
type Extent struct {
	Slot
	First uint64
}

// NewSlot names a slot.
func NewSlot(deal types.DealID, index uint32) Slot { return Slot{deal, index} }

// Shard names one of the slot's shards.
func (id Slot) Shard(mdu uint64) Shard { return Shard{id, mdu} }

func (id Shard) String() string {
	return fmt.Sprintf("MDU %d, slot %d of deal %d", id.MDU, id.Index, id.Deal)
}

func (id Shard) extent() Extent { return Extent{id.Slot, id.MDU - id.MDU%ExtentShards} }

func dealPrefix(deal types.DealID) []byte {
	return fmt.Appendf(make([]byte, 0, 48), "%s%020d/", shardPrefix, uint64(deal))
}

func (id Slot) prefix() []byte { return fmt.Appendf(dealPrefix(id.Deal), "%03d/", id.Index) }

// Key is the shard's key in a store.
func (id Shard) Key() []byte { return fmt.Appendf(id.prefix(), "%010d", id.MDU) }

func parseKey(key []byte) (Shard, error) {
	deal, rest, _ := strings.Cut(strings.TrimPrefix(string(key), shardPrefix), "/")
	slot, index, _ := strings.Cut(rest, "/")
	d, dealErr := strconv.ParseUint(deal, 10, 64)
	s, slotErr := strconv.ParseUint(slot, 10, 32)
	i, indexErr := strconv.ParseUint(index, 10, 64)
	if dealErr != nil || slotErr != nil || indexErr != nil {
		return Shard{}, fmt.Errorf("the store has the malformed key %q", key)
	}
	return Shard{Slot{types.DealID(d), uint32(s)}, i}, nil
}
