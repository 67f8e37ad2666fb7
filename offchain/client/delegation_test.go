package client_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (c call) isOffer() bool {
	return c.Method == http.MethodPost && strings.HasSuffix(c.URL.Path, "/commitments")
}

// speckled has something in each blob, and is quick to commit.
func speckled(t testing.TB, mdus int) []byte {
	data, marks := make([]byte, mdus*mdu.UserBytes), content(t, mdus*mdu.Blobs*8)
	for blob := range mdus * mdu.Blobs {
		copy(data[blob*mdu.BlobUserBytes:], marks[blob*8:][:8])
	}
	return data
}

// requireExact checks that all providers have attested, and that the chain has what committing here gives.
func (n *network) requireExact(t *testing.T, stored *client.Stored, data []byte) {
	t.Helper()
	_, want, err := client.Roots(t.Context(), bytes.NewReader(data), int64(len(data)))
	require.NoError(t, err)
	got, err := n.Client.Nilstore().MDUs(t.Context(), &types.QueryMDUsRequest{DealId: uint64(stored.Deal.Id)})
	require.NoError(t, err)
	require.Len(t, got.Mdus, len(want))
	for i, m := range got.Mdus {
		roots, err := m.Roots()
		require.NoError(t, err)
		require.Equal(t, want[i], roots)
	}
	require.Eventually(t, func() bool { return n.dealsOf(t, data)[0].Attested() == mdu.Slots }, patient, 20*time.Millisecond)
	n.requireGet(t, stored.CID.Name(), data)
}

// countShards counts the requests that carry a shard, and hands every request on.
func (n *network) countShards(t *testing.T, next func(call)) *atomic.Int64 {
	var shards atomic.Int64
	n.during(t, func(c call) {
		if c.ContentLength > mdu.ShardSize {
			shards.Add(1)
		}
		next(c)
	})
	return &shards
}

// slowClient waits for any provider that works.
func (n *network) slowClient(t *testing.T) (*client.Client, *atomic.Int64) {
	c := n.client(t, patient)
	return c, c.Pretend(time.Minute)
}

func (n *network) putExactly(t *testing.T, c *client.Client, data []byte) *client.Stored {
	t.Helper()
	stored, err := n.try(t.Context(), c, data)
	require.NoError(t, err)
	n.requireExact(t, stored, data)
	return stored
}

// The decisions are tested in package upload. This shows that real providers and a real chain agree with them.
func TestDelegation(t *testing.T) {
	n := newNetwork(t, 12, chaintest.Config{})
	t.Run("providers compute everything, and get each shard once", n.testAllDelegated)
	t.Run("the setting", n.testCommitLocally)
	t.Run("resumes without sending or computing again", n.testResumedOffers)
}

func (n *network) testAllDelegated(t *testing.T) {
	c, computed := n.slowClient(t)
	shards := n.countShards(t, call.pass)
	require.Empty(t, n.putExactly(t, c, speckled(t, 6)[:5*mdu.UserBytes+7]).Unhelpful)
	require.Zero(t, computed.Load())
	require.EqualValues(t, 6*mdu.Slots, shards.Load())
}

func (n *network) testCommitLocally(t *testing.T) {
	c := client.New(n.Client, client.Config{AllowPrivate: true, Timeout: patient, CommitLocally: true})
	defer c.Close()
	computed := c.Pretend(time.Minute)
	n.during(t, func(c call) {
		if c.pass(); c.isOffer() {
			t.Error("a shard was offered")
		}
	})
	n.putExactly(t, c, speckled(t, 1))
	require.EqualValues(t, mdu.Blobs, computed.Load())
}

func (n *network) testResumedOffers(t *testing.T) {
	const mdus = 3
	data := speckled(t, mdus)
	// try is interrupted once it has made that many requests of a kind, which get no further.
	try := func(count int64, stops func(call) bool) (shards int64) {
		ctx, interrupt := context.WithCancel(t.Context())
		var stopped atomic.Int64
		sent := n.countShards(t, func(c call) {
			if !stops(c) {
				c.pass()
				return
			}
			if c.Body = io.NopCloser(bytes.NewReader(readAll(c.Body))); c.isOffer() {
				c.honest.ServeHTTP(httptest.NewRecorder(), c.Request)
			}
			if stopped.Add(1) == count {
				interrupt()
			}
			c.hang()
		})
		c, computed := n.slowClient(t)
		_, err := n.try(ctx, c, data)
		require.ErrorIs(t, err, context.Canceled)
		require.Zero(t, computed.Load())
		return sent.Load()
	}
	// Before anything is committed, and then before any header or parity is stored.
	require.EqualValues(t, mdus*mdu.DataSlots, try(mdu.DataSlots, func(c call) bool { return c.isOffer() && strings.Contains(c.URL.Path, "/mdus/2/") }))
	require.EqualValues(t, mdu.Slots-mdu.DataSlots, try(mdu.Slots, call.isUpload))

	shards := n.countShards(t, call.pass)
	c, computed := n.slowClient(t)
	require.False(t, n.putExactly(t, c, data).Created)
	require.Zero(t, computed.Load())
	require.EqualValues(t, mdus*(mdu.Slots-mdu.DataSlots), shards.Load())
}

func readAll(r io.Reader) []byte {
	data, _ := io.ReadAll(r)
	return data
}
