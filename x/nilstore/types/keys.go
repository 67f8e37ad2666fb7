// Package types holds x/nilstore's messages, records and parameters, and the rules about them
// that need no state.
package types

import "strconv"

const (
	// ModuleName names the module and its account.
	ModuleName = "nilstore"
	// StoreKey names the module's store.
	StoreKey = ModuleName
	// Denom is the denomination of every price, bond and payment.
	Denom = "unil"
)

// DealID identifies a deal. Files' deals count from 1.
type DealID uint64

// FirstHistoryDeal is the deal of history segment 0, and each later segment's is the next. Files'
// deals thus have consecutive ids, and every id is exact as a JavaScript number.
const FirstHistoryDeal DealID = 1e15

// Segment returns the index of the history segment that the deal stores, if it stores one.
func (id DealID) Segment() (index uint64, ok bool) {
	return uint64(id - FirstHistoryDeal), id.IsHistory()
}

// IsHistory reports whether the deal stores a history segment.
func (id DealID) IsHistory() bool { return id >= FirstHistoryDeal }

func (id DealID) String() string { return strconv.FormatUint(uint64(id), 10) }

// Epoch numbers an epoch. The first is 1.
type Epoch uint64

// Never is the end epoch of a history segment's deal.
const Never = ^Epoch(0)

func (e Epoch) String() string { return strconv.FormatUint(uint64(e), 10) }
