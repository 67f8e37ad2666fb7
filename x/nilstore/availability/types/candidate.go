package types

import (
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"math/bits"
	"slices"
	"strings"

	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"

	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// Validate checks what can be checked without state.
func (t Terms) Validate() error {
	if canonical, err := CanonicalAddress("the submitter", t.Submitter); err != nil {
		return err
	} else if canonical != t.Submitter {
		return ErrInvalid.Wrap("the submitter must be in lower case")
	}
	if len(t.Root) != len(stripe.Root{}) {
		return ErrInvalid.Wrapf("the root has %d bytes, not %d", len(t.Root), len(stripe.Root{}))
	}
	if t.PayloadSize > stripe.MaxPayload {
		return ErrInvalid.Wrapf("the payload has %d bytes; the limit is %d (64 MiB)", t.PayloadSize, stripe.MaxPayload)
	}
	return nil
}

// CheckHeights checks that the terms' heights allow a candidate at now.
func (t Terms) CheckHeights(p Params, set *Set, current bool, now int64) error {
	switch {
	case t.Height < max(set.FromHeight, 0) || t.Height > now || !current && t.Height >= set.UntilHeight:
		return ErrExpired.Wrapf("set %d was not current at height %d", set.Id, t.Height)
	case t.ExpiryHeight > t.Height+int64(p.BackingBlocks):
		return ErrInvalid.Wrapf("terms can last %d blocks at most", p.BackingBlocks)
	case t.ExpiryHeight < now:
		return ErrExpired.Wrapf("they lasted until height %d", t.ExpiryHeight)
	}
	return nil
}

// ErasureRoot returns the root of valid terms.
func (t Terms) ErasureRoot() (root stripe.Root) {
	copy(root[:], t.Root)
	return root
}

// Digest binds every field of the terms, and the chain.
func (t Terms) Digest(chainID string) []byte {
	var data []byte
	for _, text := range []string{"nilchain/terms/v1", chainID, t.Submitter, string(t.Root)} {
		data = append(binary.BigEndian.AppendUint32(data, uint32(len(text))), text...)
	}
	for _, n := range []uint64{t.PayloadSize, t.Set, uint64(t.Height), uint64(t.ExpiryHeight), t.MaxCost} {
		data = binary.BigEndian.AppendUint64(data, n)
	}
	digest := sha256.Sum256(data)
	return digest[:]
}

// BackingBytes is what a member signs to back terms. It names the validator, so that a signature
// counts for no other that has registered the same key.
func (m Member) BackingBytes(digest []byte) []byte {
	return slices.Concat([]byte("nilchain/backing/v1"), digest, []byte(m.Validator))
}

// Backs reports whether signature is the member's backing of the terms with that digest.
func (m Member) Backs(digest, signature []byte) bool {
	return len(m.Key) == secp256k1.PubKeySize &&
		(&secp256k1.PubKey{Key: m.Key}).VerifySignature(m.BackingBytes(digest), signature)
}

// Word is the status as people say it, such as "available".
func (s Status) Word() string { return strings.ToLower(strings.TrimPrefix(s.String(), "STATUS_")) }

// Live reports whether the candidate's data must be kept.
func (c *Candidate) Live() bool { return c.Status == StatusPending || c.Status == StatusAvailable }

// Bitfield is a set of small numbers: i is bit i % 8 of byte i / 8.
type Bitfield []byte

// Has reports whether i is in the set.
func (b Bitfield) Has(i int) bool { return i >= 0 && i/8 < len(b) && b[i/8]>>(i%8)&1 == 1 }

// With adds i, in place if there is room.
func (b Bitfield) With(i int) Bitfield {
	b = append(b, make([]byte, max(i/8+1-len(b), 0))...)
	b[i/8] |= 1 << (i % 8)
	return b
}

// Clear removes i, which must be in the set.
func (b Bitfield) Clear(i int) { b[i/8] &^= 1 << (i % 8) }

// Count returns the size of the set.
func (b Bitfield) Count() (n int) {
	for _, octet := range b {
		n += bits.OnesCount8(octet)
	}
	return n
}

// All lists the set in ascending order.
func (b Bitfield) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := range 8 * len(b) {
			if b.Has(i) && !yield(i) {
				return
			}
		}
	}
}
