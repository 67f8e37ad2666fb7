package types

import (
	"crypto/sha256"
	"math/bits"
)

// Phase places a provider's deadline within each epoch, in 65,536ths. Reversing the bits of the
// registration number spreads any number of providers evenly.
func (p *Provider) Phase() uint16 { return bits.Reverse16(uint16(p.Number)) }

// End is the height of the next epoch's first block.
func (e EpochState) End() int64 { return e.StartHeight + int64(e.Blocks) }

// Window returns the heights between which a provider of that phase should prove during this
// epoch. Deadlines lie in the epoch's second half, so everyone has at least half an epoch.
func (e EpochState) Window(phase uint16) (open, deadline int64) {
	half := e.Blocks / 2
	open = e.StartHeight + int64(uint64(phase)*(e.Blocks-half)>>16)
	return open, open + int64(half)
}

// Secret is a provider's contribution to a future seed.
type Secret [32]byte

// Commitment hides the secret until the provider's next proof. It binds the address, so that no
// provider can copy another's.
func (s Secret) Commitment(provider string) []byte {
	sum := sha256.Sum256(append(append([]byte("nilstore/secret-commitment/v1"), s[:]...), provider...))
	return sum[:]
}
