package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"github.com/stretchr/testify/require"
	"golang.org/x/time/rate"

	"github.com/nilchain/nilchain/offchain/internal/linktest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

type encoded struct {
	data []byte
	*mdu.MDU
}

func encode(size int) encoded {
	e := encoded{make([]byte, size), new(mdu.MDU)}
	_, _ = rand.NewChaCha8([32]byte{1}).Read(e.data)
	if err := e.Encode(new(countingCommitter), e.data); err != nil {
		panic(err)
	}
	return e
}

var fullMDU = sync.OnceValue(func() encoded { return encode(mdu.UserBytes) })

// behaviour stands between a request and an honest provider's answer.
type behaviour func(w http.ResponseWriter, r *http.Request, honest http.Handler)

// swarm is 12 providers that serve one MDU under any index.
type swarm struct {
	encoded
	*Fetcher
	network  *linktest.Network
	stops    [mdu.Slots]func()
	requests [mdu.Slots]atomic.Int64
	// served counts the bytes of shards that were asked for.
	served atomic.Int64
	msms   countingCommitter
}

type countingCommitter struct{ atomic.Int64 }

// Commit evaluates each blob at a known point, and multiplies the generator by that. This is linear and
// refuses the same blobs as KZG does, which is all that a fetcher relies on, at a hundredth of the cost.
func (c *countingCommitter) Commit(blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	c.Add(int64(len(blobs)))
	commitments, point := make([]kzg.Commitment, len(blobs)), fr.NewElement(7)
	for i, blob := range blobs {
		var sum, chunk fr.Element
		for encoded := range slices.Chunk(blob[:], kzg.ChunkSize) {
			if chunk.SetBytesCanonical(encoded) != nil {
				return nil, kzg.ErrNonCanonical
			}
			sum.Mul(&sum, &point).Add(&sum, &chunk)
		}
		commitments[i] = new(bls12381.G1Affine).ScalarMultiplicationBase(sum.BigInt(new(big.Int))).Bytes()
	}
	return commitments, nil
}

// newSwarm runs in a bubble, whose clock stands still while anything computes. Counts of requests are
// therefore exact, however loaded the machine is.
func newSwarm(t *testing.T, e encoded, behaviours map[mdu.Slot]behaviour) *swarm {
	s := &swarm{encoded: e, network: new(linktest.Network)}
	var sources [mdu.Slots]Source
	for slot := range mdu.Slot(mdu.Slots) {
		honest := http.NewServeMux()
		honest.HandleFunc(RouteHeader, func(w http.ResponseWriter, _ *http.Request) {
			header, _ := e.Header.MarshalBinary()
			_, _ = w.Write(header)
		})
		honest.HandleFunc(RouteShard, func(w http.ResponseWriter, r *http.Request) {
			first, last := 0, mdu.ShardSize-1
			_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
			s.served.Add(int64(last + 1 - first))
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(e.Shards[slot].Bytes()))
		})
		source := &sources[slot]
		source.Provider = fmt.Sprint("provider-", slot)
		handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.requests[slot].Add(1)
			if behave := behaviours[slot]; behave != nil {
				behave(w, r, honest)
			} else {
				honest.ServeHTTP(w, r)
			}
		})
		source.Endpoint, s.stops[slot] = s.network.Serve(t, source.Provider, handler)
	}
	s.Fetcher = NewFetcher(NewClient(Options{StallTimeout: time.Minute, Dial: s.network.Dial}), &s.msms, 7, sources[:])
	return s
}

func newTestClient(t testing.TB, stall time.Duration) *Client {
	client := NewClient(Options{AllowPrivate: true, StallTimeout: stall})
	t.Cleanup(client.Close)
	return client
}

func (s *swarm) requireRead(t *testing.T, offset, length int) {
	t.Helper()
	got := make([]byte, length)
	require.NoError(t, s.Read(t.Context(), 0, &s.MDU.Header, len(s.data), got, offset))
	require.True(t, bytes.Equal(s.data[offset:offset+length], got), "wrong bytes")
}

func (s *swarm) blamed(cause error) []mdu.Slot {
	var slots []mdu.Slot
	for _, fault := range s.Faults() {
		if cause == nil || errors.Is(fault.Err, cause) {
			slots = append(slots, fault.Slot)
		}
	}
	return slots
}

func dead(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

func hung(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() }

// rewriting edits the body of each honest answer.
func rewriting(edit func(body []byte) []byte) behaviour {
	return func(w http.ResponseWriter, r *http.Request, honest http.Handler) {
		answer := httptest.NewRecorder()
		honest.ServeHTTP(answer, r)
		w.WriteHeader(answer.Code)
		_, _ = w.Write(edit(answer.Body.Bytes()))
	}
}

// lying changes one bit of each blob, and of a header, and leaves them well formed.
var lying = rewriting(func(body []byte) []byte {
	for i := kzg.ChunkSize - 1; i < len(body); i += kzg.BlobSize {
		body[i] ^= 1
	}
	return body
})

var (
	garbling   = rewriting(func(body []byte) []byte { return bytes.Repeat([]byte{0xff}, len(body)) })
	truncating = rewriting(func(body []byte) []byte { return body[:len(body)/3] })
)

// damaged refuses any request that touches one row.
func damaged(row int) behaviour {
	return func(w http.ResponseWriter, r *http.Request, honest http.Handler) {
		first, last := 0, mdu.ShardSize-1
		_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
		if first/kzg.BlobSize <= row && row <= last/kzg.BlobSize {
			WriteError(w, Errorf(CodeNotFound, "damaged"))
			return
		}
		honest.ServeHTTP(w, r)
	}
}

// throttled answers after a round trip of 100 ms, and shares a link's bytes evenly with other answers.
func throttled(link *rate.Limiter, crossed *atomic.Int64) behaviour {
	return func(w http.ResponseWriter, r *http.Request, honest http.Handler) {
		answer := httptest.NewRecorder()
		honest.ServeHTTP(answer, r)
		time.Sleep(100 * time.Millisecond)
		w.WriteHeader(answer.Code)
		for packet := range slices.Chunk(answer.Body.Bytes(), link.Burst()) {
			if link.WaitN(r.Context(), len(packet)) != nil {
				return
			}
			crossed.Add(int64(len(packet)))
			_, _ = w.Write(packet)
		}
	}
}
