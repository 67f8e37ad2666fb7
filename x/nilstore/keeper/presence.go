package keeper

import (
	"errors"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// A provider that holds nothing has no proofs to miss, so every assignment is also a roll call. Any
// proof or attestation answers it. The chain cannot tell who is at fault when an upload fails, but it
// can tell that: an owner's word alone therefore takes nobody out of the pool, and saves no fee.

// showLife answers the provider's roll call. The caller saves the record.
func (s step) showLife(p *types.Provider) error {
	if p.CalledEpoch = 0; !p.Absent {
		return nil
	}
	p.Absent = false
	return s.emit(&types.EventProviderAbsent{Provider: p.Address})
}

// noteNoShow takes a provider out of the pool if it has left a slot unfilled and is silent too. The
// caller saves the record.
func (s step) noteNoShow(p *types.Provider) error {
	if p.Absent || !p.Silent(s.now.Number) {
		return nil
	}
	p.Absent = true
	return s.emit(&types.EventProviderAbsent{Provider: p.Address, Absent: true})
}

// awaited lists the providers that may be the reason why a pending deal is not active. There are none
// if its owner has committed nothing, or has cheated.
func (s step) awaited(d *types.Deal, end types.DealStatus) (addresses []string, _ error) {
	if d.Status != types.DealPending || d.CommittedMdus == 0 || end == types.DealVoid {
		return nil, nil
	}
	for _, slot := range d.Slots {
		if slot.Attested || slot.Provider == "" {
			continue
		}
		p, err := s.provider(slot.Provider)
		if err != nil {
			return nil, err
		}
		if p.CalledEpoch != 0 {
			addresses = append(addresses, p.Address)
		}
	}
	return addresses, nil
}

// settleFee pays out the fee of a deal that ended while it awaited providers. The owner gets back the
// part of those that have stayed silent, or all of it if the deal could not have started without them.
// Until last, it waits for any that still has time to answer.
func (s step) settleFee(d *types.Deal, last bool) error {
	if len(d.Awaited) == 0 {
		return nil
	}
	silent := 0
	for _, address := range d.Awaited {
		if err := s.updateProvider(address, func(p *types.Provider) error {
			if p.Silent(s.now.Number) {
				silent++
			}
			return s.noteNoShow(p)
		}); err != nil {
			return err
		}
	}
	waived := d.Escrow
	if len(d.Slots)-silent >= d.SlotsToActivate() {
		if !last && silent < len(d.Awaited) {
			return nil
		}
		waived = waived.Mul(math.NewInt(int64(silent))).QuoRaw(int64(len(d.Slots)))
	}
	fee := d.Escrow.Sub(waived)
	d.Escrow, d.Awaited = waived, nil
	return errors.Join(s.payAsFee(fee), s.refund(d, waived))
}
