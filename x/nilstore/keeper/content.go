package keeper

import (
	"bytes"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type (
	mduKey       = collections.Pair[types.DealID, uint64]
	inclusionKey = collections.Pair[types.DealID, string] // deal, CID
)

// content keeps what deals hold: the roots of their MDUs, and where files lie in an aggregate.
type content struct {
	deals *dealTable

	mdus collections.Map[mduKey, types.MDURoots]
	// groups has the piece root of each whole group of a deal's MDUs. It follows from mdus.
	groups           collections.Map[mduKey, []byte]
	inclusions       *records.Table[inclusionKey, types.Inclusion]
	inclusionsByRoot records.Index[inclusionKey, types.Inclusion, string]
}

func newContent(sc records.Schema, deals *dealTable) *content {
	j := &content{deals: deals}
	byIndex := collections.PairKeyCodec(records.DealKey, collections.Uint64Key)
	j.mdus = records.NewMap[types.MDURoots](sc, 0x40, "mdus", byIndex)
	j.groups = records.NewValues(sc, 0x41, "mdu_groups", byIndex, collections.BytesValue)
	byCID := collections.PairKeyCodec(records.DealKey, collections.StringKey)
	j.inclusionsByRoot = records.NewIndex(sc, 0x71, "inclusions_by_root", collections.StringKey, byCID,
		func(i types.Inclusion) (string, bool) { return cidRootKey(i.Cid), true })
	j.inclusions = records.NewTable[types.Inclusion](sc, 0x70, "inclusions", byCID, j.inclusionsByRoot)
	return j
}

func keyOfInclusion(i *types.Inclusion) inclusionKey { return collections.Join(i.DealId, i.Cid) }

// ofDeal is the range of a deal's keys.
func ofDeal[K any](id types.DealID) *collections.PairRange[types.DealID, K] {
	return collections.NewPrefixedPairRange[types.DealID, K](id)
}

func (j *content) matchRoots(s *step.Step, d *types.Deal, firstIndex uint64, roots []types.MDURoots) error {
	for i, offered := range roots {
		index := firstIndex + uint64(i)
		stored, err := j.mdus.Get(s, collections.Join(d.Id, index))
		if err != nil {
			return err
		}
		same := bytes.Equal(stored.CommitmentsRoot, offered.CommitmentsRoot)
		if !same || !bytes.Equal(stored.PieceRoot, offered.PieceRoot) {
			return types.ErrRootsMismatch.Wrapf("MDU %d of deal %d is already committed with other roots", index, d.Id)
		}
	}
	return nil
}

// appendRoots stores new roots and, with the deal's last, checks that they make up its CID.
func (j *content) appendRoots(s *step.Step, d *types.Deal, roots []types.MDURoots) error {
	if len(roots) == 0 {
		return nil
	}
	assembly, err := d.Assembly()
	if err != nil {
		return err
	}
	for _, offered := range roots {
		parsed, err := offered.Parse()
		if err != nil {
			return err
		}
		if err := j.mdus.Set(s, collections.Join(d.Id, assembly.Count), offered); err != nil {
			return err
		}
		if root, whole := assembly.GroupEndedBy(parsed.Piece); whole {
			if err := j.groups.Set(s, collections.Join(d.Id, assembly.Count/mdu.GroupSize), root[:]); err != nil {
				return err
			}
		}
		assembly.Append(parsed.Piece)
	}
	d.CommittedMdus, d.Frontier = assembly.Count, nil
	if d.CommittedMdus < d.Mdus {
		for i := range assembly.Frontier {
			d.Frontier = append(d.Frontier, assembly.Frontier[i][:])
		}
	} else if cid, err := piece.ParseCID(d.Cid); err != nil {
		return err
	} else if err := assembly.Check(cid); err != nil {
		return types.ErrRootsMismatch.Wrapf("deal %d: %v", d.Id, err)
	}
	return s.Emit(&types.EventMDUsCommitted{DealId: d.Id, CommittedMdus: d.CommittedMdus})
}

func (j *content) roots(s *step.Step, id types.DealID, index uint64) (mdu.Roots, error) {
	roots, err := j.mdus.Get(s, collections.Join(id, index))
	if records.Missing(err) {
		err = types.ErrNotFound.Wrapf("MDU %d of deal %d", index, id)
	}
	if err != nil {
		return mdu.Roots{}, err
	}
	return roots.Parse()
}

// group returns the MDUs of a group, and their piece roots.
func (j *content) group(s *step.Step, id types.DealID, group uint64) (mdus []types.MDU, roots []piece.Node, _ error) {
	span := ofDeal[uint64](id).StartInclusive(group * mdu.GroupSize).EndExclusive((group + 1) * mdu.GroupSize)
	err := j.mdus.Walk(s, span, func(key mduKey, stored types.MDURoots) (bool, error) {
		parsed, err := stored.Parse()
		mdus, roots = append(mdus, placeRoots(key, stored)), append(roots, parsed.Piece)
		return false, err
	})
	return mdus, roots, err
}

// groupRoots has the root of each of a deal's groups, the last of which may be short.
func (j *content) groupRoots(s *step.Step, d *types.Deal) (roots []piece.Node, _ error) {
	err := j.groups.Walk(s, ofDeal[uint64](d.Id), func(_ mduKey, root []byte) (bool, error) {
		roots = append(roots, piece.Node(root))
		return false, nil
	})
	if err != nil || d.Mdus%mdu.GroupSize == 0 || d.Mdus < mdu.GroupSize {
		return roots, err
	}
	_, last, err := j.group(s, d.Id, d.Mdus/mdu.GroupSize)
	return append(roots, mdu.GroupRoot(last)), err
}

// removeMDU removes a deal's last MDU, and the group that it makes whole.
func (j *content) removeMDU(s *step.Step, id types.DealID, index uint64) error {
	if err := j.mdus.Remove(s, collections.Join(id, index)); err != nil || (index+1)%mdu.GroupSize != 0 {
		return err
	}
	return j.groups.Remove(s, collections.Join(id, index/mdu.GroupSize))
}

// deriveGroups makes the groups' roots, which neither a genesis nor format 1 has.
func (j *content) deriveGroups(s *step.Step) error {
	var whole []mduKey
	err := j.deals.Walk(s, nil, func(id types.DealID, d types.Deal) (bool, error) {
		for group := range d.CommittedMdus / mdu.GroupSize {
			whole = append(whole, collections.Join(id, group))
		}
		return false, nil
	})
	if err != nil {
		return err
	}
	return records.Each(whole, func(key mduKey) error {
		_, roots, err := j.group(s, key.K1(), key.K2())
		if err != nil {
			return err
		}
		root := mdu.GroupRoot(roots)
		return j.groups.Set(s, key, root[:])
	})
}
