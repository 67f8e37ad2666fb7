package httpapi_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
)

func TestParseProxies(t *testing.T) {
	proxies, err := httpapi.ParseProxies([]string{" 192.0.2.1", "10.0.0.0/8", "[::1]", "2001:DB8::/32", "::ffff:192.0.2.9"})
	require.NoError(t, err)
	for remote, trusted := range map[string]bool{
		"192.0.2.1:1": true, "[::ffff:10.1.1.1]:1": true, "[::1]:1": true, "[2001:db8::5%eth0]:1": true, "192.0.2.9:1": true,
		"192.0.2.2:1": false, "127.0.0.1:1": false, "@": false,
	} {
		require.Equal(t, trusted, proxies.Has(remote), remote)
	}
	for _, entry := range []string{"", "localhost", "*", "10.0.0.1:80", "10.0.0.0/33", "10.0.0.1/8", "10.0.0.1,10.0.0.2"} {
		_, err := httpapi.ParseProxies([]string{entry})
		require.ErrorContains(t, err, "trusted-proxies has", entry)
	}
}

func originOf(t *testing.T, remote, name string, values ...string) httpapi.Origin {
	t.Helper()
	proxies, err := httpapi.ParseProxies([]string{"10.0.0.0/8"})
	require.NoError(t, err)
	r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
	r.RemoteAddr, r.Header[name] = remote, values
	return proxies.OriginOf(r)
}

func TestOnlyTrustedProxiesAreBelieved(t *testing.T) {
	for name, value := range map[string]string{
		"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "https", "X-Forwarded-Prefix": "/files",
	} {
		require.Equal(t, originOf(t, "192.0.2.1:5", name), originOf(t, "192.0.2.1:5", name, value), name)
		require.NotEqual(t, originOf(t, "10.0.0.1:5", name), originOf(t, "10.0.0.1:5", name, value), name)
	}
}

func TestTheClientIsTheLastHopThatIsNotTrusted(t *testing.T) {
	for lines, want := range map[string]string{
		"":                               "10.0.0.1:0",
		"198.51.100.1, 192.0.2.7":        "192.0.2.7:0",
		"10.0.0.9, 192.0.2.7 , 10.0.0.2": "192.0.2.7:0",
		"198.51.100.1\n192.0.2.7:4711":   "192.0.2.7:0",
		"[2001:db8::1]:80":               "[2001:db8::1]:0",
		"192.0.2.7, unknown":             "10.0.0.1:0",
	} {
		require.Equal(t, want, originOf(t, "10.0.0.1:5", "X-Forwarded-For", strings.Split(lines, "\n")...).RemoteAddr(), lines)
	}
}

func TestSchemeAndPrefixAreTheProxysOwn(t *testing.T) {
	for value, want := range map[string]string{"": "http", "HTTPS": "https", "https, http": "http", "wss": "http"} {
		require.Equal(t, want, originOf(t, "10.0.0.1:5", "X-Forwarded-Proto", value).Scheme(), value)
	}
	for value, want := range map[string]string{
		"/files/": "/files", "/a/.b/c%20d": "/a/.b/c%20d", "/forged, /files": "/files",
		"/": "", "files": "", "//evil.example": "", `/\evil.example`: "", "/a/../b": "", `/"><b>`: "", "/a?b": "",
		"/" + strings.Repeat("a", 256): "",
	} {
		require.Equal(t, want, originOf(t, "10.0.0.1:5", "X-Forwarded-Prefix", value).Prefix, value)
	}
}
