package keeper

import (
	"context"
	"errors"
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Window reads the MDUs of at most two groups, and the roots of the others.
func (q queryServer) Window(ctx context.Context, req *types.QueryWindowRequest) (*types.QueryWindowResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryWindowResponse) error {
		d, err := s.deal(types.DealID(req.DealId))
		switch {
		case err != nil:
			return err
		case d.History || d.CommittedMdus < d.Mdus:
			return types.ErrNotFound.Wrapf("all the roots of a file in deal %d", d.Id)
		case req.Index >= d.Mdus:
			return types.ErrInvalid.Wrapf("deal %d has no MDU %d; its last is %d", d.Id, req.Index, d.Mdus-1)
		}
		records, own, err := s.group(d.Id, req.Index/mdu.GroupSize)
		if err != nil {
			return err
		}
		groups, err := s.groupRoots(&d)
		if err != nil {
			return err
		}
		first := req.Index % mdu.GroupSize / mdu.WindowSize * mdu.WindowSize
		r.Mdus = records[first:min(first+mdu.WindowSize, uint64(len(records)))]
		for _, node := range mdu.WindowPath(d.Mdus, req.Index, own, groups) {
			r.Path = append(r.Path, node[:])
		}
		r.Endpoints, err = s.endpoints(&d)
		return err
	})
}

// group returns the MDUs of a group, and their piece roots.
func (s step) group(id types.DealID, group uint64) (records []types.MDU, roots []piece.Node, _ error) {
	span := collections.NewPrefixedPairRange[types.DealID, uint64](id).StartInclusive(group * mdu.GroupSize).EndExclusive((group + 1) * mdu.GroupSize)
	err := s.mdus.Walk(s.ctx, span, func(key mduKey, stored types.MDURoots) (bool, error) {
		parsed, err := stored.Parse()
		records, roots = append(records, placeRoots(key, stored)), append(roots, parsed.Piece)
		return false, err
	})
	return records, roots, err
}

// groupRoots has the root of each of a deal's groups, the last of which may be short.
func (s step) groupRoots(d *types.Deal) (roots []piece.Node, _ error) {
	err := s.groups.Walk(s.ctx, collections.NewPrefixedPairRange[types.DealID, uint64](d.Id), func(_ mduKey, root []byte) (bool, error) {
		roots = append(roots, piece.Node(root))
		return false, nil
	})
	if err != nil || d.Mdus%mdu.GroupSize == 0 || d.Mdus < mdu.GroupSize {
		return roots, err
	}
	_, last, err := s.group(d.Id, d.Mdus/mdu.GroupSize)
	return append(roots, mdu.GroupRoot(last)), err
}

// endpoints lists each provider that may have shards of the deal.
func (s step) endpoints(d *types.Deal) (endpoints []types.ProviderEndpoint, _ error) {
	var addresses []string
	for i := range d.Slots {
		addresses = append(append(addresses, d.Keepers(i)...), d.Slots[i].Filler())
	}
	slices.Sort(addresses)
	for _, address := range slices.Compact(addresses) {
		if address == "" {
			continue
		}
		p, err := s.provider(address)
		if err != nil {
			return nil, err
		}
		endpoints = append(endpoints, types.ProviderEndpoint{Address: address, Endpoint: p.Endpoint})
	}
	return endpoints, nil
}

// removeMDU removes a deal's last MDU, and the group that it makes whole.
func (s step) removeMDU(id types.DealID, index uint64) error {
	err := s.mdus.Remove(s.ctx, collections.Join(id, index))
	if (index+1)%mdu.GroupSize == 0 {
		err = errors.Join(err, s.groups.Remove(s.ctx, collections.Join(id, index/mdu.GroupSize)))
	}
	return err
}

// deriveGroups makes the groups' roots, which neither a genesis nor format 1 has.
func (s step) deriveGroups() error {
	var whole []mduKey
	err := s.deals.Walk(s.ctx, nil, func(id types.DealID, d types.Deal) (bool, error) {
		for group := range d.CommittedMdus / mdu.GroupSize {
			whole = append(whole, collections.Join(id, group))
		}
		return false, nil
	})
	return errors.Join(err, each(whole, func(key mduKey) error {
		_, roots, err := s.group(key.K1(), key.K2())
		root := mdu.GroupRoot(roots)
		return errors.Join(err, s.groups.Set(s.ctx, key, root[:]))
	}))
}
