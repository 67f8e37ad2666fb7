package types

import (
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
)

// Lapsed reports whether the demand's deadline has passed. Its bond has then been returned.
func (d *Demand) Lapsed() bool { return d.Deadline == 0 }

// Target is the blob demanded.
func (d *Demand) Target() (possession.Target, error) {
	if len(d.CommitmentsRoot) != len(merkle.Hash{}) || d.Row >= mdu.Rows || d.Slot >= mdu.MaxSlots {
		return possession.Target{}, ErrInvalid.Wrapf(
			"a demand needs a root of 32 bytes, a row below %d and a slot below %d",
			mdu.Rows, mdu.MaxSlots)
	}
	return possession.Target{Root: merkle.Hash(d.CommitmentsRoot), Row: int(d.Row), Slot: mdu.Slot(d.Slot)}, nil
}

// validateDemands checks each demand, and that each slot counts those of its provider that have lapsed.
func (g *GenesisState) validateDemands(deals map[DealID]*Deal) error {
	lapsed := map[duty]uint32{}
	for _, d := range g.Demands {
		if _, err := d.Target(); err != nil {
			return err
		}
		if err := validateStoredAddress("a demand's sender", d.Sender); err != nil {
			return err
		}
		if err := validateStoredAddress("a demand's provider", d.Provider); err != nil {
			return err
		}
		if deal := deals[d.DealId]; deal != nil && int(d.Slot) >= len(deal.Slots) {
			return ErrInvalid.Wrapf("a demand names slot %d of deal %d, which has %d",
				d.Slot, d.DealId, len(deal.Slots))
		}
		if d.Lapsed() {
			lapsed[duty{d.Provider, d.DealId, d.Slot}]++
		}
	}
	for _, d := range g.Deals {
		for i, slot := range d.Slots {
			key := duty{slot.Provider, d.Id, uint32(i)}
			if slot.LapsedDemands != lapsed[key] {
				return ErrInvalid.Wrapf("slot %d of deal %d does not count its lapsed demands", i, d.Id)
			}
			delete(lapsed, key)
		}
	}
	if len(lapsed) != 0 {
		return ErrInvalid.Wrapf("%d providers have lapsed demands for a slot that is not theirs", len(lapsed))
	}
	return nil
}
