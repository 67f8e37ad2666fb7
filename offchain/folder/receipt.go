package folder

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	receiptVersion = 1
	// MaxReceiptBytes is the longest receipt, with room for the longest proof.
	MaxReceiptBytes = 8 * aggregate.MaxProofBytes
)

// ErrInvalidReceipt reports a receipt that is malformed or false.
var ErrInvalidReceipt = errors.New("invalid receipt")

// Receipt lets anyone check that a file is in an aggregate.
type Receipt struct {
	CID piece.CID
	// DealID is zero for an aggregate that is not yet a deal.
	DealID  uint64
	DealCID piece.CID
	Layout  aggregate.Layout
	Proof   *aggregate.Proof
}

// NewReceipt returns the receipt for one file of an aggregate.
func NewReceipt(a *aggregate.Aggregate, file int, dealID uint64) (Receipt, error) {
	proof, err := a.Prove(file)
	if err != nil {
		return Receipt{}, err
	}
	return Receipt{CID: a.Segment(file).CID, DealID: dealID, DealCID: a.CID(), Layout: a.Layout(), Proof: proof}, nil
}

// Verify checks that the file is in the aggregate DealCID, and returns where.
// Only the chain can say that deal DealID is active, with that CID and layout.
func (r Receipt) Verify() (aggregate.Segment, error) {
	if r.Proof == nil {
		return aggregate.Segment{}, fmt.Errorf("%w: it has no proof", ErrInvalidReceipt)
	}
	segments, err := r.Proof.Verify(r.DealCID, r.Layout)
	if err != nil {
		return aggregate.Segment{}, fmt.Errorf("%w: %w", ErrInvalidReceipt, err)
	}
	for _, segment := range segments {
		if segment.CID == r.CID {
			return segment, nil
		}
	}
	return aggregate.Segment{}, fmt.Errorf("%w: its proof is not about %s", ErrInvalidReceipt, r.CID)
}

// receiptJSON has json.Number, to take an id as the SDK prints it: in quotes.
type receiptJSON struct {
	Version int               `json:"version"`
	CID     string            `json:"cid"`
	DealID  json.Number       `json:"deal_id"`
	DealCID string            `json:"deal_cid"`
	Layout  *aggregate.Layout `json:"layout"`
	Proof   string            `json:"proof"`
}

// MarshalJSON returns the receipt with its version, and its proof in hex.
func (r Receipt) MarshalJSON() ([]byte, error) {
	if r.Proof == nil {
		return nil, fmt.Errorf("%w: it has no proof", ErrInvalidReceipt)
	}
	return json.Marshal(receiptJSON{
		Version: receiptVersion, CID: r.CID.String(), DealID: json.Number(strconv.FormatUint(r.DealID, 10)),
		DealCID: r.DealCID.String(), Layout: &r.Layout, Proof: hex.EncodeToString(r.Proof.Bytes()),
	})
}

// UnmarshalJSON reads what MarshalJSON writes. It does not verify it.
func (r *Receipt) UnmarshalJSON(data []byte) error {
	parsed, err := parseReceipt(data)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalidReceipt, err)
	}
	*r = parsed
	return nil
}

// ReadReceipt reads a receipt in UTF-8, or in UTF-16 with a byte-order mark. It
// does not verify it.
func ReadReceipt(r io.Reader) (Receipt, error) {
	text := transform.NewReader(r, unicode.BOMOverride(transform.Nop))
	data, err := io.ReadAll(io.LimitReader(text, MaxReceiptBytes+1))
	if err != nil {
		return Receipt{}, err
	}
	if len(data) > MaxReceiptBytes {
		return Receipt{}, fmt.Errorf("%w: it is longer than %d bytes", ErrInvalidReceipt, MaxReceiptBytes)
	}
	var receipt Receipt
	err = receipt.UnmarshalJSON(data)
	return receipt, err
}

func parseReceipt(data []byte) (r Receipt, err error) {
	var in receiptJSON
	err = json.Unmarshal(data, &in)
	typeErr, mistyped := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case in.Version != 0 && in.Version != receiptVersion:
		return r, fmt.Errorf("its version is %d, and this program reads %d", in.Version, receiptVersion)
	case mistyped && typeErr.Field != "":
		return r, fmt.Errorf("%s cannot be a JSON %s", typeErr.Field, typeErr.Value)
	case mistyped:
		return r, fmt.Errorf("it is a JSON %s, not an object", typeErr.Value)
	case err != nil:
		return r, fmt.Errorf("it is not valid JSON: %w", err)
	case in.Version == 0:
		return r, errors.New("it has no version")
	case in.Layout == nil:
		return r, errors.New("it has no layout")
	}
	r.Layout = *in.Layout
	if r.DealID, err = strconv.ParseUint(in.DealID.String(), 10, 64); err != nil {
		return r, fmt.Errorf("deal_id %q is not a whole number", in.DealID)
	}
	if r.CID, err = parseSizedCID(in.CID); err != nil {
		return r, fmt.Errorf("cid: %w", err)
	}
	if r.DealCID, err = parseSizedCID(in.DealCID); err != nil {
		return r, fmt.Errorf("deal_cid: %w", err)
	}
	proof, err := human.ParseHex(in.Proof)
	if err != nil {
		return r, fmt.Errorf("proof: %w", err)
	}
	r.Proof, err = aggregate.ParseProof(proof)
	return r, err
}

func parseSizedCID(text string) (piece.CID, error) {
	name, err := piece.ParseName(text)
	if err != nil {
		return piece.CID{}, err
	}
	return piece.ParseCID(name.String())
}
