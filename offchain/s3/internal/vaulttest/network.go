// Package vaulttest has a network and a disk in memory, for tests that interrupt a vault at every step or need none.
// The end-to-end tests use the real ones.
package vaulttest

import (
	"context"
	"io"
	"maps"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/vfs"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Config seals only when asked to, and has a new disk.
func Config() vault.Config {
	return vault.Config{
		SealSize: 256 << 20, SealAge: time.Hour, MaxUnsealed: 8 << 30, MaxUnsealedAge: 2 * time.Hour, MinFree: 1 << 20,
		Disk: NewDisk(),
	}
}

// Disk is in memory, and has a terabyte free.
type Disk struct{ *vfs.MemFS }

// NewDisk returns an empty one.
func NewDisk() Disk { return Disk{vfs.NewMem()} }

// GetDiskUsage implements vfs.FS.
func (Disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: 1 << 40}, nil
}

// Bubble runs a test on a simulated clock. Pebble keeps channels in pools, which must be emptied so that none passes
// into or out of the bubble. So no other test that uses Pebble can run meanwhile.
func Bubble(t *testing.T, test func(*testing.T)) {
	emptyPools := func() { runtime.GC(); runtime.GC() }
	emptyPools()
	defer emptyPools()
	synctest.Test(t, test)
}

// label is the vault's name.
const label = "s3"

// Network implements vault.Network. Its node is never behind, and its key never short of money.
type Network struct {
	mu       sync.Mutex
	names    map[string]vault.Head
	volumes  map[string][]byte
	renewing map[string]bool
	stores   int
	around   func(call string, done bool) error
}

// Intercept has around called before and after each call's effect. Its error becomes the call's.
func (n *Network) Intercept(around func(call string, done bool) error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.around = around
}

func (n *Network) do(call string, effect func() error) error {
	n.mu.Lock()
	around := n.around
	n.mu.Unlock()
	if around == nil {
		around = func(string, bool) error { return nil }
	}
	if err := around(call, false); err != nil {
		return err
	}
	n.mu.Lock()
	n.prepare()
	err := effect()
	n.mu.Unlock()
	if err != nil {
		return err
	}
	return around(call, true)
}

func (n *Network) prepare() {
	if n.names == nil {
		n.names, n.volumes, n.renewing = map[string]vault.Head{}, map[string][]byte{}, map[string]bool{}
	}
}

// Volumes returns those that have live deals, and how many deals were ever made.
func (n *Network) Volumes() (live map[string][]byte, made int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.volumes), n.stores
}

// Renewing lists the volumes whose deals renew, in order.
func (n *Network) Renewing() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Sorted(maps.Keys(n.renewing))
}

// Name returns one of the key's names, whatever intercepts the calls.
func (n *Network) Name(label string) vault.Head {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.names[label]
}

// SetName is the owner's command. An empty CID removes the name.
func (n *Network) SetName(label, cid string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.prepare()
	n.setName(label, cid)
}

func (n *Network) setName(label, cid string) {
	n.names[label] = vault.Head{CID: cid, Sequence: n.names[label].Sequence + 1}
	if cid == "" {
		delete(n.names, label)
	}
}

// Lose ends a volume's deal.
func (n *Network) Lose(cid string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.volumes, cid)
	delete(n.renewing, cid)
}

// Look implements vault.Funds.
func (n *Network) Look(context.Context) error { return nil }

// Owe implements vault.Funds.
func (n *Network) Owe(vault.Load) {}

// Check implements vault.Funds.
func (n *Network) Check(vault.Use, vault.Load) error { return nil }

// Head implements vault.Network.
func (n *Network) Head(context.Context) (head vault.Head, _ error) {
	err := n.do("Head", func() error { head = n.names[label]; return nil })
	return head, err
}

// LatestHead implements vault.Network.
func (n *Network) LatestHead(ctx context.Context) (vault.Head, error) { return n.Head(ctx) }

// Names implements vault.Network.
func (n *Network) Names(context.Context) (own vault.Head, others []string, _ error) {
	err := n.do("Names", func() error {
		for name, head := range n.names {
			if name == label {
				own = head
			} else {
				others = append(others, head.CID)
			}
		}
		return nil
	})
	return own, others, err
}

// Paid implements vault.Network.
func (n *Network) Paid(_ context.Context, cid string) (paid bool, _ error) {
	err := n.do("Paid", func() error { paid = n.volumes[cid] != nil; return nil })
	return paid, err
}

// Keep implements vault.Network.
func (n *Network) Keep(context.Context, []string) error { return nil }

// Store implements vault.Network.
func (n *Network) Store(_ context.Context, _ vault.Use, cid piece.CID, source io.ReaderAt) error {
	data := make([]byte, cid.Size)
	if _, err := io.ReadFull(io.NewSectionReader(source, 0, int64(cid.Size)), data); err != nil {
		return err
	}
	return n.do("Store", func() error {
		if n.volumes[cid.String()] == nil {
			n.volumes[cid.String()], n.stores = data, n.stores+1
		}
		return nil
	})
}

// MoveHead implements vault.Network.
func (n *Network) MoveHead(_ context.Context, from vault.Head, to string, added ...string) error {
	return n.do("MoveHead", func() error {
		if n.names[label] != from {
			return vault.ErrHeadMoved
		}
		if slices.ContainsFunc(added, func(cid string) bool { return n.volumes[cid] == nil }) {
			return vault.ErrGone
		}
		for _, cid := range added {
			n.renewing[cid] = true
		}
		n.setName(label, to)
		return nil
	})
}

// Release implements vault.Network.
func (n *Network) Release(_ context.Context, at vault.Head, cids []string) error {
	return n.do("Release", func() error {
		if n.names[label] != at {
			return vault.ErrHeadMoved
		}
		n.setName(label, at.CID)
		for _, cid := range cids {
			delete(n.volumes, cid)
			delete(n.renewing, cid)
		}
		return nil
	})
}

// Route implements vault.Network.
func (n *Network) Route(_ context.Context, cid string) ([]byte, error) {
	return []byte("route"), n.read("Route", cid, nil, 0)
}

// Read implements vault.Network.
func (n *Network) Read(_ context.Context, cid string, _, p []byte, offset int64) error {
	return n.read("Read", cid, p, offset)
}

func (n *Network) read(call, cid string, p []byte, offset int64) error {
	return n.do(call, func() error {
		if n.volumes[cid] == nil {
			return vault.ErrGone
		} else if copy(p, n.volumes[cid][offset:]) < len(p) {
			return io.ErrUnexpectedEOF
		}
		return nil
	})
}
