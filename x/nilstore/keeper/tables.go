package keeper

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/lifecycle"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Load returns a provider by an address in either case.
func (t *providerTable) Load(ctx context.Context, address string) (types.Provider, error) {
	address, err := types.CanonicalAddress("provider", address)
	if err != nil {
		return types.Provider{}, err
	}
	p, err := t.Get(ctx, address)
	if records.Missing(err) {
		err = types.ErrProviderNotFound.Wrap(address)
	}
	return p, err
}

// Save also starts or stops the time after which a provider that has left and withdrawn everything is forgotten.
func (t *providerTable) Save(s *step.Step, p *types.Provider) error {
	if p.Status != types.ProviderLeft || !p.Locked().IsZero() {
		p.ForgetEpoch = 0
	} else {
		p.ForgetEpoch = cmp.Or(p.ForgetEpoch, max(s.Now.Number+types.IdleEpochs, p.JailedUntilEpoch))
	}
	return t.Set(s, p.Address, *p)
}

// Update loads, changes and saves a provider. Calls must not nest, as the outer save would undo the inner one.
func (t *providerTable) Update(s *step.Step, address string, change func(*types.Provider) error) error {
	p, err := t.Load(s, address)
	if err != nil {
		return err
	}
	if err := change(&p); err != nil {
		return err
	}
	return t.Save(s, &p)
}

// Edit is Update for a change that cannot fail.
func (t *providerTable) Edit(s *step.Step, address string, change func(*types.Provider)) error {
	return t.Update(s, address, func(p *types.Provider) error {
		change(p)
		return nil
	})
}

// Load returns a deal, or ErrDealNotFound.
func (t *dealTable) Load(ctx context.Context, id types.DealID) (types.Deal, error) {
	d, err := t.Get(ctx, id)
	if records.Missing(err) {
		err = types.ErrDealNotFound.Wrapf("deal %d", id)
	}
	return d, err
}

// LoadLive returns a file's deal that has not ended.
func (t *dealTable) LoadLive(s *step.Step, id types.DealID) (types.Deal, error) {
	d, err := t.Load(s, id)
	if err != nil {
		return d, err
	}
	return d, lifecycle.RequireLiveFile(&d, s.Now.Number)
}

// LoadOwn returns such a deal that must be the sender's.
func (t *dealTable) LoadOwn(s *step.Step, owner string, id types.DealID) (types.Deal, error) {
	d, err := t.LoadLive(s, id)
	if err == nil && !strings.EqualFold(owner, d.Owner) {
		return d, types.ErrUnauthorized.Wrapf("deal %d belongs to %s", id, d.Owner)
	}
	return d, err
}

// Save writes a deal.
func (t *dealTable) Save(ctx context.Context, d *types.Deal) error { return t.Set(ctx, d.Id, *d) }

// Update loads, changes and saves a deal.
func (t *dealTable) Update(s *step.Step, id types.DealID, change func(*types.Deal) error) error {
	d, err := t.Load(s, id)
	if err != nil {
		return err
	}
	if err := change(&d); err != nil {
		return err
	}
	return t.Save(s, &d)
}

// Owns reports whether a deal exists and is the owner's.
func (t *dealTable) Owns(ctx context.Context, owner string, id types.DealID) (bool, error) {
	return t.byOwner.Has(ctx, collections.Join(owner, id))
}

// LatestWithRoot lists up to limit of an owner's deals that have a CID's piece root.
func (t *dealTable) LatestWithRoot(ctx context.Context, owner, cid string, limit int) ([]types.DealID, error) {
	same := collections.NewPrefixedPairRange[string, types.DealID](owner + cidRootKey(cid)).Descending()
	entries, err := records.Take(ctx, t.byOwnerAndRoot.Entries(), same, limit)
	ids := make([]types.DealID, len(entries))
	for i, entry := range entries {
		ids[i] = entry.Key.K2()
	}
	return ids, err
}

func (t *dealTable) anyOf(ctx context.Context, owner string) (bool, error) {
	_, found, err := t.byOwner.LookUp(ctx, owner)
	return found, err
}

