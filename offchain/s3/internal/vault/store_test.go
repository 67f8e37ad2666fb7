package vault_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	files vault.Table[[]vault.Span] = 'f'
	// dir is the vault's folder, on a disk of its own.
	dir = "/store"
)

var (
	secret  = bytes.Repeat([]byte{7}, 32)
	errDown = errors.New("the network is down")
)

// store is a vault of files, and what they should be.
type store struct {
	*vault.Vault
	t       testing.TB
	config  vault.Config
	network *vaulttest.Network
	// node is the network as the vault sees it.
	node   vault.Network
	writer string
	want   map[string][]byte
	stop   func()
}

func newStore(t testing.TB, network *vaulttest.Network, edits ...func(*vault.Config)) *store {
	return newStoreOn(t, network, network, edits...)
}

func newStoreOn(t testing.TB, network *vaulttest.Network, node vault.Network, edits ...func(*vault.Config)) *store {
	s := &store{t: t, config: vaulttest.Config(), network: network, node: node}
	s.want = map[string][]byte{}
	for _, edit := range edits {
		edit(&s.config)
	}
	s.start(t.Context())
	return s
}

func (s *store) openVault() *vault.Vault {
	v, err := vault.Open(dir, secret, s.node, s.config, slog.New(slog.DiscardHandler))
	require.NoError(s.t, err)
	return v
}

// start opens the vault, and runs its sealer until ctx ends.
func (s *store) start(ctx context.Context) {
	v := s.openVault()
	if s.Vault = v; v.Empty() {
		require.NoError(s.t, v.Rebuild(ctx))
	}
	var sealer sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	sealer.Go(func() { v.Run(ctx) })
	s.stop = sync.OnceFunc(func() {
		cancel()
		sealer.Wait()
		require.NoError(s.t, v.Close())
	})
	s.t.Cleanup(s.stop)
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8), byte(size >> 16)}).Read(data)
	return data
}

func (s *store) tryPut(name string, data []byte) error {
	staged, err := s.Stage(s.t.Context(), s.writer, bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return err
	}
	defer staged.Close()
	return s.set(name, data, func(tx *vault.Tx) []vault.Span { tx.Adopt(staged); return staged.Spans })
}

func (s *store) set(name string, data []byte, spans func(*vault.Tx) []vault.Span) error {
	err := s.Update(s.t.Context(), func(tx *vault.Tx) error {
		old, _ := files.Get(tx, name)
		if tx.Release(old); data == nil {
			files.Delete(tx, name)
		} else {
			files.Set(tx, name, spans(tx))
		}
		return nil
	})
	if err == nil && data == nil {
		delete(s.want, name)
	} else if err == nil {
		s.want[name] = data
	}
	return err
}

func (s *store) put(name string, size int) { require.NoError(s.t, s.tryPut(name, noise(size))) }

func (s *store) remove(name string) { require.NoError(s.t, s.set(name, nil, nil)) }

// flush also lets the sealer finish its step, so that the test does not race with that. It needs a bubble.
func (s *store) flush() {
	require.NoError(s.t, s.Flush(s.t.Context()))
	synctest.Wait()
}

func (s *store) open(name string) (_ *vault.Reader, done func()) {
	var (
		spans []vault.Span
		unpin func()
	)
	require.NoError(s.t, s.Hold(func(tx *vault.Tx) error {
		spans, _ = files.Get(tx, name)
		unpin = tx.Pin(spans)
		return nil
	}))
	reader := s.NewReader(s.t.Context(), spans)
	return reader, func() { reader.Close(); unpin() }
}

func (s *store) read(name string) ([]byte, error) {
	reader, done := s.open(name)
	defer done()
	return io.ReadAll(reader)
}

func (s *store) requireFiles(want map[string][]byte) {
	s.t.Helper()
	var names []string
	require.NoError(s.t, s.View(func(tx *vault.Tx) error {
		for name := range files.Range(tx, "", "") {
			names = append(names, name)
		}
		return nil
	}))
	require.Equal(s.t, slices.Sorted(maps.Keys(want)), names)
	for name, data := range want {
		got, err := s.read(name)
		require.NoError(s.t, err, name)
		require.True(s.t, bytes.Equal(data, got), "%s has other bytes", name)
	}
}

// requireSealed flushes, and reads everything both here and from a vault that has only the secret.
func (s *store) requireSealed() {
	s.t.Helper()
	s.flush()
	s.requireFiles(s.want)
	// A rebuild fails if the head is replaced meanwhile.
	s.stop()
	rebuilt := newStore(s.t, s.network, func(c *vault.Config) { c.SealSize = 1 })
	rebuilt.requireFiles(s.want)
	rebuilt.stop()
	s.start(s.t.Context())
}

func (s *store) paidMDUs() (mdus uint64) {
	volumes, _ := s.network.Volumes()
	for _, data := range volumes {
		mdus += mdu.Count(uint64(len(data)))
	}
	return mdus
}

// eventually lets up to a minute pass on the clock of the test's bubble.
func (s *store) eventually(what string, holds func() bool) {
	s.t.Helper()
	for began := time.Now(); !holds(); time.Sleep(10 * time.Millisecond) {
		require.Less(s.t, time.Since(began), time.Minute, what)
	}
}
