// Package httpapi has what the workers' HTTP handlers share: refusals and JSON answers, access tokens, trusted
// proxies, and the reading of ranges and query parameters.
package httpapi

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// RefusalError is an error that the client is told of, and the JSON body that carries it.
type RefusalError struct {
	Status int `json:"-"`
	// Code is the status in words, such as not_found.
	Code    string `json:"code"`
	Message string `json:"message"`
}

func (r *RefusalError) Error() string { return r.Message }

// Refuse returns a *RefusalError.
func Refuse(status int, format string, args ...any) error {
	code := strings.ReplaceAll(strings.ToLower(http.StatusText(status)), " ", "_")
	return &RefusalError{status, code, fmt.Sprintf(format, args...)}
}

// RefuseForToday is a refusal with status 429 that has the client come back on the next day, by UTC.
func RefuseForToday(w http.ResponseWriter, format string, args ...any) error {
	const day = 24 * time.Hour
	wait := time.Until(time.Now().Truncate(day).Add(day))
	w.Header().Set("Retry-After", strconv.Itoa(int(wait.Seconds())+1))
	return Refuse(http.StatusTooManyRequests, format, args...)
}

// WriteError answers with PrepareRefusal's refusal as JSON, and returns its status.
func WriteError(w http.ResponseWriter, log *slog.Logger, err error) int {
	refusal := PrepareRefusal(w.Header(), log, err)
	WriteJSON(w, refusal.Status, refusal)
	return refusal.Status
}

// PrepareRefusal returns the refusal in err's chain, and sets the headers that go with its status. Any other error
// may name local paths, and so goes only to the log.
func PrepareRefusal(header http.Header, log *slog.Logger, err error) *RefusalError {
	refusal, ok := errors.AsType[*RefusalError](err)
	if !ok {
		log.Error("cannot answer a request", "err", err)
		return PrepareRefusal(header, log, Refuse(http.StatusInternalServerError, "internal error"))
	}
	switch refusal.Status {
	case http.StatusUnauthorized:
		header.Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		header.Set("Retry-After", cmp.Or(header.Get("Retry-After"), "1"))
	}
	return refusal
}

// WriteJSON sends an answer that no cache may keep.
func WriteJSON[T any](w http.ResponseWriter, status int, answer T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	body, _ := json.Marshal(answer) // Answers are plain structs.
	w.Header().Set("Content-Length", strconv.Itoa(len(body)+1))
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) // fails only if the reader has gone
}

// RefuseContent is the answer for a CID that is on the operator's list.
func RefuseContent(name piece.Name) error {
	return Refuse(http.StatusUnavailableForLegalReasons, "the operator refuses %s", name)
}