// updateAll changes every deal that matches. Its work has no bound.
func (t *dealTable) updateAll(s *step.Step, match func(*types.Deal) bool, change func(*types.Deal) error) error {
	var ids []types.DealID
	err := t.Walk(s, nil, func(id types.DealID, d types.Deal) (bool, error) {
		if match(&d) {
			ids = append(ids, id)
		}
		return false, nil
	})
	if err != nil {
		return err
	}
	return records.Each(ids, func(id types.DealID) error { return t.Update(s, id, change) })
}

func keyOf(h *types.Holding) holdingKey { return collections.Join3(h.Provider, h.DealId, h.Slot) }

// Load returns a provider's holding of a slot.
func (t *holdingTable) Load(ctx context.Context, provider string, id types.DealID, slot uint32) (types.Holding, error) {
	return t.Get(ctx, collections.Join3(provider, id, slot))
}

func (t *holdingTable) save(ctx context.Context, h *types.Holding) error {
	return t.Set(ctx, keyOf(h), *h)
}

// trialKey orders a provider's holdings on trial by epoch, and then as if laid end to end.
func trialKey(provider string, epoch types.Epoch, shards uint64) string {
	return fmt.Sprintf("%s/%016x/%016x", provider, uint64(epoch), shards)
}

// findOnTrial returns the first holding, or the last, with a key from low up to high. It is zero if there is none.
func (t *holdingTable) findOnTrial(ctx context.Context, low, high string, last bool) (types.Holding, error) {
	within := new(collections.Range[collections.Pair[string, holdingKey]]).
		StartInclusive(collections.PairPrefix[string, holdingKey](low)).
		EndExclusive(collections.PairPrefix[string, holdingKey](high))
	if last {
		within = within.Descending()
	}
	entry, found, err := records.First(ctx, t.onTrial.Entries(), within)
	if err != nil || !found {
		return types.Holding{}, err
	}
	return t.Get(ctx, entry.Key.K2())
}

// coveringOnTrial returns the holding with that shard of the provider's trial for an epoch or, if that one has gone,
// the next.
func (t *holdingTable) coveringOnTrial(ctx context.Context, provider string, epoch types.Epoch, shard uint64,
) (types.Holding, error) {
	return t.findOnTrial(ctx, trialKey(provider, epoch, shard+1), trialKey(provider, epoch+1, 0), false)
}

// shardsOnTrial is the size of the provider's trial for an epoch.
func (t *holdingTable) shardsOnTrial(ctx context.Context, provider string, epoch types.Epoch) (uint64, error) {
	last, err := t.findOnTrial(ctx, trialKey(provider, epoch, 0), trialKey(provider, epoch+1, 0), true)
	return last.TrialShards, err
}

// nextTrial is the first epoch after the one given for which the provider has a trial, or 0.
func (t *holdingTable) nextTrial(ctx context.Context, provider string, after types.Epoch) (types.Epoch, error) {
	next, err := t.findOnTrial(ctx, trialKey(provider, after+1, 0), trialKey(provider, types.Never, 0), false)
	return next.TrialEpoch, err
}

// on returns the demands on a slot's holder.
func (t *demandTable) on(ctx context.Context, d *types.Deal, slot uint32) (found []types.Demand, err error) {
	holder := d.Slots[slot].Provider
	within := collections.NewSuperPrefixedQuadRange3[string, types.DealID, uint32, string](holder, d.Id, slot)
	err = t.Walk(ctx, within, func(_ demandKey, demand types.Demand) (bool, error) {
		found = append(found, demand)
		return false, nil
	})
	return found, err
}

// Update loads and changes the history's state, and saves it if it differs.
func (t historyItem) Update(ctx context.Context, change func(*types.HistoryState) error) error {
	before, err := t.Get(ctx)
	if err != nil {
		return err
	}
	// An amount is immutable, so comparing the structs' pointers detects a new one.
	after := before
	if err := change(&after); err != nil || after == before {
		return err
	}
	return t.Set(ctx, after)
}
