package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (c call) isOffer() bool {
	return c.Method == http.MethodPost && strings.HasSuffix(c.URL.Path, "/commitments")
}

func (c call) about(slot int) bool {
	return strings.Contains(c.URL.Path, fmt.Sprint("/slots/", slot, "/"))
}

// shift adds points to the first commitments of the honest answer.
func (c call) shift(by ...bls12381.G1Affine) {
	answer := httptest.NewRecorder()
	c.honest.ServeHTTP(answer, c.Request)
	body := answer.Body.Bytes()
	for i := 0; i < len(by) && answer.Code == http.StatusOK; i++ {
		point, _ := kzg.Commitment(body[i*kzg.PointSize:]).Point()
		shifted := point.Add(&point, &by[i]).Bytes()
		copy(body[i*kzg.PointSize:], shifted[:])
	}
	c.w.WriteHeader(answer.Code)
	_, _ = c.w.Write(body)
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

// up and down cancel, and order3 is outside the subgroup.
var up, down, order3 = func() (up, down, order3 bls12381.G1Affine) {
	_, _, up, _ = bls12381.Generators()
	down.Neg(&up)
	order3.Y.SetUint64(2)
	return up, down, order3
}()

func TestDelegation(t *testing.T) {
	n := newNetwork(t, 12, chaintest.Config{})
	t.Run("providers compute everything, and get each shard once", n.testAllDelegated)
	t.Run("the setting", n.testCommitLocally)
	t.Run("bad providers are named and worked around", n.testBadDelegates)
	t.Run("providers that never answer", n.testSilentDelegates)
	t.Run("a provider that loses what it was offered", n.testLostOffer)
	t.Run("resumes without sending or computing again", n.testResumedOffers)
	t.Run("a lie to a resumed upload", n.testFalseRecall)
	t.Run("a wrong CID commits nothing", n.testDelegatedWrongCID)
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

func (n *network) testBadDelegates(t *testing.T) {
	faults := []struct {
		answer func(call)
		cause  string
	}{
		{func(c call) { c.shift(up) }, "not that of its blob"},
		{func(c call) { c.shift(up, down) }, "not that of its blob"},
		{func(c call) { c.shift(order3) }, "subgroup"},
		{func(c call) { _, _ = io.Copy(io.Discard, c.Body) }, "cut short"},
		{func(c call) { _, _ = io.Copy(io.Discard, c.Body); http.NotFound(c.w, c.Request) }, "does not compute"},
		// These two collude.
		{func(c call) { c.shift(up) }, "not that of its blob"},
		{func(c call) { c.shift(down) }, "not that of its blob"},
	}
	n.during(t, func(c call) {
		for slot, fault := range faults {
			if c.isOffer() && c.about(slot) {
				fault.answer(c)
				return
			}
		}
		c.pass()
	})
	c, computed := n.slowClient(t)
	stored := n.putExactly(t, c, speckled(t, 3))
	require.Len(t, stored.Unhelpful, len(faults))
	for slot, fault := range stored.Unhelpful {
		require.Equal(t, stored.Deal.Slots[slot].Provider, fault.Provider)
		require.ErrorContains(t, fault.Err, faults[slot].cause)
	}
	require.EqualValues(t, 3*len(faults)*mdu.Rows, computed.Load())
}

func (n *network) testSilentDelegates(t *testing.T) {
	// The client would otherwise have committed so quick a file before its deal is made.
	asked, allAsked := context.WithCancel(t.Context())
	var offers atomic.Int64
	n.during(t, func(c call) {
		if !c.isOffer() {
			c.pass()
			return
		}
		_, _ = io.Copy(io.Discard, c.Body)
		_ = http.NewResponseController(c.w).Flush()
		// Each provider takes two at a time.
		if offers.Add(1) == 2*mdu.DataSlots {
			allAsked()
		}
		<-c.Context().Done()
	})
	c := n.client(t, patient)
	c.Pretend(5 * time.Millisecond)
	c.Hold(asked.Done())
	stored := n.putExactly(t, c, speckled(t, 3))
	require.Len(t, stored.Unhelpful, mdu.DataSlots)
	require.ErrorContains(t, stored.Unhelpful[0].Err, "in time")
}

func (n *network) testLostOffer(t *testing.T) {
	shards := n.countShards(t, func(c call) {
		if c.about(3) && c.isUpload() {
			http.NotFound(c.w, c.Request)
		} else {
			c.pass()
		}
	})
	c, _ := n.slowClient(t)
	n.putExactly(t, c, speckled(t, 1))
	require.EqualValues(t, mdu.Slots+1, shards.Load())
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

func (n *network) testFalseRecall(t *testing.T) {
	data := speckled(t, 1)
	ctx, interrupt := context.WithCancel(t.Context())
	n.during(t, func(c call) {
		switch {
		case c.isUpload() && ctx.Err() == nil:
			interrupt()
			c.drop()
		case c.about(0) && c.Method == http.MethodGet:
			c.shift(up)
		default:
			c.pass()
		}
	})
	c, computed := n.slowClient(t)
	_, err := n.try(ctx, c, data)
	require.ErrorIs(t, err, context.Canceled)
	stored := n.putExactly(t, c, data)
	require.EqualValues(t, mdu.Blobs, computed.Load())
	require.Len(t, stored.Unhelpful, 1)
	require.Zero(t, stored.Unhelpful[0].Slot)
}

func (n *network) testDelegatedWrongCID(t *testing.T) {
	data, other := speckled(t, 1), cidOf(t, make([]byte, mdu.UserBytes))
	c, _ := n.slowClient(t)
	_, err := c.Put(t.Context(), n.owner, bytes.NewReader(data), int64(len(data)), client.PutOptions{Term: time.Hour, CID: &other})
	require.ErrorIs(t, err, mdu.ErrWrongCID)
	require.ErrorContains(t, err, "is cancelled")
}

func readAll(r io.Reader) []byte {
	data, _ := io.ReadAll(r)
	return data
}
