// Package offers keeps the shards that a provider was given before their MDUs were committed. Each is a file
// that ends in its CRC-32C. None is synced: nothing has been promised for them, most last a few seconds, and
// a client sends a lost one again.
package offers

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/disk"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
)

const (
	// nameFormat starts with the format's version. A file of any other name is deleted.
	nameFormat = "v1-%d-%d-%d"
	// minFree is what offers leave free on the home's disk, which has the provider's index too.
	minFree = 1 << 30
	// failurePause is how long there is no room after a write has failed.
	failurePause = time.Minute
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Store is safe for concurrent use, with one Put at a time.
type Store struct {
	dir   string
	limit int

	mu     sync.Mutex
	shards map[disks.Shard]bool
	failed time.Time
}

// Open finds what a folder has. It is to hold up to limit shards.
func Open(dir string, limit int) (*Store, error) {
	s := &Store{dir: dir, limit: limit, shards: map[disks.Shard]bool{}}
	files, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	for _, file := range files {
		var id disks.Shard
		if _, bad := fmt.Sscanf(file.Name(), nameFormat, &id.Deal, &id.Index, &id.MDU); bad == nil && filepath.Base(s.path(id)) == file.Name() {
			s.shards[id] = true
		} else {
			_ = os.Remove(filepath.Join(dir, file.Name())) // It does no harm where it is.
		}
	}
	return s, err
}

func (s *Store) path(id disks.Shard) string {
	return filepath.Join(s.dir, fmt.Sprintf(nameFormat, uint64(id.Deal), id.Index, id.MDU))
}

// Has reports whether there is a file for the shard.
func (s *Store) Has(id disks.Shard) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.shards[id]
}

// Len counts the shards.
func (s *Store) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.shards)
}

// HasRoom reports whether another shard may be put.
func (s *Store) HasRoom() bool {
	free, err := disk.Free(filepath.Dir(s.dir))
	s.mu.Lock()
	defer s.mu.Unlock()
	return err == nil && free > minFree && len(s.shards) < s.limit && time.Since(s.failed) > failurePause
}

// Put keeps a shard's value.
func (s *Store) Put(id disks.Shard, value []byte) error {
	err := s.write(id, value)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.failed = time.Now()
		_ = os.Remove(s.path(id)) // There may be none.
		return err
	}
	s.shards[id] = true
	return nil
}

func (s *Store) write(id disks.Shard, value []byte) error {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(s.path(id), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(value)
	return errors.Join(err, binary.Write(file, binary.BigEndian, crc32.Checksum(value, castagnoli)), file.Close())
}

// Read fills value, and reports whether the shard is there and whole. It drops one that is damaged.
func (s *Store) Read(id disks.Shard, value []byte) bool {
	if !s.Has(id) {
		return false
	}
	var sum uint32
	file, err := os.Open(s.path(id))
	if err == nil {
		defer file.Close()
		_, err = io.ReadFull(file, value)
		err = errors.Join(err, binary.Read(file, binary.BigEndian, &sum))
	}
	if err != nil || sum != crc32.Checksum(value, castagnoli) {
		s.Remove(id)
		return false
	}
	return true
}

// Remove drops a shard, if it is there.
func (s *Store) Remove(id disks.Shard) {
	s.mu.Lock()
	had := s.shards[id]
	delete(s.shards, id)
	if s.mu.Unlock(); had {
		_ = os.Remove(s.path(id)) // The next start finds a file that stays.
	}
}

func (s *Store) list() []disks.Shard {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.shards))
}

// Slots lists those that have shards here.
func (s *Store) Slots() []disks.Slot {
	slots := map[disks.Slot]bool{}
	for _, id := range s.list() {
		slots[id.Slot] = true
	}
	return slices.Collect(maps.Keys(slots))
}

// RemoveSlot drops all the shards of a slot.
func (s *Store) RemoveSlot(slot disks.Slot) {
	for _, id := range s.list() {
		if id.Slot == slot {
			s.Remove(id)
		}
	}
}
