package transfer

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Headers of a request for blobs.
const (
	// VoucherHeader carries an encoded voucher.
	VoucherHeader = "Nil-Voucher"
	// PassHeader carries the pass by which a successor reads for nothing.
	PassHeader = "Nil-Successor"
)

// maxOffers bounds the vouchers for one request. Processes that share a key overtake each other's totals.
const maxOffers = 64

// ErrUnpaid matches a provider's demand for money from a reader that could offer none.
var ErrUnpaid = errors.New("the read was not paid for")

// Tab is where a provider says that a reading key stands.
type Tab struct {
	// Total is the price of all that it has served on that key.
	Total uint64 `json:"total,string"`
	// Voucher is the highest that it has, encoded. If it is empty, the chain has the total.
	Voucher string `json:"voucher,omitempty"`
	// Rival is the highest that another process than the one which asks has signed, if any.
	Rival string `json:"rival,omitempty"`
}

// EncodeVoucher returns a voucher's protobuf encoding in unpadded base64url.
func EncodeVoucher(v *types.Voucher) string {
	encoded, _ := v.Marshal() // Nothing in it can fail.
	return base64.RawURLEncoding.EncodeToString(encoded)
}

// ParseVoucher undoes EncodeVoucher. It does not check the signature.
func ParseVoucher(text string) (v types.Voucher, _ error) {
	const longest = 256
	encoded, err := base64.RawURLEncoding.DecodeString(text[:min(len(text), longest)])
	if err != nil || len(text) > longest || v.Unmarshal(encoded) != nil {
		return v, Errorf(CodeBadRequest, "%s is no encoded voucher", VoucherHeader)
	}
	return v, nil
}

// BlobsIn is what a read of that many bytes is charged for.
func BlobsIn(bytes int64) uint64 { return uint64(bytes+kzg.BlobSize-1) / kzg.BlobSize }

// Payer pays providers for blobs.
type Payer interface {
	// Offer is called before each request.
	Offer(ctx context.Context, provider string, blobs uint64) Offer
}

// Offer is the payment for one request.
type Offer interface {
	// Voucher is encoded, or empty if the request is to be free.
	Voucher() string
	// Close is told how the request has ended. It reports whether another offer may do better. If it has offered
	// nothing, it may say why.
	Close(ctx context.Context, outcome Outcome) (again bool, unpaid error)
}

// Outcome is how a request for blobs has ended.
type Outcome struct {
	// Accepted is set unless the provider answered with an error, and Blobs counts those that arrived.
	Accepted bool
	Blobs    uint64
	// Refusal is set if it asked for money.
	Refusal *Error
}

// Pass returns what shows one provider that the reader is a successor in the deal.
type Pass func(provider string) string

type (
	passKey   struct{}
	unpaidKey struct{}
)

// WithPass has the downloads under a context try a pass, unless it is nil, before they pay.
func WithPass(ctx context.Context, pass Pass) context.Context {
	return context.WithValue(ctx, passKey{}, pass)
}

// WithoutPaying has the downloads under a context live on free allowances.
func WithoutPaying(ctx context.Context) context.Context {
	return context.WithValue(ctx, unpaidKey{}, true)
}

// download is do for an exchange that brings blobs. Its receiver counts those that have arrived in got.
func (c *Client) download(ctx context.Context, provider string, x exchange, blobs uint64, got *uint64) error {
	if pass, _ := ctx.Value(passKey{}).(Pass); pass != nil {
		if err := c.do(ctx, x.with(PassHeader, pass(provider))); CodeOf(err) != CodePayment {
			return err
		}
	}
	if c.payer == nil || ctx.Value(unpaidKey{}) != nil {
		return noteUnpaid(c.do(ctx, x), nil)
	}
	for offers := 1; ; offers++ {
		offer := c.payer.Offer(ctx, provider, blobs)
		err := c.do(ctx, x.with(VoucherHeader, offer.Voucher()))
		again, unpaid := offer.Close(ctx, outcomeOf(err, *got))
		switch {
		case again && offers < maxOffers:
		case offer.Voucher() == "":
			return noteUnpaid(err, unpaid)
		default:
			return err
		}
	}
}

func outcomeOf(err error, got uint64) Outcome {
	refusal, refused := errors.AsType[*Error](err)
	outcome := Outcome{Accepted: !refused, Blobs: got}
	if refused && refusal.Code == CodePayment {
		outcome.Refusal = refusal
	}
	return outcome
}

// unpaidError reads as the provider's refusal does, with any reason for which the reader could not pay.
type unpaidError struct{ refusal, reason error }

func (e unpaidError) Error() string {
	if e.reason == nil {
		return e.refusal.Error()
	}
	return fmt.Sprintf("%v (%v)", e.refusal, e.reason)
}

func (e unpaidError) Unwrap() error { return errors.Join(e.refusal, e.reason, ErrUnpaid) }

func noteUnpaid(err, reason error) error {
	if CodeOf(err) != CodePayment {
		return err
	}
	return unpaidError{err, reason}
}

// with returns the exchange with one more header, unless its value is empty.
func (x exchange) with(name, value string) exchange {
	if value != "" {
		header := http.Header{name: {value}}
		maps.Copy(header, x.header)
		x.header = header
	}
	return x
}
