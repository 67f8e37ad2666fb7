package provider

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"sync"
	"unsafe"

	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	storeVersion = 1
	// shardPrefix starts the key shard/DEAL/SLOT/MDU, whose numbers are padded so that they sort.
	// The value is the shard and then its header, so that blobs lie on the store's block bounds.
	shardPrefix = "shard/"
	ownerKey    = "owner"
	// keyBatch is the most keys that are listed or deleted at once.
	keyBatch = 1000
	// maxNoteSize bounds the JSON values that the store keeps beside shards.
	maxNoteSize = 1 << 10
)

// slotID names a slot of a deal.
type slotID struct {
	deal types.DealID
	slot uint32
}

// shardID names a slot's shard of one MDU.
type shardID struct {
	slotID
	mdu uint64
}

func (id shardID) String() string {
	return fmt.Sprintf("MDU %d, slot %d of deal %d", id.mdu, id.slot, id.deal)
}

func dealPrefix(deal types.DealID) []byte {
	return fmt.Appendf(make([]byte, 0, 48), "%s%020d/", shardPrefix, uint64(deal))
}
func (id slotID) prefix() []byte { return fmt.Appendf(dealPrefix(id.deal), "%03d/", id.slot) }
func (id shardID) key() []byte   { return fmt.Appendf(id.prefix(), "%010d", id.mdu) }

func parseKey(key []byte) (shardID, error) {
	deal, rest, _ := strings.Cut(strings.TrimPrefix(string(key), shardPrefix), "/")
	slot, index, _ := strings.Cut(rest, "/")
	d, dealErr := strconv.ParseUint(deal, 10, 64)
	s, slotErr := strconv.ParseUint(slot, 10, 32)
	i, indexErr := strconv.ParseUint(index, 10, 64)
	if dealErr != nil || slotErr != nil || indexErr != nil {
		return shardID{}, fmt.Errorf("the store has the malformed key %q", key)
	}
	return shardID{slotID{types.DealID(d), uint32(s)}, i}, nil
}

// buffer has room for a stored value. It is large, so it comes from a pool.
type buffer [mdu.ShardSize + mdu.HeaderSize]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// newBuffer returns a buffer of undefined content. The caller calls release.
func newBuffer() *buffer {
	b, _ := buffers.Get().(*buffer)
	return b
}

func (b *buffer) release()          { buffers.Put(b) }
func (b *buffer) shard() *mdu.Shard { return (*mdu.Shard)(unsafe.Pointer(b)) }
func (b *buffer) header() []byte    { return b[mdu.ShardSize:] }

// isLost reports whether a read failed in a way that storing the shard again cures.
func isLost(err error) bool {
	return errors.Is(err, pack.ErrNotFound) || errors.Is(err, pack.ErrCorrupt)
}

// owner ties a store to the only holdings by which it may be collected.
type owner struct {
	Version  int    `json:"version"`
	ChainID  string `json:"chain_id"`
	Provider string `json:"provider"`
	// Height is the greatest at which the chain was seen to assign something that is stored. An
	// older state may not know of it.
	Height int64 `json:"height"`
}

// store keeps shards, and keeps deletion from overtaking acceptance.
type store struct {
	objects

	mu    sync.Mutex
	owner owner
	// claimed has the slots accepted since the last sweep began, whose holdings it may not know.
	claimed map[slotID]bool
}

// openStore refuses a store that another provider or chain filled, all of which would be deleted.
func openStore(disk objects, chainID, previousChainID, provider string) (*store, error) {
	s := &store{objects: disk, claimed: make(map[slotID]bool)}
	s.owner = owner{Version: storeVersion, ChainID: chainID, Provider: provider}
	var found owner
	switch err := s.readNote(ownerKey, &found); {
	case isLost(err):
		return s, nil
	case err != nil:
		return nil, err
	case found.Version != storeVersion:
		return nil, fmt.Errorf("it has version %d, and this program reads version %d", found.Version, storeVersion)
	case found.Provider != provider:
		return nil, fmt.Errorf("it belongs to provider %s, not %s; correct operator, or use an empty folder", found.Provider, provider)
	case found.ChainID == chainID:
		s.owner = found
		return s, nil
	case found.ChainID == previousChainID:
		return s, s.writeNote(ownerKey, s.owner)
	default:
		return nil, fmt.Errorf("it belongs to chain %q, and the node is on %q; if that continues it, set previous-chain-id", found.ChainID, chainID)
	}
}

func (s *store) readNote(key string, into any) error {
	text := make([]byte, maxNoteSize)
	n, err := s.ReadAt([]byte(key), text, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	return json.Unmarshal(text[:n], into)
}

func (s *store) writeNote(key string, note any) error {
	text, err := json.Marshal(note)
	if err != nil {
		return err
	}
	return s.Put([]byte(key), text)
}

// claim records that the slot was the provider's at that height. From then on, only a state at
// least as new can have it deleted.
func (s *store) claim(id slotID, height int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.claimed[id] = true
	if height <= s.owner.Height {
		return nil
	}
	raised := s.owner
	raised.Height = height
	if err := s.writeNote(ownerKey, raised); err != nil {
		return err
	}
	s.owner = raised
	return nil
}

// put syncs a verified shard of a slot that was the provider's at that height.
func (s *store) put(id shardID, value []byte, height int64) error {
	if err := s.claim(id.slotID, height); err != nil {
		return err
	}
	return s.Put(id.key(), value)
}

// read fills p from a stored value, whose checksums it verifies.
func (s *store) read(id shardID, p []byte, offset int) error {
	_, err := s.ReadAt(id.key(), p, int64(offset))
	return err
}

// list visits in order the MDUs for which a slot has a shard, which may be damaged.
func (s *store) list(id slotID, visit func(index uint64)) error {
	for after := []byte(nil); ; {
		keys, err := s.Keys(id.prefix(), after, keyBatch)
		if err != nil {
			return err
		}
		for _, key := range keys {
			shard, err := parseKey(key)
			if err != nil {
				return err
			}
			visit(shard.mdu)
		}
		if len(keys) < keyBatch {
			return nil
		}
		after = keys[len(keys)-1]
	}
}

// slots lists the slots that have a shard under a key prefix, with one look-up for each.
func (s *store) slots(prefix []byte) ([]slotID, error) {
	var slots []slotID
	for after := []byte(nil); ; {
		keys, err := s.Keys(prefix, after, 1)
		if err != nil || len(keys) == 0 {
			return slots, err
		}
		shard, err := parseKey(keys[0])
		if err != nil {
			return nil, err
		}
		slots, after = append(slots, shard.slotID), append(shard.prefix(), 0xff)
	}
}

// beginSweep returns the least height whose holdings may decide calls of drop.
func (s *store) beginSweep() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.claimed)
	return s.owner.Height
}

// drop deletes a batch of a slot's shards, unless it has been claimed since the sweep began, and
// returns their number.
func (s *store) drop(id slotID) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.claimed[id] {
		return 0, nil
	}
	keys, err := s.Keys(id.prefix(), nil, keyBatch)
	if err != nil || len(keys) == 0 {
		return 0, err
	}
	if err := s.Delete(keys); err != nil {
		return 0, err
	}
	return len(keys), nil
}
