package altda

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// CommitmentSize is the length of a commitment in bytes.
	CommitmentSize = 95
	// Layer is NilStore's byte among the OP Stack's generic commitments.
	Layer = 'n'

	genericType       = 1
	commitmentVersion = 1
)

// ErrNoPayload means that a commitment is known to be false. No outage leads to it, nor does the end of a deal.
var ErrNoPayload = errors.New("no payload has this commitment")

// tag is the start of a SHA-256.
type tag [4]byte

func tagOf(data []byte) tag {
	sum := sha256.Sum256(data)
	return tag(sum[:])
}

// Commitment names a payload, which is whatever has its CID. The rest says where to look, and when the
// chain can tell that there is no such payload. As text it is hex.
type Commitment struct {
	CID  piece.CID
	Root availability.Root
	// FinalHeight and RetainHeight are the first and the last height at which the validators have it.
	FinalHeight, RetainHeight int64

	chain tag
}

// wire is a commitment's bytes before the checksum, in order. Numbers are big-endian.
type wire struct {
	Type, Layer, Version      byte
	Chain                     tag
	FinalHeight, RetainHeight int64
	Root                      availability.Root
	Size                      uint32
	PieceRoot                 piece.Node
}

// NewCommitment returns the commitment of a payload with that CID, which has become available on a chain.
func NewCommitment(chainID string, receipt *availability.Receipt, cid piece.CID) Commitment {
	return Commitment{cid, receipt.Root, receipt.FinalHeight, receipt.RetainHeight, tagOf([]byte(chainID))}
}

// Bytes returns the commitment as a rollup posts it.
func (c Commitment) Bytes() []byte {
	data, _ := binary.Append(nil, binary.BigEndian, wire{ // fails only for a type of no fixed size
		genericType, Layer, commitmentVersion, c.chain, c.FinalHeight, c.RetainHeight, c.Root,
		uint32(c.CID.Size), c.CID.Root,
	})
	checksum := tagOf(data)
	return append(data, checksum[:]...)
}

func (c Commitment) String() string { return "0x" + hex.EncodeToString(c.Bytes()) }

// MarshalText implements encoding.TextMarshaler.
func (c Commitment) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText is ParseCommitment for hex, with or without 0x.
func (c *Commitment) UnmarshalText(text []byte) error {
	data, err := human.ParseHex(string(text))
	if err != nil {
		return fmt.Errorf("the commitment: %w", err)
	}
	*c, err = ParseCommitment(data)
	return err
}

// ParseCommitment reads what Bytes writes. The error matches ErrNoPayload if the bytes have the form of a
// commitment, but cannot have been given for any payload.
func ParseCommitment(data []byte) (c Commitment, _ error) {
	var w wire
	n, short := binary.Decode(data, binary.BigEndian, &w)
	switch {
	case !bytes.HasPrefix(data, []byte{genericType, Layer}):
		return c, fmt.Errorf("the commitment is not NilStore's, which start with 0x%02x%02x", genericType, Layer)
	case len(data) > 2 && data[2] != commitmentVersion:
		return c, fmt.Errorf("the commitment has version %d, and this program reads %d", data[2], commitmentVersion)
	case short != nil || len(data) != CommitmentSize:
		return c, fmt.Errorf("the commitment has %d bytes, not %d", len(data), CommitmentSize)
	case tag(data[n:]) != tagOf(data[:n]):
		return c, fmt.Errorf("%w: its checksum is wrong", ErrNoPayload)
	case w.Size > availability.MaxPayload:
		return c, fmt.Errorf("%w: it is for more than 64 MiB", ErrNoPayload)
	}
	cid := piece.CID{Root: w.PieceRoot, Size: uint64(w.Size)}
	return Commitment{cid, w.Root, w.FinalHeight, w.RetainHeight, w.Chain}, nil
}
