package client

import (
	"fmt"

	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Fault is a provider that failed. The work may have succeeded without it.
type Fault struct {
	Deal types.DealID
	Slot int
	// Provider is its address. It and Endpoint are empty if the slot has none.
	Provider string
	// Endpoint is the provider's own text, and not safe to print.
	Endpoint string
	Err      error
}

// String describes the fault on one line that is safe to print.
func (f Fault) String() string { return fault.Fault(f).String() }

func exportFaults(faults []fault.Fault) (exported []Fault) {
	for _, f := range faults {
		exported = append(exported, Fault(f))
	}
	return exported
}

// MismatchError reports a blob that contradicts its blob root. The deal's owner is to blame, and ProveMismatch lets
// anyone void the deal.
type MismatchError struct {
	Deal types.DealID
	MDU  uint64
	Blob int
}

func mismatchError(deal types.DealID, index uint64, blob int) error {
	return &MismatchError{Deal: deal, MDU: index, Blob: blob}
}

func (e *MismatchError) Error() string {
	return fmt.Sprintf("%v: blob %d of MDU %d of deal %d does not have its blob root",
		transfer.ErrInconsistent, e.Blob, e.MDU, e.Deal)
}

// Unwrap returns the kind of failure.
func (e *MismatchError) Unwrap() error { return transfer.ErrInconsistent }
