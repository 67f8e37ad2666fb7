package names

import (
	"context"
	"fmt"
	"slices"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// VersionKey is an owner, one of its deals, and a name's lineage. The deal's deposit pays for the room.
type VersionKey = collections.Pair[string, collections.Pair[types.DealID, string]]

// Versions has what names pointed at before.
type Versions struct {
	collections.Map[VersionKey, types.NameVersion]
}

func newVersions(sc records.Schema) Versions {
	text := collections.StringKey
	key := collections.PairKeyCodec(text, collections.PairKeyCodec(records.DealKey, text))
	return Versions{records.NewMap[types.NameVersion](sc, 0xb4, "name_versions", key)}
}

// versionDeals is how many of a pin's deals are looked at to find one that can be read.
const versionDeals = 4

func versionKeyOf(owner string, deal types.DealID, lineage string) VersionKey {
	return collections.Join(owner, collections.Join(deal, lineage))
}

func keyOfVersion(v *types.NameVersion) VersionKey { return versionKeyOf(v.Owner, v.DealId, v.Lineage) }

// ensureLineage starts with the time, so that the lineages of older names sort first.
func ensureLineage(s *step.Step, name *types.Name) {
	if name.Lineage == "" {
		name.Lineage = fmt.Sprintf("%016x-%s", uint64(s.BlockTime().UnixNano()), name.Label)
	}
}

// recordVersion remembers what a name points at, before its pin moves on.
func (n *Registry) recordVersion(s *step.Step, name *types.Name) error {
	if name.Cid == "" {
		return nil
	}
	id, err := n.dealOfName(s, name)
	if err != nil || id == 0 {
		return err
	}
	v := types.NameVersion{
		DealId: id, Owner: name.Owner, Lineage: name.Lineage, Label: name.Label, Cid: name.Cid,
		Sequence: name.Sequence, Since: name.Since, Until: s.BlockTime().Unix(),
	}
	others, err := n.Versions.on(s, v.Owner, id)
	if err != nil {
		return err
	}
	others = slices.DeleteFunc(others, func(key VersionKey) bool { return key.K2().K2() == v.Lineage })
	if len(others) >= types.MaxVersionsPerDeal {
		if err := n.Versions.Remove(s, others[0]); err != nil {
			return err
		}
	}
	return n.Versions.Set(s, keyOfVersion(&v), v)
}

// dealOfName returns the owner's readable deal at which reading a name starts, or 0.
func (n *Registry) dealOfName(s *step.Step, name *types.Name) (types.DealID, error) {
	home, err := n.HolderOf(s, name.Owner, name.Cid)
	if err != nil || home.Id != 0 {
		return home.Id, err
	}
	p, err := n.Pins.Find(s, name.Owner, name.Label, name.Cid)
	if err != nil || p == nil {
		return 0, err
	}
	held, err := n.Pins.DealsOf(s, p.Id, 0, versionDeals)
	if err != nil {
		return 0, err
	}
	for _, link := range slices.Backward(held) {
		d, err := n.deals.Load(s, link.DealId)
		if err != nil || d.Status.Readable() {
			return d.Id, err
		}
	}
	return 0, nil
}

func (v Versions) on(ctx context.Context, owner string, id types.DealID) ([]VersionKey, error) {
	onDeal := new(collections.Range[VersionKey]).
		StartInclusive(versionKeyOf(owner, id, "")).EndExclusive(versionKeyOf(owner, id+1, ""))
	iterator, err := v.Iterate(ctx, onDeal)
	if err != nil {
		return nil, err
	}
	return iterator.Keys()
}
