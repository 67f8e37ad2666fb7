package api

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

const (
	maxKeyBytes = 1024
	// maxSettingBytes bounds the XML of a setting, and maxListBytes that of 1,000 keys or 10,000 parts.
	maxSettingBytes, maxListBytes = 256 << 10, 8 << 20
	namespace                     = "http://s3.amazonaws.com/doc/2006-03-01/"
)

// request is one request, and its answer.
type request struct {
	*http.Request
	s       *Server
	w       http.ResponseWriter
	control *http.ResponseController
	id      string

	operation       string
	query           url.Values
	bucketName, key string
	user            access.User
	// body has any chunks decoded, and fails at its end if it is not what was signed.
	body io.Reader
	// tags are those that the request sets, for a policy to see.
	tags []tag

	// durable is set once all that the answer rests on is synced. status is 0 until it is begun.
	durable bool
	status  int
}

func (r *request) serve() (err error) {
	path := strings.TrimPrefix(r.URL.Path, "/")
	if r.bucketName, r.key = r.s.hostBucket(r.Request), path; r.bucketName == "" {
		r.bucketName, r.key, _ = strings.Cut(path, "/")
	}
	// Some clients leave semicolons as they are.
	if r.query, err = url.ParseQuery(strings.ReplaceAll(r.URL.RawQuery, ";", "%3B")); err != nil {
		return s3error.Bad("InvalidURI", "The query cannot be read.")
	}
	if err := checkKey(r.key); err != nil {
		return err
	}
	r.body = progressReader{r}
	if r.Method == http.MethodOptions {
		r.operation = "Preflight"
		return r.preflight()
	}
	r.allowOrigin()
	handle, err := r.route()
	if err != nil {
		return err
	}
	if err := r.authenticate(); err != nil {
		return err
	}
	if err := refuseUnsupported(r.Header); err != nil {
		return err
	}
	return handle(r)
}

func checkKey(key string) error {
	switch {
	case len(key) > maxKeyBytes:
		return s3error.Bad("KeyTooLongError", "A key has at most %d bytes.", maxKeyBytes)
	case !utf8.ValidString(key) || strings.Contains(key, "\x00"):
		return s3error.Bad("InvalidURI", "A key is UTF-8 text, without a zero byte.")
	}
	return nil
}

// progressReader reads the raw body for as long as it keeps coming.
type progressReader struct{ *request }

func (r progressReader) Read(p []byte) (int, error) {
	deadline := time.Now().Add(r.s.config.StallTimeout)
	// These fail only if the client has gone. The second is for "100 Continue".
	_, _ = r.control.SetReadDeadline(deadline), r.control.SetWriteDeadline(deadline)
	switch n, err := r.Body.Read(p); {
	case err == nil:
		return n, nil
	case err == io.EOF:
		_ = r.control.SetReadDeadline(time.Time{})
		return n, err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return n, s3error.Bad("RequestTimeout", "The body stopped coming.")
	default:
		return n, errIncomplete
	}
}

var errIncomplete = s3error.Bad("IncompleteBody", "The body does not have the length that was announced.")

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

func readXML[T any](r *request, limit int64) (document T, _ error) {
	body, err := r.readBody(limit)
	if err != nil {
		return document, err
	}
	return parseXML[T](body)
}

func parseXML[T any](body []byte) (document T, _ error) {
	if err := xml.Unmarshal(body, &document); err != nil {
		return document, s3error.XML("The XML cannot be read: %.200v.", err)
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

// loadBucket returns the bucket that the request is for.
func (r *request) loadBucket(tx *vault.Tx) (*bucket, error) {
	return findBucket(tx, r.bucketName, r.Header.Get("X-Amz-Expected-Bucket-Owner"))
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
	if err := r.s.vault.Update(r.Context(), change); err != nil {
		return err
	}
	if r.durable = true; r.s.config.AckNetwork {
		return r.s.vault.Flush(r.Context())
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
	return answerWith(r, http.StatusOK, root, document)
}

func answerWith[T any](r *request, status int, root string, document T) error {
	body := bytes.NewBufferString(xml.Header)
	if err := xml.NewEncoder(body).EncodeElement(document, xml.StartElement{Name: xml.Name{Space: namespace, Local: root}}); err != nil {
		return err
	}
	return r.send(status, "application/xml", body.Bytes())
}
