package types

import (
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// NewProvider returns the record of a provider that has just registered.
func NewProvider(number uint64, address, moniker, endpoint string, capacity uint64, bond math.Int) Provider {
	zero := math.ZeroInt()
	return Provider{
		Number: number, Address: address, Moniker: moniker, Endpoint: endpoint, Status: ProviderActive,
		Capacity: capacity, Bond: bond,
		Unbonding: zero, Forfeited: zero, Earnings: zero, Rate: zero, Unsettled: zero, AtRisk: zero,
	}
}

// Word is the status as people say it, such as "jailed".
func (s ProviderStatus) Word() string {
	return strings.ToLower(strings.TrimPrefix(s.String(), "PROVIDER_STATUS_"))
}

// Locked is all that the module holds for the provider.
func (p *Provider) Locked() math.Int { return p.Bond.Add(p.Unbonding).Add(p.Forfeited).Add(p.Earnings) }

// CanTake reports whether the provider is open to a new slot of that many shards.
func (p *Provider) CanTake(shards uint64) bool {
	return p.Status == ProviderActive && !p.Paused && !p.Absent && p.Used+shards*mdu.ShardSize <= p.Capacity
}

// Challenged reports whether the provider held anything in the epoch that its rate stands at.
func (p *Provider) Challenged() bool { return p.Rate.IsPositive() || p.Pieces > 0 }

// Suspect reports whether the provider has missed too many proofs, and has not proved since.
func (p *Provider) Suspect() bool { return p.SuspectEpoch != 0 }

// LastMiss is the epoch of the provider's last miss if it has proved nothing since, or else 0.
func (p *Provider) LastMiss() Epoch {
	if n := len(p.RecentMisses); n > 0 && p.RecentMisses[n-1] > p.LastProofEpoch {
		return p.RecentMisses[n-1]
	}
	return 0
}

// BacklogFor is the backlog to which doubtful slots, or else all others, are added.
func (p *Provider) BacklogFor(doubtful bool) *uint64 {
	if doubtful {
		return &p.DoubtfulBacklog
	}
	return &p.Backlog
}

// ValidateTerms checks the fields that a provider sets itself.
func (p *Provider) ValidateTerms() error {
	if err := ValidateEndpoint(p.Endpoint); err != nil {
		return err
	}
	if len(p.Moniker) > MaxMonikerBytes || !utf8.ValidString(p.Moniker) || strings.ContainsFunc(p.Moniker, isControl) {
		return ErrInvalid.Wrapf("the moniker must be UTF-8 of at most %d bytes, without control characters",
			MaxMonikerBytes)
	}
	for _, domain := range []string{p.Domain, p.FormerDomain} {
		if err := ValidateDomain(domain); err != nil {
			return err
		}
	}
	if p.Capacity < mdu.ShardSize || p.Capacity > MaxCapacity {
		return ErrInvalid.Wrapf("the capacity is %d bytes; it must be from 1 MiB to 1 EiB", p.Capacity)
	}
	if p.Capacity < p.Used {
		return ErrInvalid.Wrapf("the capacity of %d bytes is below the %d in use", p.Capacity, p.Used)
	}
	return nil
}

func isControl(r rune) bool { return r < 0x20 || r >= 0x7f && r < 0xa0 }

// Consensus uses its own grammar, as what net/url accepts changes between Go releases.
var endpointGrammar = regexp.MustCompile(`^https?://(?:[A-Za-z0-9][A-Za-z0-9._-]*|\[[0-9A-Fa-f:.]+\])` +
	`(?::(\d{1,5}))?(?:/[A-Za-z0-9._~-]*)*$`)

// ValidateEndpoint checks a URL that is to be published on chain: http or https, a host, and
// optionally a port and a plain path.
func ValidateEndpoint(endpoint string) error {
	if len(endpoint) > MaxEndpointBytes {
		return ErrInvalid.Wrapf("the endpoint has %d bytes; the limit is %d", len(endpoint), MaxEndpointBytes)
	}
	match := endpointGrammar.FindStringSubmatch(endpoint)
	if match == nil {
		return ErrInvalid.Wrapf("the endpoint %q must look like https://host[:port][/path]", endpoint)
	}
	if port, _ := strconv.Atoi(match[1]); match[1] != "" && (port == 0 || port > 65535) {
		return ErrInvalid.Wrapf("the endpoint's port %s must be from 1 to 65535", match[1])
	}
	return nil
}

// Paid reports whether the holding is on its provider's shelves and in its pay.
func (h *Holding) Paid() bool { return h.State == HoldingHeld && h.FromEpoch != 0 }
