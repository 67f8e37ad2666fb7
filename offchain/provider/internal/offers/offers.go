// Package offers keeps the shards that a provider was given before their MDUs were committed. Each is a file
// of parts, and each part ends in its CRC-32C. None is synced: nothing has been promised for them, most last a
// few seconds, and a client sends a lost one again.
package offers

import (
	"crypto/sha256"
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
	// nameFormat starts with the format's version, and ends with the owner. A file of any other name is deleted.
	nameFormat = "v2-%d-%d-%d-%x"
	// minFree is what offers leave free on the home's disk, which has the provider's index too.
	minFree = 1 << 30
	// failurePause is how long there is no room after a write has failed.
	failurePause = time.Minute
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Owner stands for the account that pays for a deal.
type Owner uint64

// OwnerOf takes the account's address.
func OwnerOf(address string) Owner {
	sum := sha256.Sum256([]byte(address))
	return Owner(binary.BigEndian.Uint64(sum[:]))
}

// Store is safe for concurrent use, with one Put at a time.
type Store struct {
	dir   string
	limit int

	mu     sync.Mutex
	shards map[disks.Shard]Owner
	// held counts the shards of each owner that has any.
	held   map[Owner]int
	failed time.Time
}

// Open finds what a folder has. It is to hold up to limit shards.
func Open(dir string, limit int) (*Store, error) {
	s := &Store{dir: dir, limit: limit, shards: map[disks.Shard]Owner{}, held: map[Owner]int{}}
	files, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	for _, file := range files {
		var (
			id    disks.Shard
			owner Owner
		)
		_, bad := fmt.Sscanf(file.Name(), nameFormat, &id.Deal, &id.Index, &id.MDU, &owner)
		if bad == nil && filepath.Base(s.path(id, owner)) == file.Name() && !s.Has(id) {
			s.shards[id] = owner
			s.held[owner]++
		} else {
			_ = os.Remove(filepath.Join(dir, file.Name())) // It does no harm where it is.
		}
	}
	return s, err
}

func (s *Store) path(id disks.Shard, owner Owner) string {
	return filepath.Join(s.dir, fmt.Sprintf(nameFormat, uint64(id.Deal), id.Index, id.MDU, owner))
}

// Has reports whether there is a file for the shard.
func (s *Store) Has(id disks.Shard) bool {
	_, has := s.owner(id)
	return has
}

func (s *Store) owner(id disks.Shard) (_ Owner, has bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	owner, has := s.shards[id]
	return owner, has
}

// Len counts the shards.
func (s *Store) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.shards)
}

// HasRoom reports whether another of the owner's shards may be put. An owner gets no more once it has
// as many as there are places left, so it takes at most half of the room that the others leave.
func (s *Store) HasRoom(owner Owner) bool {
	free, err := disk.Free(filepath.Dir(s.dir))
	s.mu.Lock()
	defer s.mu.Unlock()
	return err == nil && free > minFree && s.held[owner] < s.limit-len(s.shards) && time.Since(s.failed) > failurePause
}

// Put keeps the parts of a shard that is not here yet.
func (s *Store) Put(id disks.Shard, owner Owner, parts ...[]byte) error {
	err := s.write(s.path(id, owner), parts)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.failed = time.Now()
		_ = os.Remove(s.path(id, owner)) // There may be none.
		return err
	}
	s.shards[id] = owner
	s.held[owner]++
	return nil
}

func (s *Store) write(path string, parts [][]byte) error {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	for _, part := range parts {
		if _, err := file.Write(part); err != nil {
			return errors.Join(err, file.Close())
		}
		if err := binary.Write(file, binary.BigEndian, crc32.Checksum(part, castagnoli)); err != nil {
			return errors.Join(err, file.Close())
		}
	}
	return file.Close()
}

// Read fills a shard's first parts, or all of them, and reports whether those are there and whole. It
// drops a shard that it finds damaged.
func (s *Store) Read(id disks.Shard, parts ...[]byte) bool {
	owner, has := s.owner(id)
	if has && !read(s.path(id, owner), parts) {
		s.Remove(id)
		return false
	}
	return has
}

func read(path string, parts [][]byte) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	for _, part := range parts {
		var sum uint32
		_, err := io.ReadFull(file, part)
		if err != nil || binary.Read(file, binary.BigEndian, &sum) != nil || sum != crc32.Checksum(part, castagnoli) {
			return false
		}
	}
	return true
}

// Remove drops a shard, if it is there.
func (s *Store) Remove(id disks.Shard) {
	s.mu.Lock()
	owner, had := s.shards[id]
	if had {
		delete(s.shards, id)
		s.held[owner]--
		if s.held[owner] == 0 {
			delete(s.held, owner)
		}
	}
	s.mu.Unlock()
	if had {
		_ = os.Remove(s.path(id, owner)) // The next start finds a file that stays.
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
