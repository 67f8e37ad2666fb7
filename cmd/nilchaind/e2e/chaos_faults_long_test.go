//go:build long && linux

package e2e

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/archiver"
	"github.com/nilchain/nilchain/offchain/availability"
)

// fault harms a host or one of its services, and returns what undoes that.
type fault struct {
	name string
	harm func(h *host, role string, random *rand.Rand) (heal func())
}

var faults = []fault{
	{"kill", func(h *host, role string, _ *rand.Rand) func() {
		h.stop(role, os.Kill)
		return func() { h.start(role) }
	}},
	{"pause", func(h *host, role string, _ *rand.Rand) func() {
		process := h.services[role].cmd.Process
		require.NoError(h.t, process.Signal(syscall.SIGSTOP))
		return func() { require.NoError(h.t, process.Signal(syscall.SIGCONT)) }
	}},
	{"partition", func(h *host, _ string, _ *rand.Rand) func() {
		shell(h.t, "", "ip link set $1 nomaster", h.name)
		return func() { shell(h.t, "", "ip link set $1 master switch", h.name) }
	}},
	{"fill", func(h *host, _ string, _ *rand.Rand) func() {
		// A write can come between measuring and shrinking.
		shell(h.t, "", `until mount -o remount,size=$(df -k --output=used $1 | tail -1 | tr -d ' ')k $1; do :; done`, h.disk)
		return func() {
			shell(h.t, "", "mount -o remount,size=2G $1", h.disk)
			// A node exits on a full disk, unless the fault was too brief for it to notice. Workers must carry on.
			if h.services["node"] != nil {
				h.stop("node", os.Kill)
				h.start("node")
			}
		}
	}},
	{"corrupt", func(h *host, role string, random *rand.Rand) func() {
		corrupt(h, random)
		// Half of the time it must also open what is damaged.
		if random.IntN(2) == 0 {
			return func() {}
		}
		h.stop(role, os.Kill)
		return func() { h.start(role) }
	}},
}

// corrupt spoils a few runs of bytes in the files of the host's pack stores. A node's own databases
// and an aggregator's queue have no second copy to heal from, and are left alone.
func corrupt(h *host, random *rand.Rand) {
	var paths []string
	for _, store := range []string{"provider/store", "archiver/" + archiver.DefaultConfig().Store, "da/" + availability.DefaultConfig().Store} {
		found, err := filepath.Glob(filepath.Join(h.disk, store, "*.*"))
		require.NoError(h.t, err)
		paths = append(paths, found...)
	}
	for spoilt, tries := 0, 0; len(paths) > 0 && spoilt < 3 && tries < 200; tries++ {
		file, err := os.OpenFile(paths[random.IntN(len(paths))], os.O_RDWR, 0)
		if err != nil {
			continue // collected meanwhile
		}
		info, err := file.Stat()
		require.NoError(h.t, err)
		run, at := make([]byte, 64), random.Int64N(info.Size()+1)
		// Zeros are most likely space that is not yet in use.
		if n, _ := file.ReadAt(run, at); info.Size() > 1<<16 && !bytes.Equal(run[:n], make([]byte, n)) {
			for i := range run {
				run[i] ^= byte(1 + random.IntN(255))
			}
			_, err = file.WriteAt(run[:n], at)
			require.NoError(h.t, err)
			spoilt++
		}
		require.NoError(h.t, file.Close())
	}
}

// torment inflicts faults on those hosts, one at a time and each for 1 to 6 seconds. The next comes
// once the host is well again.
func (c *campaign) torment(random *rand.Rand, hosts []*host, count int) {
	for ; count > 0 && !c.t.Failed(); count-- {
		h, f := hosts[random.IntN(len(hosts))], faults[random.IntN(len(faults))]
		if h == c.front && f.name == "corrupt" {
			count++
			continue
		}
		roles := slices.Sorted(maps.Keys(h.services))
		role, lasts := roles[random.IntN(len(roles))], time.Second+time.Duration(random.Int64N(int64(5*time.Second)))
		c.t.Logf("%s: %s %s on %s for %.1fs", time.Now().Format(time.TimeOnly), f.name, role, h.name, lasts.Seconds())
		// Its own source keeps what a fault finds on disk from changing the later ones.
		heal := f.harm(h, role, rand.New(rand.NewPCG(random.Uint64(), 0)))
		time.Sleep(lasts)
		heal()
		c.count("faults: " + f.name)
		for _, role := range roles {
			c.waitFor(role+" on "+h.name+" is back", func() bool {
				require.True(c.t, h.services[role].running(), "%s on %s has ended", role, h.name)
				return c.answers(h, role)
			})
		}
	}
}

// answers reports whether a worker serves, or a node has caught up with the others.
func (c *campaign) answers(h *host, role string) bool {
	if role != "node" {
		_, err := c.tryFetch("GET", h.url(role)+"/healthz", nil)
		return err == nil
	}
	var highest int64
	for _, v := range c.validators {
		highest = max(highest, syncInfo(c.t, v.url("node")).LatestBlockHeight)
	}
	own := syncInfo(c.t, h.url("node"))
	return !own.CatchingUp && own.LatestBlockHeight >= highest
}
