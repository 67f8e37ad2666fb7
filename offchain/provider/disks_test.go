package provider

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
)

func TestProofsGoOnWithoutADiskAndItIsRebuiltOnceLost(t *testing.T) {
	t.Parallel()
	net := newNetwork(t, 12, nil)
	id := disks.NewSlot(net.storeFile(0, 1, 2, 3, 4, 5, 6, 7, 8, 10), 10)
	node := net.holder(id)
	store := filepath.Join(node.home, node.config.Store)
	node.stop()
	require.NoError(t, os.RemoveAll(store))
	p := node.start()
	require.ErrorContains(t, p.Health(), "its disk "+store+" is missing")
	response, text := node.request(http.MethodGet, pathOf(id.Shard(0)), nil, nil)
	require.Equal(t, http.StatusNotFound, response.StatusCode)
	require.Contains(t, string(text), "cannot read the disk")
	require.Regexp(t, "^507 .*no disk", node.put(id.Shard(0), 0, bytes.NewReader(body(id.Shard(0)))))
	node.awaitProofs(1)
	require.NoDirExists(t, store)

	// With no challenge to find them, the shards are rebuilt only because the disk is lost.
	p = node.open()
	runLoop(t, p.repairer.RebuildLost)
	require.NoError(t, DeclareDiskLost(node.home, node.config, store))
	spare := t.TempDir()
	require.NoError(t, AddDisk(node.home, node.config, spare))
	eventually(t, "only the new disk is listed", func() bool {
		all, err := ReadDisks(node.home, node.config)
		return err == nil && len(all) == 1 && all[0].Path == spare
	})
	require.True(t, node.whole(id))
}
