package catalog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The store has three kinds of key. Numbers are big-endian.
const (
	storeVersion = 1
	// ownerKey has the version and the chain's id.
	ownerKey = "owner"
	// dealPrefix and a deal's id have its short entries, by which to forget it.
	dealPrefix = "d"
	// placePrefix, a short entry's root, a deal's id and the rest of the entry have no value.
	placePrefix = "p"

	// A short entry is the start of a root, then the offset and the size in groups. Places are
	// only claims, so roots that start alike do no harm.
	rootBytes   = 12
	numberBytes = 5
	shortBytes  = rootBytes + 2*numberBytes

	chunkSize = 1 << 20
	cacheSize = 2 << 20
)

type store struct{ *pack.Store }

// openStore returns the store and the deals that it lists. One of another
// version or chain, or a damaged one, is started afresh.
func openStore(dir, chainID string) (*store, []types.DealID, error) {
	owner := fmt.Sprintf("%d %s", storeVersion, chainID)
	s, listed, err := openOwned(dir, owner)
	if !errors.Is(err, pack.ErrCorrupt) {
		return s, listed, err
	}
	if err := os.RemoveAll(dir); err != nil {
		return nil, nil, err
	}
	return openOwned(dir, owner)
}

func openOwned(dir, owner string) (*store, []types.DealID, error) {
	disk, err := pack.Open(dir, pack.Options{ChunkSize: chunkSize, CacheSize: cacheSize})
	if err != nil {
		return nil, nil, err
	}
	found, err := disk.Get([]byte(ownerKey))
	if errors.Is(err, pack.ErrNotFound) {
		var batch pack.Batch
		batch.Put([]byte(ownerKey), []byte(owner))
		err = disk.Commit(&batch)
	} else if err == nil && string(found) != owner {
		err = pack.ErrCorrupt
	}
	var keys [][]byte
	if err == nil {
		keys, err = disk.Keys([]byte(dealPrefix), nil, 0)
	}
	if err != nil {
		return nil, nil, errors.Join(err, disk.Close())
	}
	listed := make([]types.DealID, len(keys))
	for i, key := range keys {
		listed[i] = types.DealID(number(key[len(dealPrefix):]))
	}
	return &store{disk}, listed, nil
}

func dealKey(id types.DealID) []byte {
	return binary.BigEndian.AppendUint64([]byte(dealPrefix), uint64(id))
}

func placeKey(id types.DealID, short []byte) []byte {
	key := append([]byte(placePrefix), short[:rootBytes]...)
	return append(binary.BigEndian.AppendUint64(key, uint64(id)), short[rootBytes:]...)
}

func appendGroups(data []byte, padded uint64) []byte {
	return append(data, binary.BigEndian.AppendUint64(nil, padded/fr32.GroupSize)[8-numberBytes:]...)
}

func number(data []byte) (n uint64) {
	for _, b := range data {
		n = n<<8 | uint64(b)
	}
	return n
}

// list adds all of a deal's entries, or none.
func (s *store) list(id types.DealID, entries []aggregate.Entry) error {
	var batch pack.Batch
	shorts := make([]byte, 0, len(entries)*shortBytes)
	for _, e := range entries {
		shorts = appendGroups(appendGroups(append(shorts, e.Root[:rootBytes]...), e.Offset), e.Size)
		batch.Put(placeKey(id, shorts[len(shorts)-shortBytes:]), nil)
	}
	batch.Put(dealKey(id), shorts)
	return s.Commit(&batch)
}

// forget removes a deal. If its list is damaged its places stay, as false claims.
func (s *store) forget(id types.DealID) error {
	shorts, err := s.Get(dealKey(id))
	if errors.Is(err, pack.ErrNotFound) {
		return nil
	} else if err != nil && !errors.Is(err, pack.ErrCorrupt) {
		return err
	}
	var batch pack.Batch
	for short := range slices.Chunk(shorts, shortBytes) {
		batch.Delete(placeKey(id, short))
	}
	batch.Delete(dealKey(id))
	return s.Commit(&batch)
}

// places returns where a file is claimed to lie, oldest deal first.
func (s *store) places(name piece.Name) ([]transfer.Place, error) {
	root := name.Root()
	prefix := append([]byte(placePrefix), root[:rootBytes]...)
	keys, err := s.Keys(prefix, nil, transfer.MaxPlaces)
	places := []transfer.Place{}
	for _, key := range keys {
		deal, rest := key[len(prefix):len(prefix)+8], key[len(prefix)+8:]
		place := transfer.Place{Deal: number(deal), Offset: number(rest[:numberBytes]) * fr32.GroupSize, Size: number(rest[numberBytes:]) * fr32.GroupSize}
		if (aggregate.Entry{Root: root, Size: place.Size}).Holds(name) {
			places = append(places, place)
		}
	}
	return places, err
}
