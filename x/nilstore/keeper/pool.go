package keeper

import (
	"errors"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The pool is a dense array, counted from 1, of the providers that can take a slot.

// maxProbes bounds the search for providers. A pool of this size or less is searched in full.
const maxProbes = 128

// updatePool adds or removes the provider as its record requires. The caller saves the record.
func (s step) updatePool(p *types.Provider) error {
	if p.CanTake(1) == (p.PoolPosition != 0) {
		return nil
	}
	size, err := s.poolSize.Peek(s.ctx)
	if err != nil {
		return err
	}
	if p.PoolPosition == 0 {
		p.PoolPosition = size + 1
		return errors.Join(s.pool.Set(s.ctx, p.PoolPosition, p.Address), s.poolSize.Set(s.ctx, size+1))
	}
	if p.PoolPosition != size {
		last, err := s.poolMember(size)
		if err != nil {
			return err
		}
		last.PoolPosition = p.PoolPosition
		if err := errors.Join(s.pool.Set(s.ctx, last.PoolPosition, last.Address), s.providers.Set(s.ctx, last.Address, last)); err != nil {
			return err
		}
	}
	p.PoolPosition = 0
	return errors.Join(s.pool.Remove(s.ctx, size), s.poolSize.Set(s.ctx, size-1))
}

func (s step) poolMember(position uint64) (types.Provider, error) {
	address, err := s.pool.Get(s.ctx, position)
	if err != nil {
		return types.Provider{}, err
	}
	return s.providers.Get(s.ctx, address)
}

// pickProviders draws up to n distinct providers that have room for a slot of the deal and no
// holding in it.
func (s step) pickProviders(d *types.Deal, n int) ([]string, error) {
	size, err := s.poolSize.Peek(s.ctx)
	if err != nil {
		return nil, err
	}
	involved := map[string]bool{}
	for _, slot := range d.Slots {
		involved[slot.Provider], involved[slot.Successor] = true, true
	}
	for _, claim := range d.Claims {
		involved[claim.Provider] = true
	}

	var picked []string
	order := shuffle{size: size, random: newStream("assignment", s.now.Seed, bigEndian(d.Id), bigEndian(s.height))}
	for probes := uint64(0); probes < min(size, maxProbes) && len(picked) < n; probes++ {
		p, err := s.poolMember(order.next() + 1)
		if err != nil {
			return nil, err
		}
		if !involved[p.Address] && p.CanTake(d.Mdus) && p.Bond.GTE(s.rules.RequiredBond(p.Capacity)) {
			picked = append(picked, p.Address)
		}
	}
	return picked, nil
}
