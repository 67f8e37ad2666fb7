package keeper

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	gogotypes "github.com/cosmos/gogoproto/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

func (s step) set(id uint64) (*types.Set, error) {
	if s.known[id] == nil {
		set, err := s.sets.Get(s.ctx, id)
		if err != nil {
			return nil, missing(err, "set %d", id)
		}
		s.known[id] = &set
	}
	return s.known[id], nil
}

// layout returns how a candidate is cut, and who holds which shares.
func (s step) layout(c *types.Candidate) (l stripe.Layout, a stripe.Allotment, err error) {
	set, err := s.set(c.Terms.Set)
	if err == nil {
		a, err = set.Allotment()
	}
	if err == nil {
		l, err = stripe.NewLayout(c.Terms.PayloadSize, a.Code)
	}
	return l, a, err
}

// refreshSet reads the validators at each rotation, and after a registration or a slash. It stores
// a set only if they have changed.
func (s step) refreshSet() error {
	n, err := s.counters.Get(s.ctx)
	if err != nil || n.LastSet != 0 && !n.SetIsStale && s.height%int64(s.rules.RotationBlocks) != 0 {
		return err
	}
	members, err := s.bondedMembers()
	if err != nil || len(members) == 0 {
		return err
	}
	n.SetIsStale = false
	if n.LastSet != 0 {
		last, err := s.sets.Get(s.ctx, n.LastSet)
		if err != nil {
			return err
		}
		if slices.EqualFunc(last.Members, members, func(a, b types.Member) bool {
			return a.Validator == b.Validator && a.Power == b.Power && bytes.Equal(a.Key, b.Key)
		}) {
			return s.counters.Set(s.ctx, n)
		}
		last.UntilHeight = s.height
		if err := s.sets.Set(s.ctx, last.Id, last); err != nil {
			return err
		}
		if err := s.indexes.Set(s.ctx, setTimer(&last)); err != nil {
			return err
		}
	}
	n.LastSet++
	next := types.Set{Id: n.LastSet, FromHeight: s.height, Members: members}
	if err := s.sets.Set(s.ctx, next.Id, next); err != nil {
		return err
	}
	return s.counters.Set(s.ctx, n)
}

// bondedMembers lists the validators, or the strongest if there are too many, by address.
func (s step) bondedMembers() (members []types.Member, err error) {
	// x/staking's IterateLastValidatorPowers never closes its iterator, which would keep the
	// database from deleting any of the files that it has at that moment.
	powers, err := s.with.Staking.LastValidatorsIterator(s.ctx)
	if err != nil {
		return nil, err
	}
	defer powers.Close()
	for ; powers.Valid(); powers.Next() {
		var power gogotypes.Int64Value
		if err := power.Unmarshal(powers.Value()); err != nil {
			return nil, err
		}
		if power.Value > 0 {
			operator := stakingtypes.AddressFromLastValidatorPowerKey(powers.Key())
			members = append(members,
				types.Member{Validator: sdk.AccAddress(operator).String(), Power: uint64(power.Value)})
		}
	}
	slices.SortStableFunc(members, func(a, b types.Member) int { return cmp.Compare(b.Power, a.Power) })
	members = members[:min(len(members), stripe.MaxValidators)]
	slices.SortFunc(members, func(a, b types.Member) int { return cmp.Compare(a.Validator, b.Validator) })
	for i := range members {
		w, err := s.worker(members[i].Validator)
		if err != nil && !errors.Is(err, types.ErrNotFound) {
			return nil, err
		}
		members[i].Key = w.Key
	}
	return members, nil
}

// retireSet takes a set off its queue once no new candidate can have it.
func (s step) retireSet(id uint64) error {
	set, err := s.set(id)
	if err != nil {
		return err
	}
	delete(s.known, id)
	set.Retired = true
	if err := s.indexes.Remove(s.ctx, setTimer(set)); err != nil {
		return err
	}
	if err := s.sets.Set(s.ctx, id, *set); err != nil {
		return err
	}
	return s.releaseSet(set)
}

// releaseSet deletes a retired set that no candidate has.
func (s step) releaseSet(set *types.Set) error {
	if !set.Retired {
		return nil
	}
	if users, err := s.find(indexSet, number(set.Id), 1); err != nil || len(users) > 0 {
		return err
	}
	return s.sets.Remove(s.ctx, set.Id)
}

func setTimer(set *types.Set) []byte { return timer(queueSets, set.UntilHeight, set.Id) }
