//go:build long

package e2e

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// diskUse is the bytes under those parts of a node's data folder.
func diskUse(home string, parts ...string) (total int64) {
	for _, part := range parts {
		// Files come and go while the node runs.
		_ = filepath.WalkDir(filepath.Join(home, "data", part), func(_ string, entry fs.DirEntry, err error) error {
			if err == nil {
				if info, err := entry.Info(); err == nil && !entry.IsDir() {
					total += info.Size()
				}
			}
			return nil
		})
	}
	return total
}

// TestRollingDiskLevelsOff gives a rolling and an archive validator the same blocks.
func TestRollingDiskLevelsOff(t *testing.T) {
	const length, load = 150, 100_000
	n := startDevnet(t, "--validators=2", "--providers=2", "--block-time=30ms", longMemos,
		"--param=archive_depth=3", "--param=segment_records=2", "--param=segment_max_blocks=30", "--param=epoch_blocks=50")
	n.kill("validator-1")
	n.restart("validator-1", "--history-mode=archive")
	fill, start := n.filler(), n.waitBlocks(1)

	var rolling, archive [11]int64
	for i := 1; i <= 10; i++ {
		for n.waitBlocks(1) < start+int64(i*length) {
			fill(load)
		}
		for name, use := range map[string]*int64{"validator-0": &rolling[i], "validator-1": &archive[i]} {
			p := n.process(name)
			*use = diskUse(p.Home, "blockstore.db", "state.db", "application.db")
			t.Logf("%s after %4d blocks: %5.1f MB (blocks %.1f, state %.1f), index %.1f, consensus log %.1f; first block %d", name, i*length, float64(*use)/1e6,
				float64(diskUse(p.Home, "blockstore.db"))/1e6, float64(diskUse(p.Home, "state.db", "application.db"))/1e6,
				float64(diskUse(p.Home, "tx_index.db"))/1e6, float64(diskUse(p.Home, "cs.wal"))/1e6, syncInfo(t, p.Endpoint).EarliestBlockHeight)
		}
	}
	require.EqualValues(t, 1, syncInfo(t, n.process("validator-1").Endpoint).EarliestBlockHeight)
	for name, kept := range map[string]bool{"validator-0": false, "validator-1": true} {
		got := n.run("query", "nilstore", "params", "--height=100", "--node", n.process(name).Endpoint)
		require.Equal(t, kept, got.code == 0, "an old state of %s: %s", name, got.stderr)
	}
	indexed := func(name string, height int) int {
		found, err := cometRPC(t, n.process(name).Endpoint).TxSearch(t.Context(), fmt.Sprint("tx.height < ", height), false, nil, nil, "")
		require.NoError(t, err)
		return found.TotalCount
	}
	require.Positive(t, indexed("validator-1", 2*length))
	n.waitFor("the rolling node's index has lost its pruned blocks", func() bool { return indexed("validator-0", 2*length) == 0 })
	require.Positive(t, indexed("validator-0", 100*length))
	// Compaction makes single readings jump.
	late := min(rolling[8], rolling[9], rolling[10])
	require.Less(t, late-max(rolling[3], rolling[4], rolling[5]), (archive[9]-archive[4])/4, "the rolling node keeps growing")
	require.Less(t, late, archive[10]/2)
}

// TestRollingStateLevelsOff runs many small blocks, in which the state's database is what could grow.
func TestRollingStateLevelsOff(t *testing.T) {
	const length, readings = 100, 100
	n := startDevnet(t, "--providers=2", "--block-time=10ms", "--param=archive_depth=3", "--param=segment_records=1",
		"--param=segment_max_blocks=200", "--param=epoch_blocks=2000", "--param=fill_blocks=2000")
	home := n.process("validator-0").Home
	// Compaction makes a saw of the readings, so each stretch is judged by its lowest.
	var low []int64
	for i := range readings {
		n.waitBlocks(length)
		use := diskUse(home, "application.db")
		if i%(readings/5) == 0 {
			low = append(low, use)
		}
		low[len(low)-1] = min(low[len(low)-1], use)
		if (i+1)%(readings/10) == 0 {
			t.Logf("after %5d blocks: application %.1f MB, blocks and consensus state %.1f MB", (i+1)*length, float64(use)/1e6, float64(diskUse(home, "blockstore.db", "state.db"))/1e6)
		}
	}
	t.Logf("the lowest of each %d blocks: %d bytes", length*readings/5, low)
	// Each segment adds a record to the state for good, but nothing like 500 bytes a block.
	require.Less(t, low[4]-max(low[1], low[2]), int64(500*length*readings*2/5), "the state's database keeps growing")
}
