package worker

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"

	"github.com/consensys/gnark-crypto/ecc"

	"github.com/cosmos/cosmos-sdk/codec"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	cryptocodec "github.com/cosmos/cosmos-sdk/crypto/codec"
	"github.com/cosmos/cosmos-sdk/crypto/hd"
	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/human"
)

const keyName = "worker"

// Key is a worker's hot key. It lies unencrypted in the home, so that the worker can start
// unattended. That of a provider, an archiver or an availability worker holds only money for fees, and acts
// for its operator through grants. The other workers pay for deals, so their keys hold that money and own the deals.
type Key struct{ *secp256k1.PrivKey }

// KeyPath returns the place of a worker's key, which is 64 hexadecimal digits.
func KeyPath(home, name string) string { return filepath.Join(home, name+".key") }

// LoadKey reads a worker's key. If there is none, the error matches fs.ErrNotExist.
func LoadKey(home, name string) (Key, error) {
	path := KeyPath(home, name)
	text, err := readText(path)
	if err != nil {
		return Key{}, fmt.Errorf("read the %s's key: %w", name, err)
	}
	// The parser's own error would quote the secret.
	secret, err := human.ParseHex(text)
	n := new(big.Int).SetBytes(secret)
	if err != nil || len(secret) != secp256k1.PrivKeySize || n.Sign() == 0 || n.Cmp(ecc.SECP256K1.ScalarField()) >= 0 {
		return Key{}, fmt.Errorf("%s is not a secp256k1 key of 64 hexadecimal digits", path)
	}
	return Key{&secp256k1.PrivKey{Key: secret}}, nil
}

// EnsureKey is LoadKey, but makes the home and the key if they are missing.
func EnsureKey(home, name string) (Key, error) {
	key, err := LoadKey(home, name)
	if !errors.Is(err, os.ErrNotExist) {
		return key, err
	}
	if err := atomicfile.MkdirAll(home, 0o700); err != nil {
		return Key{}, err
	}
	key = Key{secp256k1.GenPrivKey()}
	return key, atomicfile.Write(KeyPath(home, name), []byte(hex.EncodeToString(key.Key)+"\n"), 0o600)
}

// Address returns the key's account.
func (k Key) Address() sdk.AccAddress { return sdk.AccAddress(k.PubKey().Address()) }

func (k Key) keyring() (keyring.Keyring, error) {
	registry := codectypes.NewInterfaceRegistry()
	cryptocodec.RegisterInterfaces(registry)
	ring := keyring.NewInMemory(codec.NewProtoCodec(registry))
	return ring, ring.ImportPrivKeyHex(keyName, hex.EncodeToString(k.Key), string(hd.Secp256k1Type))
}
