package altda

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
)

func TestOnlyWhatIsKnownNotToExistIsNotFound(t *testing.T) {
	c, config := chaintest.Start(t, chaintest.Config{}), DefaultConfig()
	config.RequestTimeout = worker.Duration(3 * time.Second)
	reader := NewReader(c.Client, availability.Options{})
	defer reader.Close()
	s := newService(config, reader, slog.New(slog.DiscardHandler))
	status := func(method, path string) int {
		answer := httptest.NewRecorder()
		s.ServeHTTP(answer, httptest.NewRequest(method, path, strings.NewReader("batch")))
		return answer.Code
	}
	path := func(chainID string, final, retain int64) string {
		return "/get/" + commitmentOf(t, chainID, []byte("batch"), final, retain).String()
	}
	const later = 1 << 40
	disproved := path(chaintest.ChainID, 1, later)
	c.WaitBlocks(2)

	for name, want := range map[string]struct {
		method, path string
		status       int
	}{
		"the chain would have it now":    {"GET", disproved, http.StatusNotFound},
		"a wrong checksum":               {"GET", strings.Replace(disproved, "aa00", "ab00", 1), http.StatusNotFound},
		"the node may be behind":         {"GET", path(chaintest.ChainID, later, later+100), http.StatusServiceUnavailable},
		"its deal may be yet to come":    {"GET", path(chaintest.ChainID, 1, 2), http.StatusServiceUnavailable},
		"the server is on another chain": {"GET", path("other-1", 1, later), http.StatusServiceUnavailable},
		"another layer's":                {"GET", "/get/0x010c1234", http.StatusBadRequest},
		"no hex":                         {"GET", "/get/batch", http.StatusBadRequest},
		"a wrong URL":                    {"GET", "/v1" + disproved, http.StatusBadRequest},
		"a wrong method":                 {"DELETE", disproved, http.StatusBadRequest},
		"a put to a reader":              {"POST", "/put", http.StatusForbidden},
	} {
		require.Equal(t, want.status, status(want.method, want.path), name)
	}
	c.Stop()
	require.Equal(t, http.StatusServiceUnavailable, status("GET", disproved))
}
