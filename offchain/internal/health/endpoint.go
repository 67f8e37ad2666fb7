package health

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
)

const instancePath = "/v1/instance"

// Endpoint finds out whether the URL that a worker has on chain leads to this very process.
type Endpoint struct {
	// instance is random, and no secret.
	instance     string
	allowPrivate bool
}

// NewEndpoint adds the route by which the process recognises itself. What is read from the chain is not trusted, so
// a private address is dialled only if that is allowed.
func NewEndpoint(mux *http.ServeMux, allowPrivate bool) *Endpoint {
	e := &Endpoint{instance: rand.Text(), allowPrivate: allowPrivate}
	mux.HandleFunc("GET "+instancePath, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		w.Header().Set("Cache-Control", "no-store")
		_, _ = io.WriteString(w, e.instance) // fails only if the reader has gone
	})
	return e
}

// Reach calls the URL as a client would, on a new connection. Its error is a Problem.
func (e *Endpoint) Reach(ctx context.Context, endpoint string) error {
	client := transfer.NewClient(transfer.Options{AllowPrivate: e.allowPrivate})
	defer client.Close()
	call := transfer.Call{Method: http.MethodGet, Endpoint: endpoint, Path: instancePath, AnswerSize: len(e.instance)}
	answer, err := client.Do(ctx, call)
	private := errors.Is(err, transfer.ErrPrivateAddress)
	switch {
	case private && hasPublicName(endpoint):
		// A machine often has a private address for its own public name. That says nothing of what others get.
		return nil
	case private:
		return Problem("its endpoint %s is a private address, which clients do not dial; "+
			"on a closed network, set allow-private-endpoints", endpoint)
	case err != nil:
		return errors.Join(Problem("it cannot reach itself at its endpoint %s", endpoint), err)
	case string(answer) != e.instance:
		return Problem("its endpoint %s leads to another server", endpoint)
	}
	return nil
}

// hasPublicName reports whether a URL's host may have another address for others than it has here.
func hasPublicName(endpoint string) bool {
	parsed, err := url.Parse(endpoint)
	if err != nil {
		return false
	}
	host := strings.ToLower(strings.TrimSuffix(parsed.Hostname(), "."))
	_, err = netip.ParseAddr(host)
	return err != nil && strings.Contains(host, ".") && !strings.HasSuffix(host, ".localhost")
}
