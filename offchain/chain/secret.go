package chain

import (
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"
	"strings"

	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
)

// DeriveSecret returns a secret for one purpose that follows from a key in the keyring, and so from its
// recovery phrase. It tells nothing of the key, nor of the secrets for other purposes.
func DeriveSecret(cfg SignerConfig, purpose string) (secret [32]byte, _ error) {
	record, err := findKey(cfg.Keyring, strings.TrimSpace(cfg.KeyName))
	if err != nil {
		return secret, err
	}
	var key cryptotypes.PrivKey
	if local := record.GetLocal(); local != nil && local.PrivKey != nil {
		key, _ = local.PrivKey.GetCachedValue().(cryptotypes.PrivKey)
	}
	if key == nil {
		return secret, fmt.Errorf("key %q is of the type %s; this needs a private key in the keyring",
			record.Name, record.GetType())
	}
	derived, err := hkdf.Key(sha256.New, key.Bytes(), nil, purpose, len(secret))
	copy(secret[:], derived)
	return secret, err
}
