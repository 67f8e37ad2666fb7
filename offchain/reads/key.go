package reads

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// KeyFile is the name of a Key's file in a home.
const KeyFile = "reading-key.json"

const keyFileVersion = 1

// Key signs vouchers on its owner's reading balance. It can do nothing else, so it is kept unencrypted.
type Key struct {
	// Owner is the address of the account that pays.
	Owner   string
	Private ed25519.PrivateKey
}

// NewKey makes a random key, which the chain does not know yet.
func NewKey(owner string) Key {
	seed := make([]byte, ed25519.SeedSize)
	_, _ = rand.Read(seed) // never fails
	return Key{owner, ed25519.NewKeyFromSeed(seed)}
}

// DeriveKey returns the key that follows from a secret, such as a worker's own key, and so needs no file.
func DeriveKey(owner string, secret []byte) Key {
	seed := sha256.Sum256(append([]byte("nilstore/reading-key/v1"), secret...))
	return Key{owner, ed25519.NewKeyFromSeed(seed[:])}
}

// Public is the key as the chain has it.
func (k Key) Public() []byte { return k.Private[ed25519.SeedSize:] }

type keyFile struct {
	Version int    `json:"version"`
	Owner   string `json:"owner"`
	Seed    string `json:"reading_key_seed"`
}

// LoadKey reads a key's file. The error matches fs.ErrNotExist if there is none.
func LoadKey(path string) (Key, error) {
	text, err := textfile.ReadAtMost(path, 1)
	if err != nil {
		return Key{}, err
	}
	var file keyFile
	if err := json.Unmarshal(text, &file); err != nil || file.Version != keyFileVersion {
		return Key{}, fmt.Errorf("%s is not a reading key of version %d", path, keyFileVersion)
	}
	seed, err := human.ParseHex(file.Seed)
	if err != nil || len(seed) != ed25519.SeedSize {
		return Key{}, fmt.Errorf("%s: reading_key_seed must be 64 hexadecimal digits", path)
	}
	owner, err := types.CanonicalAddress("owner", file.Owner)
	if err != nil {
		return Key{}, fmt.Errorf("%s: %s", path, err.Error())
	}
	return Key{owner, ed25519.NewKeyFromSeed(seed)}, nil
}

// Save writes and syncs the key's file.
func (k Key) Save(path string) error {
	text, err := json.MarshalIndent(keyFile{keyFileVersion, k.Owner, hex.EncodeToString(k.Private.Seed())}, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(text, '\n'), 0o600)
}

// InHome returns a wallet for the key in a home. It is nil if the home has none.
func InHome(home string, node Node) (*Wallet, error) {
	key, err := LoadKey(filepath.Join(home, KeyFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return NewWallet(Config{Key: key, Connect: Connected(node)}), nil
}

// Order asks for more money in a key's balance.
type Order struct {
	Key Key
	// Terms are the key's on chain. They are zero if it is not there, or has expired.
	Terms types.ReadingKey
}

// Messages add an amount to the balance. They first put the key on chain if it is not there, or raise its deposit if it
// has less than that. The owner signs them.
func (o Order) Messages(amount, deposit uint64) (msgs []sdk.Msg) {
	if o.Terms.Id == 0 || o.Terms.Deposit < deposit {
		msgs = append(msgs, &types.MsgSetReadingKey{
			Owner: o.Key.Owner, PublicKey: o.Key.Public(), Deposit: deposit,
			Cap: o.Terms.Cap, ExpiryEpoch: o.Terms.ExpiryEpoch,
		})
	}
	return append(msgs, &types.MsgFundReads{Sender: o.Key.Owner, Amount: types.Coin(math.NewIntFromUint64(amount))})
}
