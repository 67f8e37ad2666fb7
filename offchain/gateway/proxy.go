package gateway

import (
	"context"
	"net/http"
	"path"
	"strings"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
)

type prefixKey struct{}

// behind gives next each request as its client made it to a trusted proxy. Limits then count that client's address,
// and redirects stay under the proxy's prefix.
func behind(proxies httpapi.Proxies, next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		origin := proxies.OriginOf(r)
		r = r.WithContext(context.WithValue(r.Context(), prefixKey{}, origin.Prefix))
		if proxies.Has(r.RemoteAddr) {
			r.RemoteAddr = origin.RemoteAddr()
		}
		// The router would redirect these itself, and knows no prefix.
		if clean := cleanPath(r.URL.EscapedPath()); clean != r.URL.EscapedPath() {
			redirect(w, r, clean, http.StatusTemporaryRedirect)
			return
		}
		next.ServeHTTP(w, r)
	}
}

// cleanPath removes empty and dot segments, and keeps a final slash.
func cleanPath(escaped string) string {
	clean := path.Clean("/" + escaped)
	if clean != "/" && strings.HasSuffix(escaped, "/") {
		return clean + "/"
	}
	return clean
}

// publicPath is one of the gateway's own paths as the request's client must ask for it.
func publicPath(r *http.Request, own string) string {
	prefix, _ := r.Context().Value(prefixKey{}).(string)
	return prefix + own
}

// redirect sends the client to another of the gateway's paths, with the same query.
func redirect(w http.ResponseWriter, r *http.Request, escapedPath string, status int) {
	location := publicPath(r, escapedPath)
	if r.URL.RawQuery != "" {
		location += "?" + r.URL.RawQuery
	}
	w.Header().Set("Location", location)
	w.WriteHeader(status)
}
