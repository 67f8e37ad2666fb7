package keeper

import (
	"context"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Window reads the MDUs of at most two groups, and the roots of the others.
func (q queryServer) Window(ctx context.Context, req *types.QueryWindowRequest) (*types.QueryWindowResponse, error) {
	return answer(ctx, q, func(s *step.Step, r *types.QueryWindowResponse) error {
		d, err := q.deals.Load(s, types.DealID(req.DealId))
		switch {
		case err != nil:
			return err
		case d.History || d.CommittedMdus < d.Mdus:
			return types.ErrNotFound.Wrapf("all the roots of a file in deal %d", d.Id)
		case req.Index >= d.Mdus:
			return types.ErrInvalid.Wrapf("deal %d has no MDU %d; its last is %d", d.Id, req.Index, d.Mdus-1)
		}
		mdus, own, err := q.content.group(s, d.Id, req.Index/mdu.GroupSize)
		if err != nil {
			return err
		}
		groups, err := q.content.groupRoots(s, &d)
		if err != nil {
			return err
		}
		first := req.Index % mdu.GroupSize / mdu.WindowSize * mdu.WindowSize
		r.Mdus = mdus[first:min(first+mdu.WindowSize, uint64(len(mdus)))]
		for _, node := range mdu.WindowPath(d.Mdus, req.Index, own, groups) {
			r.Path = append(r.Path, node[:])
		}
		r.Endpoints, err = q.endpoints(s, &d)
		return err
	})
}

// endpoints lists each provider that may have shards of the deal.
func (q queryServer) endpoints(s *step.Step, d *types.Deal) (endpoints []types.ProviderEndpoint, _ error) {
	var addresses []string
	for i := range d.Slots {
		addresses = append(append(addresses, d.Keepers(i)...), d.Slots[i].Filler())
	}
	slices.Sort(addresses)
	for _, address := range slices.Compact(addresses) {
		if address == "" {
			continue
		}
		p, err := q.providers.Load(s, address)
		if err != nil {
			return nil, err
		}
		endpoints = append(endpoints, types.ProviderEndpoint{Address: address, Endpoint: p.Endpoint})
	}
	return endpoints, nil
}
