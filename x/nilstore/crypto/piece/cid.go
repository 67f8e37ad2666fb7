package piece

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
)

// Multicodec numbers of the two forms of piece CID.
const (
	codecV1, hashV1 = cid.FilCommitmentUnsealed, 0x1012
	codecV2, hashV2 = cid.Raw, 0x1011
)

// maxText is above the length of a piece CID in any multibase.
const maxText = 512

// ErrInvalidCID reports text that is not a piece CID.
var ErrInvalidCID = errors.New("invalid piece CID")

// CID is the name of some bytes: their piece-tree root and their number.
type CID struct {
	Root Node
	Size uint64
}

// String returns the v2 form (FRC-0069), which includes the size.
func (c CID) String() string {
	height := Height(c.Size)
	digest := binary.AppendUvarint(nil, capacity(height)-c.Size)
	digest = append(digest, byte(height))
	return format(codecV2, hashV2, append(digest, c.Root[:]...))
}

// V1 returns the v1 form, which has the root alone.
func (c CID) V1() string { return format(codecV1, hashV1, c.Root[:]) }

// Name returns the Name that has the CID's root and size.
func (c CID) Name() Name { return Name{cid: c, sized: true} }

// MarshalText returns the v2 form.
func (c CID) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText is ParseCID.
func (c *CID) UnmarshalText(text []byte) error {
	parsed, err := ParseCID(string(text))
	if err == nil {
		*c = parsed
	}
	return err
}

// ParseCID reads a v2 CID exactly as String writes it, so each CID has one
// spelling. ParseName reads what people type.
func ParseCID(text string) (CID, error) {
	name, err := ParseName(text)
	switch {
	case err != nil:
		return CID{}, err
	case !name.sized:
		return CID{}, fmt.Errorf("%w: a v1 CID has no size; use the v2 form (bafkzcib…)", ErrInvalidCID)
	case name.String() != text:
		return CID{}, fmt.Errorf("%w: write it as %s", ErrInvalidCID, name)
	}
	return name.cid, nil
}

// Name is a piece CID in either form. One given as v1 has no size.
type Name struct {
	cid   CID
	sized bool
}

// ParseName reads a v2 or v1 CID in any multibase, ignoring spaces around it.
func ParseName(text string) (Name, error) {
	text = strings.TrimSpace(strings.TrimPrefix(text, "\uFEFF"))
	if text == "" || len(text) > maxText {
		return Name{}, fmt.Errorf("%w: it has %d characters", ErrInvalidCID, len(text))
	}
	name, err := decode(text)
	if err != nil {
		return Name{}, fmt.Errorf("%w %q: %w", ErrInvalidCID, text, err)
	}
	return name, nil
}

// Root returns the root of the piece tree.
func (n Name) Root() Node { return n.cid.Root }

// Size returns the number of bytes named, if the name says.
func (n Name) Size() (uint64, bool) { return n.cid.Size, n.sized }

// WithSize returns the name of the file that has this root and that size. A v2 CID must have it already.
func (n Name) WithSize(size uint64) (Name, error) {
	cid := CID{Root: n.cid.Root, Size: size}
	if size > MaxSize || !n.Matches(cid) {
		return Name{}, fmt.Errorf("%s cannot name a file of %d bytes", n, size)
	}
	return cid.Name(), nil
}

// Matches reports whether n names c.
func (n Name) Matches(c CID) bool { return n.cid.Root == c.Root && (!n.sized || n.cid.Size == c.Size) }

// String returns the name in the form that it was given in.
func (n Name) String() string {
	if n.sized {
		return n.cid.String()
	}
	return n.cid.V1()
}

// capacity returns how many bytes a tree holds.
func capacity(height int) uint64 { return fr32.GroupBytes << (height - minHeight) }

func format(codec, hash uint64, digest []byte) string {
	multihash := binary.AppendUvarint(binary.AppendUvarint(nil, hash), uint64(len(digest)))
	return cid.NewCidV1(codec, append(multihash, digest...)).String()
}

func decode(text string) (Name, error) {
	parsed, err := cid.Decode(text)
	if err != nil {
		return Name{}, errors.New("it is cut short, mistyped or not a CID")
	}
	prefix, multihash := parsed.Prefix(), parsed.Hash()
	digest := multihash[len(multihash)-prefix.MhLength:]
	var name Name
	switch {
	case prefix.Codec == codecV1 && prefix.MhType == hashV1 && len(digest) == NodeSize:
	case prefix.Codec == codecV2 && prefix.MhType == hashV2 && len(digest) > NodeSize:
		name.sized = true
		if name.cid.Size, err = decodeSize(digest[:len(digest)-NodeSize]); err != nil {
			return Name{}, err
		}
	default:
		return Name{}, errors.New("it is another kind of CID; a piece CID starts with bafkzcib or baga6ea4sea")
	}
	name.cid.Root = Node(digest[len(digest)-NodeSize:])
	if name.cid.Root[NodeSize-1] > lastByteMask {
		return Name{}, errors.New("its root has more than 254 bits")
	}
	return name, nil
}

// decodeSize reads the padding and the height that lead a v2 digest.
func decodeSize(fields []byte) (uint64, error) {
	padding, n := binary.Uvarint(fields)
	if n <= 0 || n != len(fields)-1 {
		return 0, errors.New("its size is malformed")
	}
	height := int(fields[n])
	if height < minHeight || height > MaxHeight {
		return 0, fmt.Errorf("its tree height %d is not from %d to %d", height, minHeight, MaxHeight)
	}
	if padding > capacity(height) || Height(capacity(height)-padding) != height {
		return 0, fmt.Errorf("%d bytes of padding do not suit a tree of height %d", padding, height)
	}
	return capacity(height) - padding, nil
}
