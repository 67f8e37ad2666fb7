package api

import (
	"errors"
	"io"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/signature"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

const (
	namespace = "http://s3.amazonaws.com/doc/2006-03-01/"
	// xmlType has a charset because libcloud goes by that alone, and otherwise guesses at the keys in a listing.
	xmlType = "application/xml; charset=utf-8"
)

// response is the answer to one request.
type response struct {
	raw     http.ResponseWriter
	control *http.ResponseController
	// stall is how long the client may make no progress.
	stall time.Duration
	// settle syncs all that the answer rests on. It is nil once that is done.
	settle func() error
	// status is 0 until the answer is begun.
	status int
}

// allowWrite gives the client its time afresh. That fails only if the client has gone.
func (w *response) allowWrite() { _ = w.control.SetWriteDeadline(time.Now().Add(w.stall)) }

// set adds a header, unless its value is empty.
func (w *response) set(name, value string) {
	if value != "" {
		w.raw.Header()[name] = []string{value}
	}
}

// begin sends the status and the headers.
func (w *response) begin(status int) error {
	if settle := w.settle; settle != nil {
		w.settle = nil
		if err := settle(); err != nil {
			return err
		}
	}
	w.allowWrite()
	w.status = status
	w.raw.WriteHeader(status)
	return nil
}

// Write goes on for as long as the client keeps taking the body.
func (w *response) Write(p []byte) (n int, err error) {
	const step = 256 << 10
	for n < len(p) && err == nil {
		var more int
		w.allowWrite()
		more, err = w.raw.Write(p[n:min(n+step, len(p))])
		n += more
	}
	return n, err
}

func (w *response) send(status int, contentType string, body []byte) error {
	w.set("Content-Type", contentType)
	if status != http.StatusNoContent {
		w.set("Content-Length", strconv.Itoa(len(body)))
	}
	err := w.begin(status)
	if err == nil {
		_, _ = w.Write(body) // fails only if the client has gone
	}
	return err
}

// answer sends a document, whose root element has that name.
func answer[T any](w *response, root string, document T) error {
	body, err := xmldoc.Encode(root, namespace, document)
	if err != nil {
		return err
	}
	return w.send(http.StatusOK, xmlType, body)
}

// progressReader reads a request's raw body for as long as it keeps coming.
type progressReader struct {
	w   *response
	raw io.Reader
}

func (r progressReader) Read(p []byte) (int, error) {
	_ = r.w.control.SetReadDeadline(time.Now().Add(r.w.stall)) // fails only if the client has gone
	// The first read may send "100 Continue".
	r.w.allowWrite()
	switch n, err := r.raw.Read(p); {
	case err == nil:
		return n, nil
	case err == io.EOF:
		_ = r.w.control.SetReadDeadline(time.Time{})
		return n, err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return n, s3error.Bad("RequestTimeout", "The body stopped coming.")
	default:
		return n, signature.ErrIncomplete
	}
}
