package aggregator

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/internal/worker/refusal"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const testToken = "0123456789abcdef"

// unconnected is an aggregator up to the point where it needs a chain.
func unconnected(t *testing.T, dir string, edit func(*Config)) *aggregator {
	config := DefaultConfig()
	config.SealSize, config.MaxFileSize, config.SealAge = 64<<10, 20<<10, worker.Duration(time.Hour)
	edit(&config)
	require.NoError(t, config.Validate())
	q, err := sealer.Open(dir, "test", uint64(config.SealSize))
	require.NoError(t, err)
	t.Cleanup(func() { q.Close() })
	a := &aggregator{
		config: config, log: slog.New(slog.DiscardHandler), token: testToken, refusals: refusal.Open(config.RefusalsIn(t.TempDir())),
		uploads: throttle.NewGate(2), rates: throttle.NewRates(config.FilesPerMinute), accepted: prometheus.NewCounter(prometheus.CounterOpts{Name: "files"}),
	}
	offline := func(context.Context) (payer.Chain, error) { return nil, chain.ErrUnreachable }
	require.NoError(t, a.payFor(q, t.TempDir(), offline))
	a.ServeMux = a.routes()
	return a
}

func (a *aggregator) post(token string, body io.Reader) int {
	return a.postFrom("127.0.0.1:1", token, body)
}

func (a *aggregator) postFrom(from, token string, body io.Reader) int {
	request, answer := httptest.NewRequest(http.MethodPost, filesPath, body), httptest.NewRecorder()
	request.RemoteAddr = from
	request.Header.Set("Authorization", "Bearer "+token)
	a.ServeHTTP(answer, request)
	return answer.Code
}

func filled(b byte, size int) *bytes.Reader { return bytes.NewReader(bytes.Repeat([]byte{b}, size)) }

func TestLimits(t *testing.T) {
	a := unconnected(t, t.TempDir(), func(c *Config) { c.FilesPerMinute, c.MaxQueue = 6, c.SealSize })
	require.Equal(t, http.StatusUnauthorized, a.post("", filled(1, 1)))
	require.Equal(t, http.StatusUnauthorized, a.post(testToken+"0", filled(1, 1)))
	require.Equal(t, http.StatusRequestEntityTooLarge, a.post(testToken, filled(1, 20<<10+1)))
	require.Equal(t, http.StatusRequestEntityTooLarge, a.post(testToken, io.MultiReader(filled(1, 20<<10+1))), "of unstated length")
	require.Zero(t, a.queue.Load())
	for _, b := range []byte{1, 2, 3, 3} {
		require.Equal(t, http.StatusAccepted, a.post(testToken, filled(b, 20<<10)))
	}
	require.Equal(t, http.StatusServiceUnavailable, a.post(testToken, filled(4, 20<<10)), "the queue is full")
	require.EqualValues(t, 60<<10, a.queue.Load())

	limited := throttle.NewRates(1)
	for _, try := range []struct {
		from    string
		allowed bool
	}{{"192.0.2.1:1", true}, {"192.0.2.1:2", false}, {"192.0.2.2:1", true}, {"[2001:db8::1]:1", true}, {"[2001:db8::2]:1", false}} {
		require.Equal(t, try.allowed, limited.Allow(try.from), try.from)
	}
	a.rates = limited
	require.Equal(t, http.StatusTooManyRequests, a.postFrom("192.0.2.1:3", testToken, filled(1, 1)))
}

func TestRefusedFileIsNotTaken(t *testing.T) {
	list := filepath.Join(t.TempDir(), "shared.txt")
	a := unconnected(t, t.TempDir(), func(c *Config) { c.Refusals = list })
	cid, err := piece.Sum(filled(1, 100))
	require.NoError(t, err)
	_, err = refusal.Add(list, []piece.Name{cid.Name()})
	require.NoError(t, err)
	require.Equal(t, http.StatusUnavailableForLegalReasons, a.post(testToken, filled(1, 100)))
	require.Zero(t, a.queue.Load())
	require.Equal(t, http.StatusAccepted, a.post(testToken, filled(2, 100)))
}

func TestOneAddressCannotFillTheQueue(t *testing.T) {
	a := unconnected(t, t.TempDir(), func(c *Config) { c.MaxQueue = 128 << 10 })
	taken := byte(0)
	for a.postFrom("192.0.2.1:1", testToken, filled(taken, 16<<10)) == http.StatusAccepted {
		taken++
	}
	require.EqualValues(t, 4, taken, "half of the queue")
	require.Equal(t, http.StatusAccepted, a.postFrom("192.0.2.2:1", testToken, filled(taken, 16<<10)))
}

func packOf(t *testing.T, texts ...string) (*aggregate.Aggregate, []piece.CID) {
	var (
		digests []aggregate.Digest
		cids    []piece.CID
	)
	for _, text := range texts {
		digest, err := aggregate.Sum(strings.NewReader(text), uint64(len(text)))
		require.NoError(t, err)
		digests, cids = append(digests, digest), append(cids, digest.CID)
	}
	packed, err := aggregate.Build(digests, aggregate.Options{Size: 1024})
	require.NoError(t, err)
	return packed, cids
}

func TestEndedDealsKeepNewerReceipts(t *testing.T) {
	a := unconnected(t, t.TempDir(), func(*Config) {})
	old, cids := packOf(t, "once", "twice")
	renewed, _ := packOf(t, "twice")
	var changes pack.Batch
	require.NoError(t, addReceipts(&changes, old, 1))
	require.NoError(t, addReceipts(&changes, renewed, 2))
	require.NoError(t, a.queue.Commit(&changes))
	require.NoError(t, a.dropReceipts(1))
	keys, err := a.queue.Keys(nil, nil, 0)
	require.NoError(t, err)
	require.ElementsMatch(t, [][]byte{[]byte("owner"), dealKey(2), receiptKey(cids[1])}, keys)
}

func TestRemoteRefusesFalseAnswers(t *testing.T) {
	packed, cids := packOf(t, "mine", "another's")
	others, err := folder.NewReceipt(packed, 1, 1)
	require.NoError(t, err)
	relabelled := others
	relabelled.CID = cids[0]
	send := func(receipt *folder.Receipt) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			_ = json.NewEncoder(w).Encode(status{CID: cids[0], Receipt: receipt})
		}
	}
	for want, handler := range map[string]http.HandlerFunc{
		"it is for":          send(&others),
		"proof is not about": send(&relabelled),
		"malformed":          func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") },
		"HTTP 307": func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
		},
		"token": unconnected(t, t.TempDir(), func(*Config) {}).ServeHTTP,
		"HTTP 404": func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				send(nil)(w, r)
			} else {
				http.NotFound(w, r)
			}
		},
	} {
		server := httptest.NewServer(handler)
		_, _, err := Remote{URL: server.URL, Token: "wrong"}.Store(t.Context(), client.New(nil, client.Config{}), []byte("mine"))
		require.ErrorContains(t, err, want)
		server.Close()
	}
}

func TestParseURL(t *testing.T) {
	for typed, want := range map[string]string{
		" LocalHost:26690/ ": "http://localhost:26690", "HTTPS://pack.example.org/a/": "https://pack.example.org/a",
		"": "", "ftp://host": "", "http://user:secret@host": "", "http://host/?a": "",
	} {
		got, err := ParseURL(typed)
		require.Equal(t, want, got)
		require.Equal(t, want == "", err != nil, typed)
	}
}
