package keeper

import (
	"crypto/sha256"
	"crypto/subtle"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/internal/random"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// advanceEpoch starts the next epoch if it is time. Its seed comes from the secrets revealed in
// the epoch that ends, all of them after that epoch's holdings were fixed.
func (j *proofs) advanceEpoch(s *step.Step) error {
	if s.Now.Number != 0 && s.Height < s.Now.End() {
		return nil
	}
	entropy := s.Now.Reveals
	if len(entropy) == 0 {
		// Nobody revealed anything. A hash that one proposer can grind beats one that all can predict.
		entropy = s.HeaderHash()
	}
	seed := random.Hash("seed", s.Now.Seed, random.BigEndian(s.Now.Number), entropy)
	next := s.Now.Number + 1
	s.Now = types.EpochState{Number: next, StartHeight: s.Height, Blocks: s.Rules.EpochBlocks, Seed: seed[:]}
	s.Now.SweepEpochs = s.Rules.SweepEpochsIn(next)
	var committee []uint64
	drawn := s.Try("draw the committee", func(s *step.Step) (err error) {
		committee, err = j.pool.Committee(s)
		return err
	})
	if drawn {
		s.Now.Committee = committee
	}
	if err := j.clock.Epoch.Set(s, s.Now); err != nil {
		return err
	}
	return s.Emit(&types.EventEpochStarted{Epoch: s.Now.Number, Seed: s.Now.Seed})
}

// reveal mixes a committee member's secret into the next seed. XOR leaves a proposer nothing to gain
// from the order of proofs.
func (j *proofs) reveal(s *step.Step, p *types.Provider, secret types.Secret) error {
	if !slices.Contains(s.Now.Committee, p.Number) {
		return nil
	}
	share := random.Hash("reveal", []byte(p.Address), secret[:])
	mixed := make([]byte, sha256.Size)
	copy(mixed, s.Now.Reveals)
	subtle.XORBytes(mixed, mixed, share[:])
	s.Now.Reveals = mixed
	return j.clock.Epoch.Set(s, s.Now)
}
