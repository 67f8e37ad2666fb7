// Package dealview has the JSON in which the commands and the gateway describe deals.
package dealview

import (
	"cmp"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Deal is a deal with the time at which it expires. The client's Deal has the same fields, and can be passed as it is.
type Deal = struct {
	types.Deal
	Expires time.Time
}

// Summary is a deal in a list.
type Summary struct {
	DealID types.DealID `json:"deal_id"`
	CID    string       `json:"cid"`
	Size   uint64       `json:"size"`
	MDUs   uint64       `json:"mdus"`
	Status string       `json:"status"`
	// Width is its number of slots.
	Width    int `json:"width"`
	Attested int `json:"attested"`
	// Suspect counts the attested slots whose providers have missed too many proofs, or a demand.
	Suspect  int         `json:"suspect"`
	EndEpoch types.Epoch `json:"end_epoch,omitzero"`
	Expires  time.Time   `json:"expires,omitzero"`
	// Renews is set if the chain is to extend it from its owner's renewal balance.
	Renews bool `json:"renews"`
}

// Summarise describes a deal.
func Summarise(deal Deal) Summary {
	s := Summary{
		DealID: deal.Id, CID: deal.Cid, Size: deal.FileSize, MDUs: deal.Mdus, Status: deal.Word(),
		Width: len(deal.Slots), Attested: deal.Attested(), Suspect: deal.Suspect(),
		Expires: deal.Expires.UTC().Truncate(time.Second), Renews: deal.Renews(),
	}
	if !deal.History {
		s.EndEpoch = deal.EndEpoch
	}
	return s
}

// Put is the result of storing a file.
type Put struct {
	Summary
	// Created is false for a deal that was paid for earlier.
	Created bool `json:"created"`
	// ExtendedEpochs is what was added to its term.
	ExtendedEpochs uint64 `json:"extended_epochs"`
}

// NewPut describes a stored file.
func NewPut(deal Deal, created bool, extendedEpochs uint64) Put {
	return Put{Summarise(deal), created, extendedEpochs}
}

// Packed is the result of storing a file through an aggregator. It describes the shared deal, but
// with the file's CID and size.
type Packed struct {
	Summary
	DealCID string `json:"deal_cid"`
}

// NewPacked describes a file in a deal.
func NewPacked(file piece.CID, deal Deal) Packed {
	p := Packed{Summarise(deal), deal.Cid}
	p.CID, p.Size = file.String(), file.Size
	return p
}

// Detail is a deal with its slots.
type Detail struct {
	Summary
	Owner         string `json:"owner"`
	CommittedMDUs uint64 `json:"committed_mdus"`
	// StalledEpoch is when it stalled, if it is stalled.
	StalledEpoch types.Epoch `json:"stalled_epoch,omitzero"`
	Slots        []Slot      `json:"slots"`
}

// Slot is one of a deal's slots. Moniker and Endpoint are its provider's own text.
type Slot struct {
	Slot int `json:"slot"`
	// State is empty, filling, held, moving or suspect.
	State    string `json:"state"`
	Provider string `json:"provider"`
	Moniker  string `json:"moniker"`
	Endpoint string `json:"endpoint"`
	Domain   string `json:"domain,omitempty"`
	Attested bool   `json:"attested"`
	// Successor is the provider that is taking the slot over, whether it is filling it or on trial.
	Successor string `json:"successor,omitempty"`
	// A provider's proof samples all that it holds, so these are the provider's.
	LastProofEpoch  types.Epoch `json:"last_proof_epoch"`
	LastProofHeight int64       `json:"last_proof_height"`
	RecentMisses    int         `json:"recent_misses"`
	// Failing is set if the provider has missed a proof since its last.
	Failing bool `json:"failing"`
}

// NewDetail describes a deal, given the provider of each slot.
func NewDetail(deal Deal, providers []types.Provider) Detail {
	d := Detail{
		Summary: Summarise(deal), Owner: deal.Owner, CommittedMDUs: deal.CommittedMdus, StalledEpoch: deal.StalledEpoch,
	}
	for i, slot := range deal.Slots {
		p := &providers[i]
		d.Slots = append(d.Slots, Slot{
			Slot: i, State: state(slot), Provider: slot.Provider,
			Moniker: p.Moniker, Endpoint: p.Endpoint, Domain: p.Domain,
			Attested: slot.Attested, Successor: cmp.Or(slot.Successor, slot.Standby),
			LastProofEpoch: p.LastProofEpoch, LastProofHeight: p.LastProofHeight,
			RecentMisses: len(p.RecentMisses), Failing: Failing(p),
		})
	}
	return d
}

// Failing reports whether a provider that has slots has missed a proof since its last.
func Failing(p *types.Provider) bool {
	return p.Slots > 0 && p.LastMiss() != 0
}

func state(slot types.Slot) string {
	switch {
	case slot.Provider == "":
		return "empty"
	case !slot.Attested:
		return "filling"
	case slot.Suspect:
		return "suspect"
	case slot.Successor != "" || slot.Standby != "":
		return "moving"
	default:
		return "held"
	}
}
