package types

import (
	"cmp"
	"crypto/sha256"
	"slices"

	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/math"
)

// GenesisVersion is the format of GenesisState.
const GenesisVersion = 1

const maxTotalPower = 1 << 60

// DefaultGenesis is the state of a new chain.
func DefaultGenesis() *GenesisState {
	return &GenesisState{Version: GenesisVersion, Params: DefaultParams()}
}

// Locked is what the module's account must hold for the records, in unil.
func (g *GenesisState) Locked() math.Int {
	total := math.ZeroInt()
	for _, w := range g.Workers {
		total = total.Add(w.Earnings)
	}
	for _, c := range g.Candidates {
		total = total.Add(math.NewIntFromUint64(c.Fee)).Add(math.NewIntFromUint64(c.Deposit))
	}
	for _, c := range g.Challenges {
		total = total.Add(math.NewIntFromUint64(c.Bond))
	}
	return total
}

// Validate checks each record, and that the records agree with each other.
func (g *GenesisState) Validate() error {
	if g.Version != GenesisVersion {
		return ErrInvalid.Wrapf("the %s genesis has format %d; this release reads %d",
			ModuleName, g.Version, GenesisVersion)
	}
	workers := make(map[string]*Worker)
	for i, w := range g.Workers {
		if workers[w.Validator] != nil || w.Earnings.IsNil() || w.Earnings.IsNegative() ||
			w.Earnings.BigInt().BitLen() > 128 {
			return ErrInvalid.Wrapf("the worker of %q is listed twice or has impossible earnings", w.Validator)
		}
		if err := cmp.Or(storedAddress(w.Validator), ValidateContact(w.Endpoint, w.Key)); err != nil {
			return errorsmod.Wrapf(err, "the worker of %q", w.Validator)
		}
		workers[w.Validator] = &g.Workers[i]
	}
	if err := cmp.Or(g.Params.Validate(), g.validateSets()); err != nil {
		return err
	}
	return cmp.Or(g.validateCandidates(workers), g.validateChallenges(workers))
}

func storedAddress(address string) error {
	canonical, err := CanonicalAddress("the address", address)
	if err == nil && canonical != address {
		return ErrInvalid.Wrapf("%q must be in lower case", address)
	}
	return err
}

func (g *GenesisState) validateSets() error {
	var last uint64
	for _, set := range g.Sets {
		if set.Id <= last || set.Retired && set.Id == g.Counters.LastSet {
			return ErrInvalid.Wrapf("set %d is out of order, or is current and retired", set.Id)
		}
		last = set.Id
		if _, err := set.Allotment(); err != nil || set.TotalPower() > maxTotalPower {
			return ErrInvalid.Wrapf("set %d has impossible stakes", set.Id)
		}
		for n, m := range set.Members {
			if storedAddress(m.Validator) != nil || set.Index(m.Validator) != n {
				return ErrInvalid.Wrapf("set %d has a bad or repeated member %q", set.Id, m.Validator)
			}
		}
	}
	if last != g.Counters.LastSet {
		return ErrInvalid.Wrap("the sets must end with last_set")
	}
	return nil
}

func (g *GenesisState) validateCandidates(workers map[string]*Worker) error {
	var last, open, pending uint64
	for _, c := range g.Candidates {
		if c.Id <= last || c.Id > g.Counters.LastCandidate {
			return ErrInvalid.Wrapf("candidate %d is out of order", c.Id)
		}
		set, found := slices.BinarySearchFunc(g.Sets, c.Terms.Set, func(s Set, id uint64) int {
			return cmp.Compare(s.Id, id)
		})
		if !found {
			return ErrInvalid.Wrapf("the set of candidate %d is missing", c.Id)
		}
		if err := cmp.Or(c.Terms.Validate(), c.validate(&g.Sets[set], workers)); err != nil {
			return errorsmod.Wrapf(err, "candidate %d", c.Id)
		}
		last = c.Id
		if c.Open {
			open++
		}
		if c.Status == StatusPending {
			pending += c.Terms.PayloadSize
		}
	}
	if open != g.Counters.OpenCandidates || pending != g.Counters.PendingBytes {
		return ErrInvalid.Wrap("open_candidates or pending_bytes disagrees with the candidates")
	}
	return nil
}

func (c *Candidate) validate(set *Set, workers map[string]*Worker) error {
	if c.Status < StatusPending || c.Status > StatusDropped || c.Open && !c.Live() ||
		!c.Open && c.Status == StatusPending ||
		c.SlashDue && c.Status != StatusUnavailable && c.Status != StatusInvalid ||
		len(c.Digest) != sha256.Size || c.Fee > 1<<63 || c.Deposit > maxAmount {
		return ErrInvalid.Wrap("its status, digest or amounts are impossible")
	}
	stranger := func(i int) bool { return i >= len(set.Members) || workers[set.Members[i].Validator] == nil }
	if slices.ContainsFunc(c.Backers, func(i uint32) bool { return stranger(int(i)) }) {
		return ErrInvalid.Wrap("a backer is not a member with a worker")
	}
	var powers [2]uint64
	for n, field := range []Bitfield{c.Attested, c.Claimed} {
		for i := range field.All() {
			if stranger(i) {
				return ErrInvalid.Wrap("a bit is not that of a member with a worker")
			}
			powers[n] += set.Members[i].Power
		}
	}
	if powers != [2]uint64{c.AttestedPower, c.ClaimedPower} {
		return ErrInvalid.Wrap("its powers disagree with its bitfields")
	}
	return nil
}

func (g *GenesisState) validateChallenges(workers map[string]*Worker) error {
	var last uint64
	open, listed := make(map[uint64]uint32), 0
	for _, c := range g.Challenges {
		w := workers[c.Validator]
		if c.Id <= last || c.Id > g.Counters.LastChallenge || w == nil || !slices.Contains(w.Challenges, c.Id) ||
			storedAddress(c.Challenger) != nil {
			return ErrInvalid.Wrapf("challenge %d is out of order, or its parties are wrong", c.Id)
		}
		last = c.Id
		open[c.Candidate]++
	}
	for _, w := range g.Workers {
		listed += len(w.Challenges)
	}
	for _, c := range g.Candidates {
		if open[c.Id] != c.OpenChallenges {
			return ErrInvalid.Wrapf("candidate %d miscounts its challenges", c.Id)
		}
		delete(open, c.Id)
	}
	if len(open) > 0 || listed != len(g.Challenges) {
		return ErrInvalid.Wrap("a challenge's candidate, or a worker's challenge, is missing")
	}
	return nil
}
