package owner

import (
	"context"
	"time"

	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
)

// longestHesitation is in blocks. It lets a rival run from start to end between a command's reading and its sending.
const longestHesitation = 10

// slowKeyring takes a while over its first signature, like one that asks for a passphrase.
type slowKeyring struct {
	keyring.Keyring
	ctx  context.Context
	wait time.Duration
}

// Sign implements keyring.Signer.
func (k *slowKeyring) Sign(name string, msg []byte, mode signing.SignMode) ([]byte, cryptotypes.PubKey, error) {
	if wait := k.wait; wait > 0 {
		k.wait = 0
		select {
		case <-k.ctx.Done():
			return nil, nil, k.ctx.Err()
		case <-time.After(wait):
		}
	}
	return k.Keyring.Sign(name, msg, mode)
}
