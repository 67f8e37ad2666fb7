package proving

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// SeedFile is the file in the home that has the Seed.
const SeedFile = "provider.seed"

// Seed gives the secret that each epoch's proof commits to. It is synced once, before the first
// proof, so that no crash can lose a secret and proving needs no room on the disk.
type Seed [32]byte

// LoadSeed reads the seed of a home, or makes it.
func LoadSeed(home string) (Seed, error) {
	var s Seed
	path := filepath.Join(home, SeedFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		_, _ = rand.Read(s[:]) // never fails
		return s, atomicfile.Write(path, []byte(hex.EncodeToString(s[:])+"\n"), 0o600)
	} else if err != nil {
		return s, err
	}
	decoded, err := human.ParseHex(string(text))
	if err != nil || len(decoded) != len(s) {
		return s, fmt.Errorf("%s is not 64 hexadecimal digits: "+
			"restore it, or delete it at the cost of one missed proof", path)
	}
	return Seed(decoded), nil
}

func (s *Seed) secret(epoch types.Epoch) types.Secret {
	mac := hmac.New(sha256.New, s[:])
	mac.Write(binary.BigEndian.AppendUint64([]byte("nilstore/provider-secret/v1"), uint64(epoch)))
	return types.Secret(mac.Sum(nil))
}
