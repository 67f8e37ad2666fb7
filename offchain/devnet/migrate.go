package devnet

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	dbm "github.com/cosmos/cosmos-db"

	"cosmossdk.io/store/rootmulti"

	"github.com/nilchain/nilchain/internal/atomicfile"
)

const migrateFlag = "--migrate-height"

// migrate readies a devnet of an earlier format for this release, with no vote. Its validators are told to
// migrate the chain's state in their next block. They may have stopped a block apart, and this program
// cannot run a block of that format, so those that are behind first get a copy of the foremost's data.
// It can be interrupted and run again.
func (p *plan) migrate(home string) error {
	if p.Version == planVersion {
		return nil
	}
	validators := p.withRole(roleValidator)
	dirs, heights := make([]string, len(validators)), make([]int64, len(validators))
	for i, m := range validators {
		dirs[i] = filepath.Join(home, folder, m.Name, "data")
		err := finishReplacing(dirs[i])
		if err == nil {
			heights[i], err = lastHeight(dirs[i])
		}
		if err != nil {
			return fmt.Errorf("read the state of %s: %w", m.Name, err)
		}
	}
	height := slices.Max(heights)
	for i, m := range validators {
		if heights[i] < height {
			if err := replaceData(dirs[i], dirs[slices.Index(heights, height)]); err != nil {
				return fmt.Errorf("bring %s up to block %d: %w", m.Name, height, err)
			}
		}
		// An earlier migration has left its own height at the end.
		if earlier := slices.Index(m.Command, migrateFlag); earlier >= 0 {
			m.Command = m.Command[:earlier]
		}
		m.Command = append(m.Command, migrateFlag, strconv.FormatInt(height+1, 10))
	}
	p.Version = planVersion
	return writeJSON(filepath.Join(home, folder, planFile), p)
}

func lastHeight(data string) (int64, error) {
	db, err := dbm.NewPebbleDB("application", data, nil)
	if err != nil {
		return 0, err
	}
	height := rootmulti.GetLatestVersion(db)
	return height, db.Close()
}

// The copy of a node's data is made under the first name. It takes the second once it is whole.
const partialSuffix, readySuffix = ".partial", ".ready"

// replaceData gives a stopped node the blocks and state of another. It keeps its own record of its
// last vote, and none of the other's votes.
func replaceData(data, from string) error {
	const lastVote, votes = "priv_validator_state.json", "cs.wal"
	partial := data + partialSuffix
	own, err := os.ReadFile(filepath.Join(data, lastVote))
	if err != nil {
		return err
	}
	if err := os.RemoveAll(partial); err != nil {
		return err
	}
	if err := os.CopyFS(partial, os.DirFS(from)); err != nil {
		return err
	}
	if err := os.RemoveAll(filepath.Join(partial, votes)); err != nil {
		return err
	}
	if err := atomicfile.Write(filepath.Join(partial, lastVote), own, 0o600); err != nil {
		return err
	}
	if err := syncTree(partial); err != nil {
		return err
	}
	if err := os.Rename(partial, data+readySuffix); err != nil {
		return err
	}
	return finishReplacing(data)
}

// finishReplacing puts a whole copy, if there is one, in the place of a node's data.
func finishReplacing(data string) error {
	if _, err := os.Stat(data + readySuffix); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := atomicfile.SyncDir(filepath.Dir(data)); err != nil {
		return err
	}
	if err := os.RemoveAll(data); err != nil {
		return err
	}
	if err := os.Rename(data+readySuffix, data); err != nil {
		return err
	}
	return atomicfile.SyncDir(filepath.Dir(data))
}

func syncTree(dir string) error {
	return filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		// It syncs a file just as well.
		return atomicfile.SyncDir(path)
	})
}
