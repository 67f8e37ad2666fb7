package keeper

import (
	"crypto/sha256"
	"crypto/subtle"
	"slices"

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
	var committee []uint64
	if s.try("draw the committee", func(s step) (err error) {
		committee, err = s.drawCommittee()
		return err
	}) {
		s.now.Committee = committee
	}
	if err := s.epoch.Set(s.ctx, s.now); err != nil {
		return err
	}
	return s.emit(&types.EventEpochStarted{Epoch: s.now.Number, Seed: s.now.Seed})
}

// drawCommittee draws each seat by bond among the providers that are proving. Only a member can
// change the next seed by withholding its proof, so more addresses give nobody more seeds to choose from.
func (s step) drawCommittee() (members []uint64, _ error) {
	provers, random := classes{committeeClass, committeeClass}, newStream("committee", s.now.Seed)
	for _, frozen := range []bool{true, false} {
		view := s.viewPool(frozen)
		total, err := view.total(provers)
		for seat := 0; err == nil && total > 0 && seat < types.CommitteeSeats; seat++ {
			var found leaf
			found, _, err = view.find(provers, random.wideBelow(total))
			members = append(members, found.number())
		}
		if err != nil || len(members) > 0 {
			slices.Sort(members)
			return slices.Compact(members), err
		}
	}
	return nil, nil
}

// reveal mixes a committee member's secret into the next seed. XOR leaves a proposer nothing to gain
// from the order of proofs.
func (s step) reveal(p *types.Provider, secret types.Secret) error {
	if !slices.Contains(s.now.Committee, p.Number) {
		return nil
	}
	share := hashParts("reveal", []byte(p.Address), secret[:])
	mixed := make([]byte, sha256.Size)
	copy(mixed, s.now.Reveals)
	subtle.XORBytes(mixed, mixed, share[:])
	s.now.Reveals = mixed
	return s.epoch.Set(s.ctx, s.now)
}
