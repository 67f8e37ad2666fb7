package api

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
	"github.com/nilchain/nilchain/offchain/s3/internal/signature"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

const (
	// maxSettingBytes bounds the XML of a setting, and maxListBytes that of 1,000 keys or 10,000 parts.
	maxSettingBytes, maxListBytes = 256 << 10, 8 << 20
	namespace                     = "http://s3.amazonaws.com/doc/2006-03-01/"
	// xmlType has a charset because libcloud goes by that alone, and otherwise guesses at the keys in a listing.
	xmlType = "application/xml; charset=utf-8"
)

// request is one request, and its answer. Handlers see only the parsed head, and never the http.Request.
type request struct {
	*s3request.Head
	ctx     context.Context
	origin  httpapi.Origin
	s       *Server
	w       http.ResponseWriter
	control *http.ResponseController
	id      string
	arrived time.Time

	operation string
	signed    signature.Signature
	body      signature.Body
	// tags are those of a new object, if they come from a form or from the source of a copy.
	tags []tag

	// durable is set once all that the answer rests on is synced. status is 0 until it is begun.
	durable bool
	status  int
}

func (r *request) user() access.User { return access.User(r.signed.AccessKey) }

func (r *request) serve(raw *http.Request) (err error) {
	if r.Head, err = s3request.Parse(raw, r.s.config.Domains); err != nil {
		return err
	}
	if r.Method == http.MethodOptions {
		r.operation = "Preflight"
		return r.preflight()
	}
	r.allowOrigin()
	handle, err := r.route()
	if err != nil {
		return err
	}
	if r.signed, err = r.s.verifier().Verify(r.Head); err != nil {
		return err
	}
	if r.body, err = r.signed.Open(r.Head, progressReader{r, raw.Body}); err != nil {
		return err
	}
	if err := cmp.Or(r.checkHeaders(), r.checkParameters()); err != nil {
		return err
	}
	return handle(r)
}

// progressReader reads the raw body for as long as it keeps coming.
type progressReader struct {
	*request
	raw io.Reader
}

func (r progressReader) Read(p []byte) (int, error) {
	deadline := time.Now().Add(r.s.config.StallTimeout)
	// These fail only if the client has gone. The second is for "100 Continue".
	_, _ = r.control.SetReadDeadline(deadline), r.control.SetWriteDeadline(deadline)
	switch n, err := r.raw.Read(p); {
	case err == nil:
		return n, nil
	case err == io.EOF:
		_ = r.control.SetReadDeadline(time.Time{})
		return n, err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return n, s3error.Bad("RequestTimeout", "The body stopped coming.")
	default:
		return n, signature.ErrIncomplete
	}
}

// progressWriter writes the answer for as long as the client keeps taking it.
type progressWriter struct{ *request }

func (r progressWriter) Write(p []byte) (n int, err error) {
	const step = 256 << 10
	for n < len(p) && err == nil {
		var more int
		_ = r.control.SetWriteDeadline(time.Now().Add(r.s.config.StallTimeout)) // fails only if the client has gone
		more, err = r.w.Write(p[n:min(n+step, len(p))])
		n += more
	}
	return n, err
}

// readBody returns a small body, checked against its digests.
func (r *request) readBody(limit int64) ([]byte, error) {
	sums, err := r.newDigests(r.body, "")
	if err != nil {
		return nil, err
	}
	if r.operation == "CompleteMultipartUpload" {
		// There the header is about the object.
		sums.wanted = checksum{}
	}
	body, err := io.ReadAll(io.LimitReader(sums, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(body)) > limit {
		return nil, s3error.Bad("MaxMessageLengthExceeded", "The body of this request has at most %d bytes.", limit)
	}
	_, _, err = sums.finish()
	return body, err
}

func readXML[T any](r *request, root string, limit int64) (document T, _ error) {
	body, err := r.readBody(limit)
	if err != nil {
		return document, err
	}
	return parseXML[T](root, body)
}

func parseXML[T any](root string, body []byte) (T, error) {
	document, err := xmldoc.Decode[T](root, body)
	if err != nil {
		return document, s3error.XML("%.600v.", err)
	}
	return document, nil
}

// count reads a number that is not negative, and cuts it down to the limit, which is also the default.
func count(name, text string, limit int) (int, error) {
	if text == "" {
		return limit, nil
	}
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 31)
	if err != nil {
		return 0, s3error.Argument("%s must be a whole number from 0 to 2147483647.", name)
	}
	return min(int(n), limit), nil
}

