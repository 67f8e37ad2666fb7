// Package vaulttest has a network in memory, for tests that interrupt a vault at every step or need none.
// The end-to-end tests use the real one.
package vaulttest

import (
	"context"
	"io"
	"maps"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Config seals only when asked to.
func Config() vault.Config {
	return vault.Config{SealSize: 256 << 20, SealAge: time.Hour, MaxUnsealed: 8 << 30, MaxUnsealedAge: 2 * time.Hour, MinFree: 1 << 20}
}

// Network implements vault.Network.
type Network struct {
	mu      sync.Mutex
	head    vault.Head
	volumes map[string][]byte
	stores  int
	around  func(call string, done bool) error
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
	err := effect()
	if n.mu.Unlock(); err != nil {
		return err
	}
	return around(call, true)
}

// Volumes returns those that have live deals, and how many deals were ever made.
func (n *Network) Volumes() (live map[string][]byte, made int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.volumes), n.stores
}

// Lose ends a volume's deal.
func (n *Network) Lose(cid string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.volumes, cid)
}

// Head implements vault.Network.
func (n *Network) Head(context.Context) (head vault.Head, _ error) {
	err := n.do("Head", func() error { head = n.head; return nil })
	return head, err
}

// Store implements vault.Network.
func (n *Network) Store(_ context.Context, cid piece.CID, source io.ReaderAt) error {
	data, err := io.ReadAll(io.NewSectionReader(source, 0, int64(cid.Size)))
	if err != nil {
		return err
	}
	return n.do("Store", func() error {
		if n.volumes == nil {
			n.volumes = map[string][]byte{}
		}
		if n.volumes[cid.String()] == nil {
			n.volumes[cid.String()], n.stores = data, n.stores+1
		}
		return nil
	})
}

func (n *Network) move(from vault.Head, to string) error {
	if n.head != from {
		return vault.ErrHeadMoved
	}
	n.head = vault.Head{CID: to, Sequence: from.Sequence + 1}
	return nil
}

// MoveHead implements vault.Network.
func (n *Network) MoveHead(_ context.Context, from vault.Head, to string) error {
	return n.do("MoveHead", func() error { return n.move(from, to) })
}

// Cancel implements vault.Network.
func (n *Network) Cancel(_ context.Context, at vault.Head, cids []string) error {
	return n.do("Cancel", func() error {
		if err := n.move(at, at.CID); err != nil {
			return err
		}
		for _, cid := range cids {
			delete(n.volumes, cid)
		}
		return nil
	})
}

// Stored implements vault.Network.
func (n *Network) Stored(_ context.Context, known map[string]bool) (cids []string, _ error) {
	err := n.do("Stored", func() error {
		for cid := range n.volumes {
			if !known[cid] {
				cids = append(cids, cid)
			}
		}
		return nil
	})
	return cids, err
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
