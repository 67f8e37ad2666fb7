package types

import "cosmossdk.io/math"

// minRenewalLead leaves a deal that is renewed for only a few epochs time to be reached in the queue.
const minRenewalLead = 2

// maxRenewalEpochs is the most that max_term_epochs can allow.
const maxRenewalEpochs = 1 << 32

// Renews reports whether the chain is to renew the deal.
func (d *Deal) Renews() bool { return d.Renewal != nil && d.Status.Live() }

// RenewalEpoch is the epoch from which an active, renewing deal is due: a quarter of a renewal before its end,
// or later while a shorter renewal is being used up.
func (d *Deal) RenewalEpoch() Epoch {
	before := func(lead uint64) Epoch { return d.EndEpoch - min(Epoch(max(lead, minRenewalLead)), d.EndEpoch) }
	return max(before((d.Renewal.Epochs+3)/4), min(d.Renewal.NextEpoch, before(0)))
}

// RenewalRate is what the deal takes from its owner's renewal balance for each epoch.
func (d *Deal) RenewalRate() math.Int {
	if !d.Renews() {
		return math.ZeroInt()
	}
	return d.Cost(1)
}

func (g *GenesisState) validateRenewals() error {
	for i := range g.Deals {
		d := &g.Deals[i]
		r := d.Renewal
		if r == nil {
			continue
		}
		if r.Epochs == 0 || r.Epochs > maxRenewalEpochs || d.History || validateAmount("", r.MaxPrice) != nil {
			return ErrInvalid.Wrapf("deal %d has a malformed renewal", d.Id)
		}
	}
	seen := map[string]bool{}
	for _, b := range g.RenewalBalances {
		owner, err := CanonicalAddress("owner", b.Owner)
		if err != nil || owner != b.Owner || seen[owner] || validateAmount("", b.Balance) != nil || b.Balance.IsZero() {
			return ErrInvalid.Wrapf("the renewal balance of %.100q is repeated, empty or malformed", b.Owner)
		}
		seen[b.Owner] = true
	}
	return nil
}
