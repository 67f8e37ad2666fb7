// Package fault has the failures that uploads and reads both report. Package client exports them.
package fault

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var (
	// ErrNotFound reports a CID that no readable deal holds.
	ErrNotFound = errors.New("no readable deal")
	// ErrUnavailable reports that too many providers failed.
	ErrUnavailable = errors.New("not enough providers")
)

// Fault is a provider that failed. Package client converts it to a type of its own, so the fields must stay alike.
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
func (f Fault) String() string {
	if f.Provider == "" {
		return fmt.Sprintf("slot %d: %v", f.Slot, f.Err)
	}
	return fmt.Sprintf("slot %d, provider %s at %s: %v", f.Slot, f.Provider, human.CleanText(f.Endpoint), f.Err)
}

// maxReported bounds the failures that one error describes.
const maxReported = 3

// Errors is why each deal or copy of a file could not be read, on one line.
type Errors []error

func (f Errors) Error() string {
	var parts []string
	for _, err := range f[:min(len(f), maxReported)] {
		parts = append(parts, err.Error())
	}
	if len(f) > maxReported {
		parts = append(parts, fmt.Sprintf("%d more failures", len(f)-maxReported))
	}
	return strings.Join(slices.Compact(parts), "; and ")
}

func (f Errors) Unwrap() []error { return f }
