package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func serve(t *testing.T, pattern string, handle http.HandlerFunc) string {
	mux := http.NewServeMux()
	mux.HandleFunc(pattern, handle)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL
}

func TestIsPublic(t *testing.T) {
	for _, text := range strings.Fields(`8.8.8.8 100.128.0.1 172.32.0.1 ::ffff:1.1.1.1 2606:4700::1111 64:ff9b::808:808`) {
		assert.True(t, isPublic(netip.MustParseAddr(text)), text)
	}
	for _, text := range strings.Fields(`0.0.0.0 0.1.2.3 127.0.0.1 127.9.9.9 10.0.0.1 172.16.0.1 192.168.1.1 169.254.1.1
		100.64.0.1 192.0.0.1 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::ffff:127.0.0.1 ::ffff:10.0.0.1 ::10.0.0.1
		fe80::1 fe80::1%eth0 fec0::1 fd00::1 ff02::1 64:ff9b::7f00:1 64:ff9b:1::1 2002:7f00:1::1 2001::1 2001:db8::1`) {
		assert.False(t, isPublic(netip.MustParseAddr(text)), text)
	}
}

func TestLoopbackIsRefusedByDefault(t *testing.T) {
	var requests atomic.Int64
	url := serve(t, "/", func(http.ResponseWriter, *http.Request) { requests.Add(1) })
	for _, endpoint := range []string{url, strings.Replace(url, "127.0.0.1", "localhost", 1)} {
		_, err := NewClient(Options{}).Held(t.Context(), endpoint, 1, 0, 1)
		require.ErrorIs(t, err, ErrPrivateAddress)
	}
	require.Zero(t, requests.Load())
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	var followed atomic.Bool
	target := serve(t, "/", func(http.ResponseWriter, *http.Request) { followed.Store(true) })
	url := serve(t, "/", func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, target, http.StatusFound) })
	_, err := newTestClient(t, time.Minute).Held(t.Context(), url, 1, 0, 1)
	require.ErrorContains(t, err, "HTTP 302")
	require.False(t, followed.Load())
}

func TestPutShardRetriesUntilTheProviderIsReady(t *testing.T) {
	e, id := fullMDU(), ShardID{Deal: 3, MDU: 9, Slot: 11}
	var tries atomic.Int64
	url := serve(t, RoutePutShard, func(w http.ResponseWriter, r *http.Request) {
		if tries.Add(1) < 3 {
			_, _ = io.Copy(io.Discard, r.Body)
			WriteError(w, fmt.Errorf("wrapped: %w", Errorf(CodeRetry, "behind")))
			return
		}
		request, err := ParseRequest(r)
		assert.NoError(t, err)
		assert.Equal(t, Request{ShardID: id, Height: 42}, request)
		body, _ := io.ReadAll(r.Body)
		header, _ := e.Header.MarshalBinary()
		assert.True(t, bytes.Equal(append(header, e.Shards[11].Bytes()...), body))
		w.WriteHeader(http.StatusNoContent)
	})
	require.NoError(t, newTestClient(t, time.Minute).PutShard(t.Context(), url+"/", id, 42, &e.Header, &e.Shards[11]))
	require.EqualValues(t, 3, tries.Load())
}

func TestRefusalsKeepTheirCodeAndLoseTheirEscapes(t *testing.T) {
	for code := range statuses {
		if code == CodeRetry {
			continue
		}
		url := serve(t, "/", func(w http.ResponseWriter, _ *http.Request) {
			WriteError(w, Errorf(code, "no\x1b[2J\nroom%s", strings.Repeat("!", 1000)))
		})
		_, err := newTestClient(t, time.Minute).Held(t.Context(), url, 1, 0, 1)
		require.Equal(t, code, CodeOf(err))
		require.Regexp(t, `^no\x{FFFD}\[2J room!{100,200}…$`, err.Error())
	}
}

func TestOtherErrorsAreNotSent(t *testing.T) {
	answer := httptest.NewRecorder()
	WriteError(answer, errors.New("open /secret/path"))
	require.Equal(t, http.StatusInternalServerError, answer.Code)
	require.JSONEq(t, `{"code":"internal","message":"internal error"}`, answer.Body.String())
}

func TestEndlessAnswers(t *testing.T) {
	endless := func(pause time.Duration) string {
		return serve(t, "/", func(w http.ResponseWriter, r *http.Request) {
			for r.Context().Err() == nil {
				_, _ = w.Write([]byte{0xff})
				_ = http.NewResponseController(w).Flush()
				time.Sleep(pause)
			}
		})
	}
	held, err := newTestClient(t, time.Minute).Held(t.Context(), endless(0), 1, 0, 100)
	require.NoError(t, err)
	require.Len(t, held, 13)

	_, err = newTestClient(t, 200*time.Millisecond).header(t.Context(), endless(10*time.Millisecond), 1, 0)
	require.ErrorIs(t, err, ErrStalled)

	busy := serve(t, "/", func(w http.ResponseWriter, _ *http.Request) { WriteError(w, Errorf(CodeRetry, "busy")) })
	_, err = newTestClient(t, 200*time.Millisecond).header(t.Context(), busy, 1, 0)
	require.True(t, CodeOf(err) == CodeRetry || errors.Is(err, ErrStalled), err)
}

func TestParseRequestRefusesBadNumbers(t *testing.T) {
	var err error
	mux := http.NewServeMux()
	mux.HandleFunc(RouteBlob, func(_ http.ResponseWriter, r *http.Request) { _, err = ParseRequest(r) })
	for path, name := range map[string]string{
		"x/mdus/0/slots/0/blobs/0": "deal", "1/mdus/-1/slots/0/blobs/0": "MDU", "1/mdus/99999999999999999999/slots/0/blobs/0": "MDU",
		"1/mdus/0/slots/32/blobs/0": "slot", "1/mdus/0/slots/256/blobs/0": "slot", "1/mdus/0/slots/0/blobs/8": "row",
	} {
		mux.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/v1/deals/"+path, nil))
		require.Equal(t, CodeBadRequest, CodeOf(err), path)
		require.ErrorContains(t, err, name+" must be")
	}
}

func TestHeldFormat(t *testing.T) {
	var held Held
	for _, index := range []uint64{17, 0, 3} {
		held.Add(index)
	}
	require.Equal(t, Held{0b1001, 0, 0b10}, held)
	for index := range uint64(mdu.Blobs) {
		require.Equal(t, index == 0 || index == 3 || index == 17, held.Has(index))
	}
}
