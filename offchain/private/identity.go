// Package private encrypts what is to be stored, and decrypts what is read, in the age format
// (age-encryption.org/v1), so that stock tools open it too. The CID names the ciphertext.
//
// To store a file privately, pass the result of Encrypt to the client's Put; for a folder, pass a Planner
// to its PutTreeWith. To read it, pass the client's Copy to Open.
package private

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"filippo.io/age"

	"github.com/cosmos/cosmos-sdk/types/bech32"

	"github.com/nilchain/nilchain/offchain/chain"
)

// MaxRecipients is the most that a file can be shared with.
const MaxRecipients = 256

// Identity is an account's age identity. It follows from the account's key alone.
type Identity struct {
	*age.X25519Identity
	// sealing is the secret from which, with its content, each file's keys follow.
	sealing []byte
}

// AccountIdentity derives the identity of a key in a keyring. It needs no node.
func AccountIdentity(key chain.SignerConfig) (*Identity, error) {
	secret, err := chain.DeriveSecret(key, "nilstore/age-identity/v1")
	if err != nil {
		return nil, err
	}
	return newIdentity(secret)
}

func newIdentity(secret [32]byte) (*Identity, error) {
	text, err := bech32.ConvertAndEncode("age-secret-key-", secret[:])
	if err != nil {
		return nil, err
	}
	identity, err := age.ParseX25519Identity(strings.ToUpper(text))
	return &Identity{identity, derive(secret[:], nil, "nilstore/age-sealing/v1", 32)}, err
}

// withOwn returns the recipients and the identity's own, each once and in order.
func (i *Identity) withOwn(recipients []Recipient) ([]Recipient, error) {
	if len(recipients) > MaxRecipients {
		return nil, fmt.Errorf("cannot encrypt to %d recipients; the limit is %d recipients",
			len(recipients), MaxRecipients)
	}
	own, err := ParseRecipient(i.Recipient().String())
	if err != nil {
		return nil, err
	}
	all := append(slices.Clone(recipients), own)
	slices.SortFunc(all, func(a, b Recipient) int { return bytes.Compare(a[:], b[:]) })
	return slices.Compact(all), nil
}

// Recipient is someone's public key, which is written age1….
type Recipient [32]byte

// ParseRecipient reads an X25519 recipient, in either case.
func ParseRecipient(text string) (Recipient, error) {
	lower := strings.ToLower(strings.TrimSpace(text))
	if strings.HasPrefix(lower, "age-secret-key-") {
		return Recipient{}, errors.New("that is a secret identity; give its recipient, which starts with age1")
	}
	if strings.HasPrefix(lower, "ssh-") || strings.HasPrefix(lower, "age1pq1") {
		return Recipient{}, errors.New(
			"SSH and post-quantum keys cannot be recipients here; give an X25519 one, as age-keygen makes")
	}
	prefix, key, err := bech32.DecodeAndConvert(lower)
	if err != nil || prefix != "age" || len(key) != len(Recipient{}) {
		return Recipient{}, fmt.Errorf("%.70q is not an age recipient: age1 and 58 more characters", text)
	}
	return Recipient(key), nil
}

// agree returns the public key of an ephemeral secret, and what that shares with the recipient.
func (r Recipient) agree(ephemeral []byte) (public, shared []byte, _ error) {
	own, err := ecdh.X25519().NewPrivateKey(ephemeral)
	if err != nil {
		return nil, nil, err
	}
	theirs, err := ecdh.X25519().NewPublicKey(r[:])
	if err == nil {
		shared, err = own.ECDH(theirs)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("a recipient is no usable key: %w", err)
	}
	return own.PublicKey().Bytes(), shared, nil
}

func derive(secret, salt []byte, purpose string, size int) []byte {
	key, _ := hkdf.Key(sha256.New, secret, salt, purpose, size) // It fails only for sizes that are not used here.
	return key
}
