// Package api answers S3's requests from a vault. Checksums, the policies of forms and CORS rules are versitygw's;
// docs/reference/s3-format.md says why its routes are not.
//
// Server.serve parses a request once, and takes its route and checks its signature from that one reading. It then
// hands the operation to one of the jobs in routes.go. Each of those has the request, and these parts:
//
//   - response sets the headers and sends the answer, once all that this rests on is synced;
//   - guard decides what the user may do, by the bucket's rules and the request's facts;
//   - store opens the request's bucket and version in the vault, and asks the guard in the same transaction;
//   - accounts has the users.
//
// records.go has what is stored. Nothing here outlives its request but the cache of parsed policies.
package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/versity/versitygw/s3err"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
	"github.com/nilchain/nilchain/offchain/s3/internal/signature"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

const (
	// Region is the one that a bucket has unless its maker names another. A signature may name any.
	Region = "us-east-1"
	// patience is how long a request waits for a place.
	patience       = 30 * time.Second
	cachedPolicies = 256
)

// Config has a Server's settings.
type Config struct {
	// FirstSecret is FirstUser's secret key, until that is replaced.
	FirstSecret string
	// Domains are those under which a host's first labels name a bucket.
	Domains []string
	// Proxies are believed about a client's address, and about whether it used TLS.
	Proxies httpapi.Proxies
	// AckNetwork has the answer to a change wait until that is sealed.
	AckNetwork  bool
	MaxRequests int
	// StallTimeout is how long a client may make no progress.
	StallTimeout time.Duration
	// Answered is told of each request's operation and status.
	Answered func(operation string, status int)
}

// Server is an http.Handler.
type Server struct {
	config   Config
	vault    *vault.Vault
	log      *slog.Logger
	gate     *throttle.Gate
	accounts accounts
	policies policies
}

// New returns a server for a vault that is not empty.
func New(v *vault.Vault, config Config, log *slog.Logger) *Server {
	parsed, _ := lru.New[storedPolicy, *access.Policy](cachedPolicies) // fails only for a size below 1
	return &Server{
		config: config, vault: v, log: log, gate: throttle.NewGate(config.MaxRequests),
		accounts: accounts{v, config.FirstSecret}, policies: policies{parsed, log},
	}
}

// Claims reports whether a request for /healthz or /metrics means a bucket or an object of that name.
func (s *Server) Claims(r *http.Request) bool {
	head, err := s3request.Parse(r, s.config.Domains)
	return err != nil || signature.Claimed(head) || head.InHost ||
		head.Method != http.MethodGet && head.Method != http.MethodHead
}

// ServeHTTP implements http.Handler.
func (s *Server) ServeHTTP(to http.ResponseWriter, raw *http.Request) {
	r := &request{
		ctx: raw.Context(), origin: s.config.Proxies.OriginOf(raw), id: rand.Text()[:idSize], arrived: time.Now(),
		operation: "Unknown",
	}
	control := http.NewResponseController(to)
	w := &response{raw: to, control: control, stall: s.config.StallTimeout, settle: s.vault.Settle}
	// net/http leaves "100 Continue" out for an empty body. The AWS CLI and boto3 then take this answer's
	// status for that of the connection's next upload, and hang until they time out.
	if raw.ContentLength == 0 && raw.ProtoAtLeast(1, 1) && strings.EqualFold(raw.Header.Get("Expect"), "100-continue") {
		w.allowWrite()
		to.WriteHeader(http.StatusContinue)
	}
	w.set("X-Amz-Request-Id", r.id)
	defer func() { s.config.Answered(r.operation, w.status) }()
	waiting, cancel := context.WithTimeout(r.ctx, patience)
	leave, err := s.gate.Enter(waiting, r.origin.RemoteAddr())
	cancel()
	if err != nil {
		s.fail(w, r, s3error.New(http.StatusServiceUnavailable, "SlowDown", "The worker has too many requests."))
		return
	}
	defer leave()
	err = s.serve(w, r, raw)
	// An operation that succeeds and sends nothing is answered without a body.
	if err == nil && w.status == 0 && r.Method == http.MethodDelete {
		err = w.send(http.StatusNoContent, "", nil)
	} else if err == nil && w.status == 0 {
		err = w.send(http.StatusOK, "", nil)
	}
	if err != nil {
		s.fail(w, r, err)
	}
}

// serve completes the request, and runs its operation. Nothing after it sees the http.Request.
func (s *Server) serve(w *response, r *request, raw *http.Request) (err error) {
	if r.Head, err = s3request.Parse(raw, s.config.Domains); err != nil {
		return err
	}
	g := guard{r, s.policies}
	c := call{r, w, g, store{r, w, g, s.vault, s.config.AckNetwork}, s.accounts}
	if r.Method == http.MethodOptions {
		r.operation = "Preflight"
		return settingJob{c}.preflight()
	}
	if r.Header.Get("Origin") != "" {
		_ = settingJob{c}.allowOrigin() // The browser enforces a refusal.
	}
	op, err := route(w, r.Head)
	if err != nil {
		return err
	}
	r.operation = op.name
	if r.signed, err = s.accounts.verifier().Verify(r.Head); err != nil {
		return err
	}
	if r.body, err = r.signed.Open(r.Head, progressReader{w, raw.Body}); err != nil {
		return err
	}
	if err := cmp.Or(r.checkHeaders(), r.checkParameters()); err != nil {
		return err
	}
	return op.run(c)
}

// explain turns the vault's errors into S3's. It returns nil for one that only the log may have.
func explain(err error) s3err.S3Error {
	if known, ok := errors.AsType[s3err.S3Error](err); ok {
		return known
	}
	for _, kind := range []struct {
		err    error
		status int
		code   string
	}{
		{vault.ErrBehind, http.StatusServiceUnavailable, "SlowDown"},
		{vault.ErrUnsealed, http.StatusServiceUnavailable, "ServiceUnavailable"},
		{vault.ErrFenced, http.StatusServiceUnavailable, "ServiceUnavailable"},
		{vault.ErrUnreadable, http.StatusServiceUnavailable, "ServiceUnavailable"},
		{vault.ErrNoSpace, http.StatusInsufficientStorage, "InsufficientStorage"},
		{vault.ErrTooLarge, http.StatusBadRequest, "EntityTooLarge"},
	} {
		if errors.Is(err, kind.err) {
			return s3err.APIError{Code: kind.code, Description: err.Error(), HTTPStatusCode: kind.status}
		}
	}
	return nil
}

// messageOf is what a client would be told of an error, for the log.
func messageOf(err error) string {
	if known := explain(err); known != nil {
		return known.BaseError().Description
	}
	return err.Error()
}

func (s *Server) fail(w *response, r *request, err error) {
	known := explain(err)
	if known == nil {
		if r.ctx.Err() == nil {
			s.log.Error("cannot answer a request", "request", r.id, "operation", r.operation, "err", err)
		}
		known = s3err.GetAPIError(s3err.ErrInternalError)
	}
	if w.status != 0 {
		// Part of the answer has gone. Only a broken connection keeps a client from taking it for the whole.
		panic(http.ErrAbortHandler)
	}
	if known.StatusCode() == http.StatusServiceUnavailable {
		w.set("Retry-After", "1")
	}
	_ = w.send(known.StatusCode(), xmlType, known.XMLBody(r.id, "")) // There is nothing else to say.
}
