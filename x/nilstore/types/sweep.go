package types

import "crypto/sha256"

// Shards is the number that the sweep has.
func (s *Sweep) Shards() uint64 { return s.PaidShards + s.TrialShards }

// IsRollCall reports whether the provider has only to show that it is there.
func (c *Challenge) IsRollCall() bool { return len(c.Samples) == 0 && c.Opening == nil }

func (g *GenesisState) validateSweeps(providers map[string]*Provider) error {
	type key struct {
		provider string
		epoch    Epoch
	}
	seen := map[key]bool{}
	for i := range g.Sweeps {
		s := &g.Sweeps[i]
		p := providers[s.Provider]
		// Its provider must be due to prove until the sweep is opened.
		timely := p != nil && s.Epoch < p.DueEpoch && p.DueEpoch <= s.Epoch+OpeningDelay
		sized := s.Shards() > 0 && s.PaidShards <= MaxCapacity && s.TrialShards <= min(s.AllTrialShards, MaxCapacity)
		if !timely || !sized || len(s.Seed) != sha256.Size || len(s.Root) != sha256.Size {
			return ErrInvalid.Wrapf("the sweep of %s for epoch %d needs a provider that is to open it, some shards, "+
				"and a seed and a root of 32 bytes", s.Provider, s.Epoch)
		}
		if seen[key{s.Provider, s.Epoch}] {
			return ErrInvalid.Wrapf("the sweep of %s for epoch %d is listed twice", s.Provider, s.Epoch)
		}
		seen[key{s.Provider, s.Epoch}] = true
		if err := validateAmount("a sweep's pay", s.Pay); err != nil {
			return err
		}
	}
	return nil
}
