package keeper

import (
	"errors"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The pool is a dense array, counted from 1, of the providers that can take a slot.

// A search for providers gives up after minProbes, or twice the deal's slots if that is more.
const minProbes = 128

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

type candidate struct {
	types.Provider
	share int // its slots in the deal
}

// pickProviders returns a provider for each of up to n slots of the deal, passing over those that
// are late. A provider gets one slot of a file, and at most its even share of a segment's.
func (s step) pickProviders(d *types.Deal, n int, late []string) ([]string, error) {
	candidates, err := s.drawCandidates(d, n, late)
	if err != nil {
		return nil, err
	}
	limit := 1
	if d.History {
		sharers := max(len(candidates), int(s.rules.HistoryMinProviders))
		limit = (len(d.Slots) + sharers - 1) / sharers
	}
	var picked []string
	for share := range limit {
		for i := range candidates {
			if c := &candidates[i]; c.share == share && len(picked) < n && c.CanTake(d.Mdus) {
				c.share++
				c.Used += d.Mdus * mdu.ShardSize
				picked = append(picked, c.Address)
			}
		}
	}
	return picked, nil
}

// drawCandidates draws providers with room from the pool, until n have no slot in the deal.
func (s step) drawCandidates(d *types.Deal, n int, late []string) ([]candidate, error) {
	size, err := s.poolSize.Peek(s.ctx)
	if err != nil {
		return nil, err
	}
	shares, barred := map[string]int{}, map[string]bool{}
	for _, slot := range d.Slots {
		shares[slot.Provider]++
		shares[slot.Successor]++
	}
	for _, claim := range d.Claims {
		barred[claim.Provider] = true
	}
	for _, provider := range late {
		barred[provider] = true
	}

	var candidates []candidate
	order := shuffle{size: size, random: newStream("assignment", s.now.Seed, bigEndian(d.Id), bigEndian(s.height))}
	for probes := min(size, uint64(max(minProbes, 2*len(d.Slots)))); probes > 0 && n > 0; probes-- {
		*s.effort++
		p, err := s.poolMember(order.next() + 1)
		if err != nil {
			return nil, err
		}
		if barred[p.Address] || !p.CanTake(d.Mdus) || p.Bond.LT(s.rules.RequiredBond(p.Capacity)) {
			continue
		}
		candidates = append(candidates, candidate{p, shares[p.Address]})
		if shares[p.Address] == 0 {
			n--
		}
	}
	return candidates, nil
}
