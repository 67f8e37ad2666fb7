package keeper

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// versionKey is an owner, one of its deals, and a name's lineage. The deal's deposit pays for the room.
type versionKey = collections.Pair[string, collections.Pair[types.DealID, string]]

var versionCodec = collections.PairKeyCodec(collections.StringKey,
	collections.PairKeyCodec(dealIDCodec, collections.StringKey))

// versionDeals is how many of a pin's deals are looked at to find one that can be read.
const versionDeals = 4

func versionKeyOf(owner string, deal types.DealID, lineage string) versionKey {
	return collections.Join(owner, collections.Join(deal, lineage))
}

func keyOfVersion(v types.NameVersion) versionKey { return versionKeyOf(v.Owner, v.DealId, v.Lineage) }

// ensureLineage starts with the time, so that the lineages of older names sort first.
func (s step) ensureLineage(name *types.Name) {
	if name.Lineage == "" {
		name.Lineage = fmt.Sprintf("%016x-%s", uint64(s.ctx.BlockTime().UnixNano()), name.Label)
	}
}

// recordVersion remembers what a name points at, before its pin moves on.
func (s step) recordVersion(name *types.Name) error {
	if name.Cid == "" {
		return nil
	}
	id, err := s.dealOfName(name)
	if err != nil || id == 0 {
		return err
	}
	v := types.NameVersion{
		DealId: id, Owner: name.Owner, Lineage: name.Lineage, Label: name.Label, Cid: name.Cid,
		Sequence: name.Sequence, Since: name.Since, Until: s.ctx.BlockTime().Unix(),
	}
	others, err := s.versionsOn(v.Owner, id)
	if err != nil {
		return err
	}
	others = slices.DeleteFunc(others, func(key versionKey) bool { return key.K2().K2() == v.Lineage })
	if len(others) >= types.MaxVersionsPerDeal {
		if err := s.nameVersions.Remove(s.ctx, others[0]); err != nil {
			return err
		}
	}
	return s.nameVersions.Set(s.ctx, keyOfVersion(v), v)
}

// dealOfName returns the owner's readable deal at which reading a name starts, or 0.
func (s step) dealOfName(name *types.Name) (types.DealID, error) {
	home, err := s.holderOf(name.Owner, name.Cid)
	if err != nil || home.Id != 0 {
		return home.Id, err
	}
	p, err := s.pins.Find(s.ctx, name.Owner, name.Label, name.Cid)
	if err != nil || p == nil {
		return 0, err
	}
	held, err := s.pins.DealsOf(s.ctx, p.Id, 0, versionDeals)
	if err != nil {
		return 0, err
	}
	for _, link := range slices.Backward(held) {
		d, err := s.deal(link.DealId)
		if err != nil || d.Status.Readable() {
			return d.Id, err
		}
	}
	return 0, nil
}

func (s step) versionsOn(owner string, id types.DealID) ([]versionKey, error) {
	onDeal := new(collections.Range[versionKey]).
		StartInclusive(versionKeyOf(owner, id, "")).EndExclusive(versionKeyOf(owner, id+1, ""))
	iterator, err := s.nameVersions.Iterate(s.ctx, onDeal)
	if err != nil {
		return nil, err
	}
	return iterator.Keys()
}

func (s step) forgetVersions(d *types.Deal) error {
	keys, err := s.versionsOn(d.Owner, d.Id)
	if err != nil {
		return err
	}
	return each(keys, func(key versionKey) error { return s.nameVersions.Remove(s.ctx, key) })
}

func (q queryServer) NameVersions(
	ctx context.Context, req *types.QueryNameVersionsRequest,
) (*types.QueryNameVersionsResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryNameVersionsResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err != nil {
			return err
		}
		owned := new(collections.PairPrefix[string, collections.Pair[types.DealID, string]](owner))
		r.Versions, r.Pagination, err = paginate(s.ctx, s.nameVersions, owned, req.Pagination,
			asStored[versionKey, types.NameVersion])
		return err
	})
}
