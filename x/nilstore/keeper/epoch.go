package keeper

import (
	"crypto/sha256"
	"crypto/subtle"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// advanceEpoch starts the next epoch if it is time. Its seed comes from the secrets revealed in
// the epoch that ends, all of them after that epoch's holdings were fixed.
func (s *step) advanceEpoch() error {
	if s.now.Number != 0 && s.height < s.now.End() {
		return nil
	}
	entropy := s.now.Reveals
	if len(entropy) == 0 {
		// Nobody revealed anything. A hash that one proposer can grind beats one that all can predict.
		entropy = s.ctx.HeaderHash()
	}
	seed := hashParts("seed", s.now.Seed, bigEndian(s.now.Number), entropy)
	s.now = types.EpochState{Number: s.now.Number + 1, StartHeight: s.height, Blocks: s.rules.EpochBlocks, Seed: seed[:]}
	if err := s.epoch.Set(s.ctx, s.now); err != nil {
		return err
	}
	return s.emit(&types.EventEpochStarted{Epoch: s.now.Number, Seed: s.now.Seed})
}

// reveal mixes a secret into the next seed. XOR leaves a proposer nothing to gain from the order
// of proofs.
func (s step) reveal(provider string, secret types.Secret) error {
	share := hashParts("reveal", []byte(provider), secret[:])
	mixed := make([]byte, sha256.Size)
	copy(mixed, s.now.Reveals)
	subtle.XORBytes(mixed, mixed, share[:])
	s.now.Reveals = mixed
	return s.epoch.Set(s.ctx, s.now)
}
