package health

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
)

func TestMonitorFollowsItsChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		outcomes := make(chan error)
		m := NewMonitor(slog.New(slog.DiscardHandler), Check{"its luck", Often, func(ctx context.Context) error {
			select {
			case err := <-outcomes:
				return err
			case <-ctx.Done():
				return ctx.Err()
			}
		}})
		go m.Run(t.Context())
		after := func(outcome error, own ...error) error {
			outcomes <- outcome
			synctest.Wait()
			return m.Err(own...)
		}
		require.EqualError(t, m.Err(), unchecked)
		require.NoError(t, after(nil, nil))
		require.EqualError(t, after(fmt.Errorf("/home/me: %w", Problem("it is ill"))), "it is ill")
		require.EqualError(t, after(errors.New("/home/me")), "it cannot check its luck; its log says why")
		require.EqualError(t, after(chain.ErrUnreachable, errors.New("it is old")),
			"it is old; its node does not answer")
		require.EqualError(t, after(Problem("it is ill"), errors.New("it is ill")), "it is ill")
		require.NoError(t, after(nil))

		<-time.After(Often + checkLimit + time.Millisecond) // on the test's own clock
		require.EqualError(t, m.Err(), "its node does not answer", "the check has hung")
	})
}

func TestQuietIsCountedFromTheLastBlock(t *testing.T) {
	n, now := new(Node), time.Now()
	old := now.Add(-time.Hour)
	require.Equal(t, time.Hour, n.quietFor(chain.Status{Height: 7, Time: old}, now), "it had halted before the start")
	require.Equal(t, time.Hour, n.quietFor(chain.Status{Height: 7, Time: old}, now))
	require.Zero(t, n.quietFor(chain.Status{Height: 8, Time: old}, now), "the clock here is ahead")
	require.Equal(t, time.Minute, n.quietFor(chain.Status{Height: 8, Time: old}, now.Add(time.Minute)))
}

func TestDiskMustHaveRoom(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, Disk(dir, 1).Run(t.Context()))
	require.EqualError(t, Disk(dir, 1<<62).Run(t.Context()), "its disk is full")
	require.ErrorContains(t, Disk(filepath.Join(dir, "gone"), 1).Run(t.Context()), "it cannot write to its disk")
}

// serveEndpoint also counts the connections that it gets.
func serveEndpoint(t *testing.T, allowPrivate bool) (*Endpoint, *httptest.Server, *atomic.Int64) {
	mux, connections := http.NewServeMux(), new(atomic.Int64)
	server := httptest.NewUnstartedServer(mux)
	server.Config.ConnState = func(net.Conn, http.ConnState) { connections.Add(1) }
	server.Start()
	t.Cleanup(server.Close)
	return NewEndpoint(mux, allowPrivate), server, connections
}

func TestEndpointMustLeadToThisProcess(t *testing.T) {
	own, server, _ := serveEndpoint(t, true)
	_, other, _ := serveEndpoint(t, true)
	require.NoError(t, own.Reach(t.Context(), server.URL+"/"))
	require.ErrorContains(t, own.Reach(t.Context(), server.URL+"/elsewhere"), "cannot reach itself")
	require.ErrorContains(t, own.Reach(t.Context(), other.URL), "leads to another server")
	server.Close()
	require.ErrorContains(t, own.Reach(t.Context(), server.URL), "cannot reach itself")
}

func TestPrivateEndpointIsNotDialled(t *testing.T) {
	own, server, connections := serveEndpoint(t, false)
	require.ErrorContains(t, own.Reach(t.Context(), server.URL), "is a private address")
	require.Zero(t, connections.Load())
	for endpoint, public := range map[string]bool{
		"https://store.example.org:1/a": true, "http://LocalHost": false, "http://a.localhost.": false,
		"http://[::1]:1": false, "http://10.0.0.1": false, "http://nas": false,
	} {
		require.Equal(t, public, hasPublicName(endpoint), endpoint)
	}
}
