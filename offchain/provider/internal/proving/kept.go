package proving

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// sweepMagic opens a sweep's file, and has its format's version. The epoch and the point follow, and then each
// shard's root.
const sweepMagic = "nilstore/sweep/v1"

// keptPlaces is one for the sweep being made, and one for each that waits.
const keptPlaces = types.OpeningDelay + 1

// keptSweeps has the shards' roots of the last sweeps. Each takes the place of one that has been opened.
type keptSweeps struct {
	dir string

	mu sync.Mutex
	// unsaved has those that could not be written.
	unsaved [keptPlaces][]byte
}

func (k *keptSweeps) path(epoch types.Epoch) string {
	return filepath.Join(k.dir, fmt.Sprint("sweep-", epoch%keptPlaces))
}

func sweepHeader(epoch types.Epoch, c *types.SweepChallenge) []byte {
	return append(binary.BigEndian.AppendUint64([]byte(sweepMagic), uint64(epoch)), c.Point...)
}

// load returns nil if it does not have that sweep.
func (k *keptSweeps) load(epoch types.Epoch, c *types.SweepChallenge) (roots []merkle.Hash) {
	k.mu.Lock()
	data := k.unsaved[epoch%keptPlaces]
	k.mu.Unlock()
	if data == nil {
		data, _ = os.ReadFile(k.path(epoch)) // What cannot be read is not had.
	}
	data, same := bytes.CutPrefix(data, sweepHeader(epoch, c))
	if !same || uint64(len(data)) != c.Shards*merkle.HashSize {
		return nil
	}
	for root := range slices.Chunk(data, merkle.HashSize) {
		roots = append(roots, merkle.Hash(root))
	}
	return roots
}

func (k *keptSweeps) save(epoch types.Epoch, c *types.SweepChallenge, roots []merkle.Hash) error {
	data := sweepHeader(epoch, c)
	for i := range roots {
		data = append(data, roots[i][:]...)
	}
	err := atomicfile.MkdirAll(k.dir, 0o700)
	if err == nil {
		err = atomicfile.Write(k.path(epoch), data, 0o600)
	}
	if err == nil {
		data = nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.unsaved[epoch%keptPlaces] = data
	return err
}
