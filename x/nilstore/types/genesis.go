package types

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// GenesisVersion is the format of GenesisState.
const GenesisVersion = 3

// firstGenesisVersion is the oldest format that can be imported.
const firstGenesisVersion = 1

// DefaultGenesis is the state of a new chain.
func DefaultGenesis() *GenesisState {
	history := HistoryState{Pool: math.ZeroInt()}
	return &GenesisState{Version: GenesisVersion, Params: DefaultParams(), NextDealId: 1, History: history}
}

// Locked is the balance that the module's account must have.
func (g *GenesisState) Locked() math.Int {
	sum := g.History.Pool
	for i := range g.Providers {
		sum = sum.Add(g.Providers[i].Locked()).Sub(g.Providers[i].Unsettled)
	}
	for i := range g.Deals {
		sum = sum.Add(g.Deals[i].Locked())
	}
	for i := range g.Demands {
		sum = sum.Add(math.NewIntFromUint64(g.Demands[i].Bond))
	}
	for _, b := range g.RenewalBalances {
		sum = sum.Add(b.Balance)
	}
	for _, name := range g.Names {
		sum = sum.Add(name.Deposit)
	}
	for i := range g.Sweeps {
		sum = sum.Add(g.Sweeps[i].Pay)
	}
	for _, b := range g.ReadingBalances {
		sum = sum.Add(math.NewIntFromUint64(b.Balance))
	}
	for i := range g.ReadingKeys {
		sum = sum.Add(math.NewIntFromUint64(g.ReadingKeys[i].Deposit))
	}
	return sum
}

// Complete returns the state with a value in each field that an earlier format lacks. Its version and its
// meaning stay as they are, and g is not changed.
func (g *GenesisState) Complete() *GenesisState {
	whole := *g
	if g.Version < GenesisVersion {
		// Providers' workers need time to be upgraded before they can answer a demand.
		defaults := UpgradedParams()
		defaults.DemandsFromEpoch = g.Epoch.Number + Epoch(g.Params.MissWindowEpochs)
		whole.Params = g.Params.Complete(defaults)
	}
	whole.Providers = slices.Clone(g.Providers)
	var next uint64
	for _, p := range g.Providers {
		next = max(next, p.Number+1)
	}
	numbered := map[uint64]bool{}
	for i := range whole.Providers {
		p := &whole.Providers[i]
		if p.AtRisk.IsNil() {
			p.AtRisk = math.ZeroInt()
		}
		// A genesis that was written by hand may repeat a number, by which draws now know a provider.
		if numbered[p.Number] {
			p.Number, next = next, next+1
		}
		numbered[p.Number] = true
	}
	return &whole
}

// Validate checks each record, and that the records agree with each other.
func (g *GenesisState) Validate() error {
	if g.Version < firstGenesisVersion || g.Version > GenesisVersion {
		return ErrInvalid.Wrapf("genesis format %d is not supported; this release reads %d to %d",
			g.Version, firstGenesisVersion, GenesisVersion)
	}
	g = g.Complete()
	if err := g.Params.Validate(); err != nil {
		return err
	}
	if g.NextDealId == 0 || g.NextDealId >= FirstHistoryDeal {
		return ErrInvalid.Wrapf("next_deal_id must be from 1 to %d", FirstHistoryDeal-1)
	}
	e := g.Epoch
	incomplete := e.Number != 0 && (e.Blocks == 0 || len(e.Seed) != sha256.Size)
	if incomplete || len(e.Reveals) != 0 && len(e.Reveals) != sha256.Size {
		return ErrInvalid.Wrap("the epoch needs a length and a 32-byte seed, and its reveals must be empty or 32 bytes")
	}
	if g.NextProvider > MaxProviders {
		return ErrInvalid.Wrapf("next_provider must be at most %d", MaxProviders)
	}
	providers, err := g.indexProviders()
	if err != nil {
		return err
	}
	deals, err := g.indexDeals()
	if err != nil {
		return err
	}
	if err := g.validateMDUs(deals); err != nil {
		return err
	}
	if err := g.validateHoldings(providers, deals); err != nil {
		return err
	}
	return errors.Join(g.validateBacklogs(), g.validateRates(providers, deals), g.validateInclusions(deals),
		g.validateHistory(deals), g.validatePlacement(), g.validateDemands(deals), g.validateRenewals(),
		g.validateNames(), g.validateFolders(deals),
		g.validateNameVersions(deals),
		g.validatePins(deals), g.validateTopUps(deals), g.validateCursors(),
		g.validateSweeps(providers), g.validateReading())
}

