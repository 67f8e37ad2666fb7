package types

import (
	"crypto/ed25519"
	"encoding/binary"

	sdked25519 "github.com/cosmos/cosmos-sdk/crypto/keys/ed25519"
)

// ReadingKeyID identifies a reading key. They count from 1.
type ReadingKeyID uint64

// Expired reports whether providers no longer take the key's vouchers in an epoch.
func (k *ReadingKey) Expired(now Epoch) bool { return k.ExpiryEpoch != 0 && k.ExpiryEpoch <= now }

// EndEpoch is the one from which its vouchers cannot be redeemed either, or 0.
func (k *ReadingKey) EndEpoch() Epoch {
	if k.ExpiryEpoch == 0 {
		return 0
	}
	return k.ExpiryEpoch + RedeemEpochs
}

// Available is what the key can still take from its owner's balance, which is given.
func (k *ReadingKey) Available(balance uint64) uint64 {
	if k.Cap == 0 {
		return balance
	}
	return min(balance, k.Cap-min(k.Spent, k.Cap))
}

// SignBytes returns what a voucher's signature is over. The reader is its key's owner.
func (v *Voucher) SignBytes(chainID, reader, provider string) []byte {
	message := []byte("nilstore/voucher/v1")
	for _, text := range []string{chainID, reader, provider} {
		message = append(binary.BigEndian.AppendUint64(message, uint64(len(text))), text...)
	}
	for _, number := range []uint64{uint64(v.KeyId), v.Total, v.Signer} {
		message = binary.BigEndian.AppendUint64(message, number)
	}
	return message
}

// Verify checks that the key has signed the voucher, for a provider on a chain.
func (k *ReadingKey) Verify(v *Voucher, chainID, provider string) error {
	public := sdked25519.PubKey{Key: k.PublicKey}
	signed := len(k.PublicKey) == ed25519.PublicKeySize &&
		public.VerifySignature(v.SignBytes(chainID, k.Owner, provider), v.Signature)
	if v.KeyId != k.Id || !signed {
		return ErrUnauthorized.Wrapf("the voucher is not one of reading key %d for this chain and provider", k.Id)
	}
	if v.Total > MaxReadingAmount {
		return ErrInvalid.Wrap("a voucher's total is at most 2^62")
	}
	return nil
}

func (g *GenesisState) validateReading() error {
	funded := map[string]bool{}
	for _, b := range g.ReadingBalances {
		if err := validateStoredAddress("a reading balance's owner", b.Owner); err != nil {
			return err
		}
		if funded[b.Owner] || b.Balance == 0 || b.Balance > MaxReadingAmount {
			return ErrInvalid.Wrapf("the reading balance of %s is listed twice, or is not from 1 to 2^62", b.Owner)
		}
		funded[b.Owner] = true
	}
	keys, err := g.indexReadingKeys()
	if err != nil {
		return err
	}
	for _, t := range g.ReadTotals {
		if err := validateStoredAddress("a read total's provider", t.Provider); err != nil {
			return err
		}
		if !keys[t.KeyId] {
			return ErrInvalid.Wrapf("%s has a total with reading key %d, which does not exist", t.Provider, t.KeyId)
		}
	}
	return nil
}

func (g *GenesisState) indexReadingKeys() (map[ReadingKeyID]bool, error) {
	keys, counts := map[ReadingKeyID]bool{}, map[string]int{}
	for i := range g.ReadingKeys {
		k := &g.ReadingKeys[i]
		if err := validateStoredAddress("a reading key's owner", k.Owner); err != nil {
			return nil, err
		}
		if k.Id == 0 || k.Id > g.LastReadingKeyId || keys[k.Id] {
			return nil, ErrInvalid.Wrapf("reading key %d is repeated, or is not from 1 to last_reading_key_id", k.Id)
		}
		keys[k.Id] = true
		counts[k.Owner]++
		inRange := k.Deposit <= MaxReadingAmount && k.ExpiryEpoch <= MaxReadingAmount
		if len(k.PublicKey) != ed25519.PublicKeySize || !inRange || counts[k.Owner] > MaxReadingKeys {
			return nil, ErrInvalid.Wrapf("reading key %d needs 32 bytes, a deposit and an expiry of at most 2^62, "+
				"and an owner with at most %d keys", k.Id, MaxReadingKeys)
		}
	}
	return keys, nil
}
