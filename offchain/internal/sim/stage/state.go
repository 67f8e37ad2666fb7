package stage

import (
	"fmt"
	"maps"
	"slices"

	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// The key prefixes of the records that are mirrored, from x/nilstore's reference.
const (
	epochPrefix    = 0x02
	providerPrefix = 0x10
	dealPrefix     = 0x20
	holdingPrefix  = 0x30
	reviewPrefix   = 0x52
	balancePrefix  = 0xa0
)

// State mirrors the chain's main records from each block's writes, so that checks can read them at every step for
// next to nothing. A record is replaced, and never changed.
type State struct {
	Epoch types.EpochState
	// A deal's escrow is as stored, without what has been earned since it was last settled.
	Deals     map[types.DealID]*types.Deal
	Providers map[string]*types.Provider
	Balances  map[string]*types.RenewalBalance
	// Holdings are by their keys in the store.
	Holdings map[string]*types.Holding
	// Reviews has a key for each provider whose deals the chain is going through, since its standing has changed.
	Reviews map[string]bool
	// Changed has the deals that the last block wrote.
	Changed []DealChange

	// deleters undo the record under a key.
	deleters map[string]func()
}

// DealChange is a deal before and after a block. Before is empty for a new one.
type DealChange struct{ Before, After *types.Deal }

// Ended reports whether the block ended the deal.
func (c DealChange) Ended() bool { return c.Before.Status.Live() && !c.After.Status.Live() }

func newState() *State {
	return &State{
		Deals: map[types.DealID]*types.Deal{}, Providers: map[string]*types.Provider{},
		Balances: map[string]*types.RenewalBalance{}, Holdings: map[string]*types.Holding{},
		Reviews: map[string]bool{}, deleters: map[string]func(){},
	}
}

// Follow applies a block.
func (s *State) Follow(b *node.Block) error {
	s.Changed = nil
	for _, write := range b.Changes {
		key := string(write.Key)
		if deleter := s.deleters[key]; write.Delete && deleter != nil {
			deleter()
			delete(s.deleters, key)
		} else if !write.Delete {
			if err := s.set(key, write.Value); err != nil {
				return fmt.Errorf("the record under %x: %w", key, err)
			}
		}
	}
	return nil
}

func (s *State) set(key string, value []byte) error {
	switch key[0] {
	case epochPrefix:
		return proto.Unmarshal(value, &s.Epoch)
	case providerPrefix:
		return mirror(s, s.Providers, key, value, func(p *types.Provider) string { return p.Address })
	case balancePrefix:
		return mirror(s, s.Balances, key, value, func(b *types.RenewalBalance) string { return b.Owner })
	case holdingPrefix:
		return mirror(s, s.Holdings, key, value, func(*types.Holding) string { return key })
	case reviewPrefix:
		s.Reviews[key], s.deleters[key] = true, func() { delete(s.Reviews, key) }
		return nil
	case dealPrefix:
		return mirror(s, s.Deals, key, value, func(d *types.Deal) types.DealID {
			change := DealChange{Before: s.Deals[d.Id], After: d}
			if change.Before == nil {
				change.Before = new(types.Deal)
			}
			s.Changed = append(s.Changed, change)
			return d.Id
		})
	default:
		return nil
	}
}

func mirror[K comparable, T any, R interface {
	*T
	proto.Message
}](s *State, table map[K]R, key string, value []byte, idOf func(R) K) error {
	record := R(new(T))
	if err := proto.Unmarshal(value, record); err != nil {
		return err
	}
	id := idOf(record)
	table[id], s.deleters[key] = record, func() { delete(table, id) }
	return nil
}

// DealsOf lists an owner's deals by id, those that ended lately included.
func (s *State) DealsOf(owner string) []*types.Deal {
	return s.DealsWhere(func(d *types.Deal) bool { return d.Owner == owner })
}

// DealsWhere lists some deals by id.
func (s *State) DealsWhere(wanted func(*types.Deal) bool) []*types.Deal {
	deals := slices.DeleteFunc(slices.Collect(maps.Values(s.Deals)), func(d *types.Deal) bool { return !wanted(d) })
	slices.SortFunc(deals, func(a, b *types.Deal) int { return int(a.Id) - int(b.Id) })
	return deals
}
