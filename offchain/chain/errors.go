package chain

import (
	"errors"
	"regexp"
	"strings"
	"unicode"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	errorsmod "cosmossdk.io/errors"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

var (
	// ErrUnreachable marks a node that does not answer. The error names it.
	ErrUnreachable = errors.New("cannot reach the node")
	// ErrUnconfirmed marks a transaction that was sent and whose fate is
	// unknown: it may have run, or may yet run.
	ErrUnconfirmed = errors.New("the transaction is unconfirmed")
	// ErrClosed is returned by a wait on a closed client.
	ErrClosed = errors.New("the connection to the node is closed")
)

// IsNotFound reports whether the chain said that what was asked for does not
// exist. It is false for a node that is down, behind or has pruned the height.
func IsNotFound(err error) bool {
	return errorsmod.IsOf(err, sdkerrors.ErrKeyNotFound, types.ErrNotFound, types.ErrDealNotFound,
		types.ErrProviderNotFound)
}

// rejection is the chain's refusal of a query or a transaction.
type rejection struct {
	codespace string
	code      uint32
	text      string
	// fromHandler marks a query handler's error, of which only the text and a
	// coarse code reach the client.
	fromHandler bool
}

var (
	// The last form is that of x/authz, which prints the whole message.
	wrapping = regexp.MustCompile(
		`^(failed to simulate tx: |failed to execute message; message (index: \d+|("(\\.|[^"\\])*"|[^"])*? ): )+`)
	grpcText = regexp.MustCompile(
		`^rpc error: code = \w+ desc = (.*): (key not found|invalid request|unauthorized|unknown request)$`)
	location = regexp.MustCompile(` \[[^\s\]]+\.go:\d+\]`)
)

func reject(codespace string, code uint32, log string) error {
	r := &rejection{codespace: codespace, code: code, text: strings.Join(strings.Fields(log), " ")}
	if match := grpcText.FindStringSubmatch(r.text); match != nil {
		r.text, r.fromHandler = match[1], true
	}
	r.text = location.ReplaceAllString(wrapping.ReplaceAllString(r.text, ""), "")
	return r
}

func (r *rejection) Error() string { return oneLine(r.text) }

// Is matches the registered error that the chain returned.
func (r *rejection) Is(target error) bool {
	registered, ok := target.(*errorsmod.Error)
	if !ok {
		return false
	}
	if registered.Codespace() == r.codespace && registered.ABCICode() == r.code {
		return true
	}
	return r.fromHandler && registered.Codespace() == types.ModuleName &&
		strings.HasSuffix(": "+r.text, ": "+registered.Error())
}

// GRPCStatus serves callers that look at status codes.
func (r *rejection) GRPCStatus() *status.Status {
	code := codes.Unknown
	switch {
	case r.Is(sdkerrors.ErrKeyNotFound):
		code = codes.NotFound
	case r.Is(sdkerrors.ErrInvalidRequest):
		code = codes.InvalidArgument
	}
	return status.New(code, r.Error())
}

// oneLine makes a node's text fit for a terminal. A long one keeps both ends,
// as the cause comes last.
func oneLine(text string) string {
	const keep = 300
	runes := []rune(
		strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }), " "))
	if len(runes) > 2*keep {
		return string(runes[:keep]) + " … " + string(runes[len(runes)-keep:])
	}
	return string(runes)
}