// validateCursors allows any position, since a queue that finds nothing there starts again from its head.
func (g *GenesisState) validateCursors() error {
	named := map[string]bool{}
	for _, cursor := range g.QueueCursors {
		if named[cursor.Name] || len(cursor.Position) == 0 {
			return ErrInvalid.Wrapf("the cursor of the queue %q is listed twice or has no position", cursor.Name)
		}
		named[cursor.Name] = true
	}
	return nil
}

func (g *GenesisState) indexProviders() (map[string]*Provider, error) {
	providers := make(map[string]*Provider, len(g.Providers))
	for i := range g.Providers {
		p := &g.Providers[i]
		if err := p.validate(); err != nil {
			return nil, fmt.Errorf("provider %s: %w", p.Address, err)
		}
		if providers[p.Address] != nil {
			return nil, ErrInvalid.Wrapf("provider %s repeats an address", p.Address)
		}
		providers[p.Address] = p
	}
	return providers, nil
}

func (p *Provider) validate() error {
	if err := validateStoredAddress("address", p.Address); err != nil {
		return err
	}
	if _, known := ProviderStatus_name[int32(p.Status)]; !known || p.Status == ProviderUnspecified {
		return ErrInvalid.Wrap("it has no status")
	}
	balances := []math.Int{p.Bond, p.Unbonding, p.Forfeited, p.Earnings, p.Rate, p.Unsettled, p.AtRisk}
	if err := validateAmount("each of its balances", balances...); err != nil {
		return err
	}
	return p.ValidateTerms()
}

func (g *GenesisState) indexDeals() (map[DealID]*Deal, error) {
	deals := make(map[DealID]*Deal, len(g.Deals))
	for i := range g.Deals {
		d := &g.Deals[i]
		low, end := DealID(1), g.NextDealId
		if d.History {
			low, end = FirstHistoryDeal, FirstHistoryDeal+DealID(len(g.Segments))
		}
		if d.Id < low || d.Id >= end || deals[d.Id] != nil {
			return nil, ErrInvalid.Wrapf("deal id %d is repeated, or is neither below next_deal_id nor a segment's",
				d.Id)
		}
		if err := d.validate(); err != nil {
			return nil, fmt.Errorf("deal %d: %w", d.Id, err)
		}
		deals[d.Id] = d
	}
	return deals, nil
}

func (d *Deal) validateFile() error {
	if err := validateStoredAddress("owner", d.Owner); err != nil {
		return err
	}
	cid, err := piece.ParseCID(d.Cid)
	if err != nil {
		return ErrInvalid.Wrap(err.Error())
	}
	sized := cid.Size == d.FileSize && mdu.Count(cid.Size) == d.Mdus && d.CommittedMdus <= d.Mdus
	if !sized || len(d.Slots) < mdu.Slots || len(d.Slots) > mdu.MaxSlots {
		return ErrInvalid.Wrap("its size, MDUs or slots do not match its CID")
	}
	if d.SlotRate.IsZero() || d.TermEpochs == 0 {
		return ErrInvalid.Wrap("its slot_rate or its term is zero")
	}
	_, err = d.Assembly()
	return err
}

func (d *Deal) validate() error {
	if _, known := DealStatus_name[int32(d.Status)]; !known || d.Status == DealUnspecified {
		return ErrInvalid.Wrap("it has no status")
	}
	amounts := []math.Int{d.SlotRate, d.Escrow, d.Deposit}
	for _, slot := range d.Slots {
		amounts = append(amounts, slot.Bounty)
	}
	if err := validateAmount("each of slot_rate, escrow, deposit and the bounties", amounts...); err != nil {
		return err
	}
	if d.History {
		return nil
	}
	return d.validateFile()
}

func (g *GenesisState) validateInclusions(deals map[DealID]*Deal) error {
	for _, inclusion := range g.Inclusions {
		if _, err := piece.ParseCID(inclusion.Cid); err != nil || deals[inclusion.DealId] == nil {
			return ErrInvalid.Wrapf("the inclusion of %.100q in deal %d has no valid CID or no deal",
				inclusion.Cid, inclusion.DealId)
		}
	}
	return nil
}

func (g *GenesisState) validateMDUs(deals map[DealID]*Deal) error {
	next := map[DealID]uint64{}
	for _, m := range g.Mdus {
		if _, err := m.Roots(); err != nil {
			return fmt.Errorf("deal %d, MDU %d: %w", m.DealId, m.Index, err)
		}
		if deals[m.DealId] == nil || m.Index != next[m.DealId] {
			return ErrInvalid.Wrapf("MDU %d of deal %d has no deal or is out of order", m.Index, m.DealId)
		}
		next[m.DealId]++
	}
	for _, d := range g.Deals {
		if next[d.Id] != d.CommittedMdus {
			return ErrInvalid.Wrapf("deal %d has %d MDUs, not %d", d.Id, next[d.Id], d.CommittedMdus)
		}
	}
	return nil
}
