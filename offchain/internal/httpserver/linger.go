package httpserver

import (
	"io"
	"net/http"
	"time"
)

// lingerTime is how long a client that is still sending is given to read its answer.
const lingerTime = 10 * time.Second

// linger sends a finished answer, and then drops the rest of the request's body. Closing with that unread
// would reset the connection, and many clients would report the reset in place of the refusal.
func linger(w http.ResponseWriter, r *http.Request) {
	// An answer of unknown length would not end until this has.
	if r.ContentLength == 0 || w.Header().Get("Content-Length") == "" {
		return
	}
	// Flushing waits for the rest of a short body, and so must come while the handler's deadline still holds. The
	// context ends if a read has failed, and then there is no client to wait for.
	control := http.NewResponseController(w)
	listening := control.Flush() == nil && r.Context().Err() == nil
	if listening && control.SetReadDeadline(time.Now().Add(lingerTime)) == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
}
