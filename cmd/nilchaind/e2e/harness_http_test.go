package e2e

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// reply is a whole answer over HTTP.
type reply struct {
	t      testing.TB
	status int
	header http.Header
	body   []byte
}

// fetch sends a request with those headers, as names and values, and follows no redirect.
func (c cli) fetch(method, url string, body io.Reader, headers ...string) reply {
	c.t.Helper()
	got, err := c.tryFetch(method, url, body, headers...)
	require.NoError(c.t, err)
	return got
}

// tryFetch is fetch for any goroutine, and for a server that may be down.
func (c cli) tryFetch(method, url string, body io.Reader, headers ...string) (reply, error) {
	request, err := http.NewRequestWithContext(c.t.Context(), method, url, body)
	if err != nil {
		return reply{}, err
	}
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	request.Close = true
	web := http.Client{Timeout: patience, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := web.Do(request)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	return reply{c.t, response.StatusCode, response.Header, content}, err
}

// requireBody checks the status, and the content without printing it.
func (r reply) requireBody(status int, want []byte) {
	r.t.Helper()
	require.Equal(r.t, status, r.status, "%.300s", r.body)
	require.True(r.t, bytes.Equal(want, r.body), "got %d bytes that are not the %d expected", len(r.body), len(want))
}

func (r reply) decode(status int, result any) {
	r.t.Helper()
	require.Equal(r.t, status, r.status, "%.300s", r.body)
	require.Contains(r.t, r.header.Get("Content-Type"), "application/json")
	require.NoError(r.t, json.Unmarshal(r.body, result), "%.300s", r.body)
}

func (r reply) requireRefusal(status int, cause string) {
	r.t.Helper()
	var refusal struct{ Code, Message string }
	r.decode(status, &refusal)
	require.NotEmpty(r.t, refusal.Code)
	require.Contains(r.t, refusal.Message, cause)
	require.NotContains(r.t, r.header.Get("Cache-Control"), "immutable")
}

// metric returns the value of a series, labels included, or 0 if it is not there.
func (c cli) metric(endpoint, series string) float64 {
	c.t.Helper()
	for line := range strings.Lines(string(c.fetch("GET", endpoint+"/metrics", nil).body)) {
		if text, found := strings.CutPrefix(line, series+" "); found {
			value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
			require.NoError(c.t, err)
			return value
		}
	}
	return 0
}

func (c cli) healthy(endpoint string) bool {
	got, err := c.tryFetch("GET", endpoint+"/healthz", nil)
	return err == nil && got.status == http.StatusOK
}

// answers reports whether a worker is up, healthy or not.
func (c cli) answers(endpoint string) bool {
	_, err := c.tryFetch("GET", endpoint+"/healthz", nil)
	return err == nil
}
