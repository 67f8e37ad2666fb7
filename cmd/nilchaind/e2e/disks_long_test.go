//go:build long

package e2e

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestProviderLosesOneOfThreeDisks(t *testing.T) {
	n := startDevnet(t, "--providers", "12", "--param", "archive_depth=1000000", "--param", "fill_blocks=600", "--param", "epoch_blocks=40")
	victim := n.process("provider-0")
	operator := n.at(victim.Home)
	disks := func() []provider.Disk {
		var listed struct{ Disks []provider.Disk }
		operator.json(&listed, "provider", "disk", "ls")
		return listed.Disks
	}
	add := func() string {
		path := filepath.Join(t.TempDir(), "disk")
		operator.ok("provider", "disk", "add", path)
		n.waitFor("the disk has a store", func() bool { all := disks(); return all[len(all)-1].Stores > 0 })
		return path
	}
	paths := []string{disks()[0].Path, add(), add()}
	objects := func(dir string) int64 {
		var stats struct{ Objects int64 }
		operator.json(&stats, "store", "stat", "--dir", dir)
		return stats.Objects
	}
	var files []*keptFile
	for _, name := range []string{"a", "b", "c"} {
		files = append(files, keepFile(n, name, 2*mdu.RowUserBytes))
		files[len(files)-1].awaitFullWithout()
	}
	for _, path := range paths {
		require.EqualValues(t, 2, objects(path), "each disk has a shard and its owner's record")
	}

	t.Log("the disk that an upload is going to dies")
	// Shards are stored in bursts of up to 16, as their commitments are checked.
	const mdus = 32
	path, content := n.randomFile("large", mdus*mdu.UserBytes)
	put, large := n.command("put", path), &keptFile{DealID: 4, content: content, net: n}
	require.NoError(t, put.Start())
	var dead string
	n.waitFor("a shard has come", func() bool {
		if i := slices.IndexFunc(paths, func(path string) bool { return objects(path) > 2 }); i >= 0 {
			dead = paths[i]
		}
		return dead != ""
	})
	require.NoError(t, os.Rename(dead, dead+".dead"))
	require.Less(t, objects(dead+".dead"), int64(2+mdus), "the slot was not yet whole")
	require.NoError(t, put.Wait())
	large.CID, files = large.deal().Cid, append(files, large)
	large.awaitFullWithout()
	require.Contains(t, string(n.fetch(http.MethodGet, victim.Endpoint+"/healthz", nil).body), dead+" is missing")
	require.Contains(t, operator.ok("provider", "status"), dead+" is missing")
	proofs := standingOf(n, victim.Address).ProofsAccepted
	n.waitFor("it has proved twice more", func() bool { return standingOf(n, victim.Address).ProofsAccepted >= proofs+2 })
	require.NoDirExists(t, dead)

	t.Log("a new disk is added, the dead one declared lost, and another drained")
	spare := add()
	require.Contains(t, operator.fails("provider", "disk", "retire", dead), "--lost")
	operator.ok("provider", "disk", "retire", dead, "--lost")
	old := slices.DeleteFunc(paths, func(path string) bool { return path == dead })[0]
	operator.ok("provider", "disk", "drain", old)
	n.waitFor("it can be retired", func() bool { return operator.run("provider", "disk", "retire", old).code == 0 })
	n.waitFor("two disks are left, and all is well", func() bool { return len(disks()) == 2 && n.healthy(victim.Endpoint) })
	require.NoError(t, os.RemoveAll(old))
	require.Contains(t, operator.ok("store", "check"), spare)
	require.Zero(t, standingOf(n, victim.Address).ProofsMissed)

	// With four others dead, every read needs its shards.
	for _, p := range n.withRole("provider")[1:5] {
		n.kill(p.Name)
	}
	for _, f := range files {
		require.True(t, slices.ContainsFunc(f.deal().Slots, func(s types.Slot) bool { return s.Provider == victim.Address }))
		f.requireReadable()
	}
}

func TestGetResumesHoweverItEnded(t *testing.T) {
	n := startDevnet(t, "--providers", "12", "--param", "epoch_blocks=10000")
	// The first MDU needs only slot 0, and the second cannot be had while five others are stopped.
	path, content := n.randomFile("file", 2*mdu.UserBytes)
	clear(content[1000:mdu.UserBytes])
	require.NoError(t, os.WriteFile(path, content, 0o600))
	f := &keptFile{content: content, net: n}
	n.json(f, "put", path)
	f.awaitFullWithout()
	signalFive := func(sig os.Signal) {
		for _, slot := range f.deal().Slots[1:6] {
			n.signal(slot.Provider, sig)
		}
	}
	defer signalFive(syscall.SIGCONT)
	for _, sig := range []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGQUIT, os.Kill} {
		dir := t.TempDir()
		out := filepath.Join(dir, "copy")
		signalFive(syscall.SIGSTOP)
		var stderr bytes.Buffer
		get := n.command("get", f.CID, out)
		get.Stderr = &stderr
		require.NoError(t, get.Start())
		n.waitFor("the first MDU is written", func() bool {
			found, _ := filepath.Glob(filepath.Join(dir, ".*", "content"))
			info, err := os.Stat(append(found, "")[0])
			return err == nil && info.Size() == mdu.UserBytes
		})
		require.NoError(t, get.Process.Signal(sig))
		require.Error(t, get.Wait())
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		if sig != os.Kill {
			require.Empty(t, left, sig)
			require.Contains(t, stderr.String(), "run it again to resume")
		}

		signalFive(syscall.SIGCONT)
		require.Contains(t, n.run("get", f.CID, out).stderr, "Resuming after 7.9 MiB")
		n.requireFile(out, content)
		left, err = os.ReadDir(dir)
		require.NoError(t, err)
		require.Len(t, left, 1)
	}
}
