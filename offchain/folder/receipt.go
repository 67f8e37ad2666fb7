package folder

import (
	"cmp"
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

// receiptJSON has json.Number, to take numbers as the SDK prints them too: in
// quotes.
type receiptJSON struct {
	Version json.Number `json:"version"`
	CID     string      `json:"cid"`
	DealID  json.Number `json:"deal_id"`
	DealCID string      `json:"deal_cid"`
	Layout  layoutJSON  `json:"layout"`
	// It has one of these.
	Proof     string               `json:"proof,omitempty"`
	Inclusion *aggregate.Inclusion `json:"inclusion,omitempty"`
}

type layoutJSON struct {
	IndexEntries json.Number `json:"index_entries"`
	Unaligned    bool        `json:"unaligned"`
}

func formatNumber(n uint64) json.Number { return json.Number(strconv.FormatUint(n, 10)) }

func parseNumber(field string, text json.Number) (uint64, error) {
	if text == "" {
		return 0, fmt.Errorf("it has no %s", field)
	}
	n, err := strconv.ParseUint(text.String(), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%s is %.30s; it takes a whole number, in digits alone", field, text)
	}
	return n, nil
}

// MarshalJSON returns the receipt with its version, and its proof in hex.
func (r Receipt) MarshalJSON() ([]byte, error) {
	if r.Proof == nil {
		return nil, fmt.Errorf("%w: it has no proof", ErrInvalidReceipt)
	}
	out := r.withoutProof()
	out.Proof = hex.EncodeToString(r.Proof.Bytes())
	return json.Marshal(out)
}

// StandardJSON verifies the receipt, and returns it with FRC-0058's two paths in place of its proof. Only a
// file that lies in one subtree has those.
func (r Receipt) StandardJSON() ([]byte, error) {
	if _, err := r.Verify(); err != nil {
		return nil, err
	}
	inclusion, err := r.Proof.Inclusion(r.CID, r.DealCID, r.Layout)
	if err != nil {
		return nil, err
	}
	out := r.withoutProof()
	out.Inclusion = &inclusion
	return json.Marshal(out)
}

func (r Receipt) withoutProof() receiptJSON {
	return receiptJSON{
		Version: formatNumber(receiptVersion), CID: r.CID.String(),
		DealID: formatNumber(r.DealID), DealCID: r.DealCID.String(),
		Layout: layoutJSON{formatNumber(r.Layout.IndexEntries), r.Layout.Unaligned},
	}
}

// UnmarshalJSON reads what MarshalJSON or StandardJSON writes. Verify is still to be called.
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
	case in.Version != "" && in.Version != formatNumber(receiptVersion):
		return r, fmt.Errorf("its version is %.30s, and this program reads %d", in.Version, receiptVersion)
	case mistyped && typeErr.Field != "":
		return r, fmt.Errorf("%s cannot be a JSON %s", typeErr.Field, typeErr.Value)
	case mistyped:
		return r, fmt.Errorf("it is a JSON %s, not an object", typeErr.Value)
	case err != nil:
		return r, fmt.Errorf("it is not valid JSON: %w", err)
	case in.Version == "":
		return r, errors.New("it has no version")
	}
	if in.Inclusion != nil {
		// Filecoin's tools know only the plain layout, and none of this chain's deals.
		in.Layout.IndexEntries, in.DealID = cmp.Or(in.Layout.IndexEntries, "0"), cmp.Or(in.DealID, "0")
	}
	r.Layout.Unaligned = in.Layout.Unaligned
	if r.Layout.IndexEntries, err = parseNumber("layout.index_entries", in.Layout.IndexEntries); err != nil {
		return r, err
	}
	if r.DealID, err = parseNumber("deal_id", in.DealID); err != nil {
		return r, err
	}
	if r.CID, err = parseSizedCID(in.CID); err != nil {
		return r, fmt.Errorf("cid: %w", err)
	}
	if r.DealCID, err = parseSizedCID(in.DealCID); err != nil {
		return r, fmt.Errorf("deal_cid: %w", err)
	}
	if in.Inclusion != nil {
		if in.Proof != "" {
			return r, errors.New("it has both a proof and an inclusion")
		}
		r.Proof, err = in.Inclusion.Proof(r.CID, r.DealCID, r.Layout)
		return r, err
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
