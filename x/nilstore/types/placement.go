package types

import (
	"math/bits"
	"regexp"
	"slices"
	"strings"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// NoDomain is what a provider gives as its domain to remove it.
	NoDomain = "-"
	// RoomClasses is the number of values that a listing's room class can have.
	RoomClasses = 41
	// MaxPoolWeight bounds the weight of one room class, so that all of them fit in 64 bits.
	MaxPoolWeight = 1 << 57

	// noticeEpochs is how long a change of domain takes to count: until it was made before the seed
	// could be known.
	noticeEpochs = 2
	// silentEpochs is how long a provider has to show life once it is assigned a slot: the rest of
	// that epoch, and a whole one.
	silentEpochs = 2
)

var domainGrammar = regexp.MustCompile(`^(?:[a-z0-9][a-z0-9._-]*)?$`)

// ParseDomain reads a domain as people type it. NoDomain gives "".
func ParseDomain(text string) (string, error) {
	domain := strings.ToLower(strings.TrimSpace(text))
	if domain == NoDomain {
		return "", nil
	}
	return domain, ValidateDomain(domain)
}

// ValidateDomain checks a domain as state has it. It may be empty.
func ValidateDomain(domain string) error {
	if len(domain) > MaxDomainBytes || !domainGrammar.MatchString(domain) {
		return ErrInvalid.Wrapf("the domain %.80q must be at most %d letters, digits, dots, hyphens and underscores, "+
			"and start with a letter or digit",
			domain, MaxDomainBytes)
	}
	return nil
}

// DomainAt is the domain that the draws of an epoch go by.
func (p *Provider) DomainAt(epoch Epoch) string {
	if epoch < p.DomainEpoch {
		return p.FormerDomain
	}
	return p.Domain
}

// MoveDomain gives notice of a new domain.
func (p *Provider) MoveDomain(domain string, now Epoch) {
	if domain != p.Domain {
		p.Domain, p.FormerDomain, p.DomainEpoch = domain, p.DomainAt(now), now+noticeEpochs
	}
}

// Silent reports whether the provider was assigned a slot, and has let its time to show life pass.
func (p *Provider) Silent(now Epoch) bool {
	return p.CalledEpoch != 0 && now >= p.CalledEpoch+silentEpochs
}

// RoomClass is the class of a provider with room for that many shards, at least 1.
func RoomClass(shards uint64) uint32 { return uint32(bits.Len64(shards) - 1) }

// DueListing is the listing that the rest of the provider's record calls for.
func (p *Provider) DueListing() (listing Listing) {
	weight := math.MinInt(p.Bond, math.NewInt(MaxWeight)).Uint64()
	if p.CanTake(1) {
		listing.Weight, listing.RoomClass = weight, RoomClass((p.Capacity-p.Used)/mdu.ShardSize)
	}
	if p.Challenged() && !p.Suspect() {
		listing.CommitteeWeight = weight
	}
	return listing
}

// Parse checks the addresses, and returns them in lower case and in order, each once. A nil list is
// empty.
func (l *ProviderList) Parse() ([]string, error) {
	given := l.GetProviders()
	if len(given) > MaxAvoided {
		return nil, ErrInvalid.Wrapf("a deal can avoid at most %d providers, not %d", MaxAvoided, len(given))
	}
	var addresses []string
	for _, text := range given {
		address, err := CanonicalAddress("the provider to avoid", strings.TrimSpace(text))
		if err != nil {
			return nil, err
		}
		addresses = append(addresses, address)
	}
	slices.Sort(addresses)
	return slices.Compact(addresses), nil
}

// validatePlacement checks the records that draws read.
func (g *GenesisState) validatePlacement() error {
	for _, p := range g.Providers {
		l := p.Listing
		if p.Number >= MaxProviders || l.RoomClass >= RoomClasses || max(l.Weight, l.CommitteeWeight) > MaxWeight {
			return ErrInvalid.Wrapf("provider %s: its number or its listing is out of range", p.Address)
		}
	}
	for _, past := range g.PastPoolNodes {
		if n := past.Node; bits.OnesCount64(n.Children) != len(n.Weights) || slices.ContainsFunc(n.Weights,
			func(w uint64) bool { return w > MaxPoolWeight }) {
			return ErrInvalid.Wrapf("past pool node %d needs a weight of at most 2^57 for each child", past.Id)
		}
	}
	for _, count := range g.DealCounts {
		if err := validateStoredAddress("an owner with a count of deals", count.Owner); err != nil {
			return err
		}
	}
	return nil
}
