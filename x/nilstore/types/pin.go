package types

import "strconv"

// PinID identifies a pin. Pins count from 1.
type PinID uint64

func (id PinID) String() string { return strconv.FormatUint(uint64(id), 10) }

// Removed reports whether the pin has been removed, and only has deals left to let go of.
func (p *Pin) Removed() bool { return p.State == PinReleasing || p.State == PinCancelling }

// Renews reports whether the pin asks for its deals to be renewed.
func (p *Pin) Renews() bool { return p.RenewalEpochs > 0 && !p.Removed() }

// Ref names exactly this pin.
func (p *Pin) Ref() PinRef { return PinRef{Label: p.Label, Cid: p.Cid, Id: p.Id} }
