package transfer

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/nilchain/nilchain/internal/human"
)

// Code says why a provider refused a request.
type Code string

// The codes of the protocol.
const (
	// CodeBadRequest is a malformed path or header, or a short body.
	CodeBadRequest Code = "bad_request"
	// CodeNotAssigned is a shard that the chain has not given to this provider.
	CodeNotAssigned Code = "not_assigned"
	// CodeNotFound is something that the provider does not hold.
	CodeNotFound Code = "not_found"
	// CodeTooLarge is a body longer than UploadSize.
	CodeTooLarge Code = "too_large"
	// CodeBadRange is a Range outside the shard.
	CodeBadRange Code = "bad_range"
	// CodeMismatch is a header or a shard that is not the one committed.
	CodeMismatch Code = "mismatch"
	// CodeInternal is a fault of the provider's own.
	CodeInternal Code = "internal"
	// CodeRetry means that the provider is busy or its node is behind.
	CodeRetry Code = "retry"
	// CodeNoSpace means that the provider's disk is full.
	CodeNoSpace Code = "no_space"
	// CodePayment is a read beyond the free allowance, with no voucher or one that the provider does not take.
	CodePayment Code = "payment_required"
	// CodeRefused is content that the provider's operator will not store or serve.
	CodeRefused Code = "refused"
)

var statuses = map[Code]int{
	CodeBadRequest:  http.StatusBadRequest,
	CodeNotAssigned: http.StatusForbidden,
	CodeNotFound:    http.StatusNotFound,
	CodeTooLarge:    http.StatusRequestEntityTooLarge,
	CodeBadRange:    http.StatusRequestedRangeNotSatisfiable,
	CodeMismatch:    http.StatusUnprocessableEntity,
	CodeInternal:    http.StatusInternalServerError,
	CodeRetry:       http.StatusServiceUnavailable,
	CodeNoSpace:     http.StatusInsufficientStorage,
	CodePayment:     http.StatusPaymentRequired,
	CodeRefused:     http.StatusUnavailableForLegalReasons,
}

// Status returns the HTTP status that goes with the code.
func (c Code) Status() int {
	if status, ok := statuses[c]; ok {
		return status
	}
	return http.StatusInternalServerError
}

// Limits on what is read and kept of a provider's complaint.
const (
	maxErrorBytes = 4 << 10
	maxErrorRunes = 200
)

// Error is a provider's refusal, and the JSON body that carries it.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
	// Tab is set if a voucher's total was too low.
	Tab *Tab `json:"tab,omitempty"`
}

// Errorf returns a refusal with a formatted message.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }

// CodeOf returns the code of the *Error in err's chain, or "" if it has none.
func CodeOf(err error) Code {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Code
	}
	return ""
}

// WriteError answers with the *Error in err's chain. Any other error becomes
// CodeInternal, and its text, which may name local paths, is not sent.
func WriteError(w http.ResponseWriter, err error) {
	refusal, ok := errors.AsType[*Error](err)
	if !ok {
		refusal = Errorf(CodeInternal, "internal error")
	}
	body, _ := json.Marshal(refusal) // Nothing in it can fail.
	w.Header().Set("Content-Length", strconv.Itoa(len(body)+1))
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if refusal.Code == CodeRetry {
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(refusal.Code.Status())
	_, _ = w.Write(append(body, '\n')) // fails only if the peer has gone
}

// readError takes the code from the status, so that a proxy's own 503 is retried too.
func readError(response *http.Response) *Error {
	var sent Error
	if json.NewDecoder(io.LimitReader(response.Body, maxErrorBytes)).Decode(&sent) != nil || sent.Message == "" {
		sent.Message = fmt.Sprintf("HTTP %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	}
	refusal := &Error{Code: CodeInternal, Message: clean(sent.Message), Tab: sent.Tab}
	for code, status := range statuses {
		if status == response.StatusCode {
			refusal.Code = code
		}
	}
	return refusal
}

// clean makes a stranger's text short and safe to print.
func clean(text string) string {
	runes := []rune(strings.TrimSpace(human.CleanText(text)))
	if len(runes) > maxErrorRunes {
		return string(runes[:maxErrorRunes]) + "…"
	}
	return string(runes)
}