// flag reads true or false in any case. It is false if it is empty.
func flag(name, text string) (bool, error) {
	truth := strings.EqualFold(text, "true")
	if !truth && text != "" && !strings.EqualFold(text, "false") {
		return false, s3error.Argument("%s must be true or false.", name)
	}
	return truth, nil
}

// loadBucket returns the bucket that the request is for.
func (r *request) loadBucket(tx *vault.Tx) (*bucket, error) {
	b, err := findBucket(tx, r.Bucket, r.Header.Get("X-Amz-Expected-Bucket-Owner"))
	if err == nil && b.CORS != nil {
		// Even without an Origin, or a cache would give this answer to a page that needs the CORS headers.
		r.set("Vary", corsVary)
	}
	return b, err
}

func findBucket(tx *vault.Tx, name, expectedOwner string) (*bucket, error) {
	b, found := buckets.Get(tx, name)
	switch {
	case !found:
		return nil, s3error.Missing("NoSuchBucket", "The specified bucket does not exist.")
	case expectedOwner != "" && access.User(expectedOwner) != b.ACL.Owner:
		return nil, s3error.Denied("The bucket has another owner than was expected.")
	}
	return &b, nil
}

func (r *request) inBucket(work func(*vault.Tx, *bucket) error) func(*vault.Tx) error {
	return func(tx *vault.Tx) error {
		b, err := r.loadBucket(tx)
		if err != nil {
			return err
		}
		return work(tx, b)
	}
}

// view reads from the request's bucket.
func (r *request) view(read func(*vault.Tx, *bucket) error) error {
	return r.s.vault.View(r.inBucket(read))
}

// update changes the request's bucket. Whatever the change depends on has to be checked in it, access too.
func (r *request) update(change func(*vault.Tx, *bucket) error) error {
	return r.commit(r.inBucket(change))
}

// commit returns once a change may be acknowledged.
func (r *request) commit(change func(*vault.Tx) error) error {
	if err := r.s.vault.Update(r.ctx, change); err != nil {
		return err
	}
	if r.durable = true; r.s.config.AckNetwork {
		return r.s.vault.Flush(r.ctx)
	}
	return nil
}

// set adds a header to the answer, unless its value is empty.
func (r *request) set(name, value string) {
	if value != "" {
		r.w.Header()[name] = []string{value}
	}
}

// begin sends the status and the headers.
func (r *request) begin(status int) error {
	if !r.durable {
		r.durable = true
		if err := r.s.vault.Settle(); err != nil {
			return err
		}
	}
	_ = r.control.SetWriteDeadline(time.Now().Add(r.s.config.StallTimeout)) // fails only if the client has gone
	r.status = status
	r.w.WriteHeader(status)
	return nil
}

func (r *request) send(status int, contentType string, body []byte) error {
	r.set("Content-Type", contentType)
	if status != http.StatusNoContent {
		r.set("Content-Length", strconv.Itoa(len(body)))
	}
	err := r.begin(status)
	if err == nil {
		_, _ = progressWriter{r}.Write(body) // fails only if the client has gone
	}
	return err
}

// done answers without a body: 204 to a DELETE, and 200 to anything else.
func (r *request) done() error {
	if r.Method == http.MethodDelete {
		return r.send(http.StatusNoContent, "", nil)
	}
	return r.send(http.StatusOK, "", nil)
}

// answer sends a document, whose root element has that name.
func answer[T any](r *request, root string, document T) error {
	body, err := xmldoc.Encode(root, namespace, document)
	if err != nil {
		return err
	}
	return r.send(http.StatusOK, xmlType, body)
}
