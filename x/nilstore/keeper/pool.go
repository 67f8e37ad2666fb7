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
	share int  // its slots in the deal
	busy  bool // with as much to fill as it can finish
}

// search says whom a draw is looking for.
type search struct {
	slots  int
	barred map[string]bool
	// repair has the draw heed backlogs, those of doubtful slots if doubtful, and missed proofs.
	repair, doubtful bool
}

// pickProviders returns providers for a new deal, a slot for each.
func (s step) pickProviders(d *types.Deal) ([]string, error) {
	candidates, _, err := s.drawCandidates(d, search{slots: len(d.Slots)})
	picked, _ := s.share(d, candidates, len(d.Slots))
	return picked, err
}

// pickRepairers returns a provider for each of the first of those slots. It also reports whether
// more could be found once their backlogs have shrunk.
func (s step) pickRepairers(d *types.Deal, slots []uint32, doubtful bool) (picked []string, busy bool, err error) {
	wanted, unstaffed := search{slots: len(slots), barred: map[string]bool{}, repair: true, doubtful: doubtful}, 0
	for _, claim := range d.Claims {
		wanted.barred[claim.Provider] = true
	}
	for _, index := range slots {
		slot := &d.Slots[index]
		if wanted.barred[slot.Filler()], wanted.barred[slot.Standby] = true, true; slot.Filler() == "" {
			unstaffed++
		}
	}
	candidates, failing, err := s.drawCandidates(d, wanted)
	if picked, busy = s.share(d, candidates, len(slots)); busy || len(picked) >= unstaffed {
		return picked, busy, err
	}
	// One that has just missed a proof is probably down, but is better than nobody.
	more, busy := s.share(d, failing, unstaffed-len(picked))
	return append(picked, more...), busy, err
}

// share spreads up to n slots over the candidates, and reports whether it passed a busy one over. A
// provider gets one slot of a file, and at most its even share of a segment's.
func (s step) share(d *types.Deal, candidates []candidate, n int) (picked []string, busy bool) {
	limit := 1
	if d.History {
		sharers := max(len(candidates), int(s.rules.HistoryMinProviders))
		limit = (len(d.Slots) + sharers - 1) / sharers
	}
	for share := range limit {
		for i := range candidates {
			c := &candidates[i]
			if c.share != share || len(picked) == n || !c.CanTake(d.Mdus) {
				continue
			}
			if busy = busy || c.busy; !c.busy {
				c.share++
				c.Used += d.Mdus * mdu.ShardSize
				picked = append(picked, c.Address)
			}
		}
	}
	return picked, busy
}

// drawCandidates draws providers with room from the pool, until enough are free and have no slot in
// the deal. For a repair, it sets apart those that are failing their proofs.
func (s step) drawCandidates(d *types.Deal, wanted search) (candidates, failing []candidate, err error) {
	size, err := s.poolSize.Peek(s.ctx)
	if err != nil {
		return nil, nil, err
	}
	shares := map[string]int{}
	for _, slot := range d.Slots {
		shares[slot.Provider]++
		shares[slot.Successor]++
		shares[slot.Standby]++
	}
	order := shuffle{size: size, random: newStream("assignment", s.now.Seed, bigEndian(d.Id), bigEndian(s.height))}
	for probes := min(size, uint64(max(minProbes, 2*len(d.Slots)))); probes > 0 && wanted.slots > 0; probes-- {
		*s.effort++
		p, err := s.poolMember(order.next() + 1)
		if err != nil {
			return nil, nil, err
		}
		if wanted.barred[p.Address] || !p.CanTake(d.Mdus) || p.Bond.LT(s.rules.RequiredBond(p.Capacity)) {
			continue
		}
		c := candidate{p, shares[p.Address], wanted.repair && s.busy(&p, wanted.doubtful)}
		if wanted.repair && s.failing(&p) {
			failing = append(failing, c)
		} else if candidates = append(candidates, c); c.share == 0 && !c.busy {
			wanted.slots--
		}
	}
	return candidates, failing, nil
}
