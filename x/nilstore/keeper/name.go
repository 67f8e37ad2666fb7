package keeper

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func parseNameKey(owner, label string) (nameKey, error) {
	owner, ownerErr := types.CanonicalAddress("owner", owner)
	label, labelErr := types.ParseLabel(label)
	return collections.Join(owner, label), cmp.Or(ownerErr, labelErr)
}

func canonicalCID(text string) (string, error) {
	cid, err := piece.ParseCID(text)
	if err != nil {
		return "", types.ErrInvalid.Wrap(err.Error())
	}
	return cid.String(), nil
}

// name loads a name. If there is none, it has only its owner and label.
func (s step) name(owner, label string) (types.Name, error) {
	key, err := parseNameKey(owner, label)
	if err != nil {
		return types.Name{}, err
	}
	name, err := s.names.Get(s.ctx, key)
	if errors.Is(err, collections.ErrNotFound) {
		return types.Name{Owner: key.K1(), Label: key.K2()}, nil
	}
	return name, err
}

// saveName raises a name's sequence and stores it, or removes it if it has no CID.
func (s step) saveName(name *types.Name) (err error) {
	name.Sequence++
	if key := collections.Join(name.Owner, name.Label); name.Cid == "" {
		err = s.names.Remove(s.ctx, key)
	} else {
		err = s.names.Set(s.ctx, key, *name)
	}
	if err != nil {
		return err
	}
	return s.emit(&types.EventNameSet{Owner: name.Owner, Label: name.Label, Cid: name.Cid, Sequence: name.Sequence})
}

// SetName compares the CID as well as the sequence, which starts again when a name is removed.
func (m msgServer) SetName(ctx context.Context, msg *types.MsgSetName) (*types.MsgSetNameResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	name, err := s.name(msg.Owner, msg.Label)
	switch {
	case err != nil:
		return nil, err
	case name.Sequence == 0 && (msg.PreviousSequence != 0 || msg.PreviousCid != "" || msg.Cid == ""):
		return nil, types.ErrNameChanged.Wrapf("there is no name %s", name.Label)
	case name.Sequence != msg.PreviousSequence || name.Cid != msg.PreviousCid:
		return nil, types.ErrNameChanged.Wrapf("%s is now %s, at sequence %d", name.Label, name.Cid, name.Sequence)
	}
	s.ensureLineage(&name)
	before := name
	if err := s.pointName(&name, msg.Cid); err != nil {
		return nil, err
	}
	moved := name.Cid != msg.PreviousCid
	if moved {
		name.Since = s.ctx.BlockTime().Unix()
		if err := s.recordVersion(&before); err != nil {
			return nil, err
		}
	}
	if moved || msg.Pin == nil {
		if err := s.saveName(&name); err != nil {
			return nil, err
		}
	}
	if msg.Pin != nil {
		err = s.movePin(&name, msg.PreviousCid, *msg.Pin)
	} else if moved {
		err = s.inferPinMove(&name, msg.PreviousCid)
	}
	return &types.MsgSetNameResponse{Sequence: name.Sequence}, err
}

// pointName gives a name a CID, or none, and takes or returns its deposit.
func (s step) pointName(name *types.Name, cid string) (err error) {
	if cid == "" {
		name.Cid = ""
		return s.pay(name.Owner, name.Deposit)
	}
	if name.Cid, err = canonicalCID(cid); err != nil || name.Sequence != 0 {
		return err
	}
	name.Deposit = s.rules.DealDeposit
	return s.take(name.Owner, name.Deposit, "the name's deposit")
}

func (m msgServer) RenameName(ctx context.Context, msg *types.MsgRenameName) (*types.MsgRenameNameResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	from, fromErr := s.name(msg.Owner, msg.Label)
	to, toErr := s.name(msg.Owner, msg.NewLabel)
	switch err := cmp.Or(fromErr, toErr); {
	case err != nil:
		return nil, err
	case from.Sequence == 0:
		return nil, types.ErrNameChanged.Wrapf("there is no name %s", from.Label)
	case to.Sequence != 0:
		return nil, types.ErrNameChanged.Wrapf("%s is now %s, at sequence %d", to.Label, to.Cid, to.Sequence)
	}
	s.ensureLineage(&from)
	to.Cid, to.Deposit, to.Since, to.Lineage = from.Cid, from.Deposit, from.Since, from.Lineage
	from.Cid = ""
	if err := each([]*types.Name{&from, &to}, s.saveName); err != nil {
		return nil, err
	}
	return &types.MsgRenameNameResponse{}, s.renamePin(from.Label, &to)
}

func (q queryServer) Name(ctx context.Context, req *types.QueryNameRequest) (*types.QueryNameResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryNameResponse) error {
		key, err := parseNameKey(strings.TrimSpace(req.Owner), req.Label)
		if err != nil {
			return err
		}
		if r.Name, err = s.names.Get(s.ctx, key); errors.Is(err, collections.ErrNotFound) {
			return types.ErrNotFound.Wrapf("the name %s/%s", key.K1(), key.K2())
		} else if err != nil {
			return err
		}
		home, err := s.holderOf(r.Name.Owner, r.Name.Cid)
		r.Holder = home.Cid
		return err
	})
}

func (q queryServer) Names(ctx context.Context, req *types.QueryNamesRequest) (*types.QueryNamesResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryNamesResponse) (err error) {
		var prefix *nameKey
		if req.Owner != "" {
			owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
			if err != nil {
				return err
			}
			prefix = new(collections.PairPrefix[string, string](owner))
		}
		r.Names, r.Pagination, err = paginate(s.ctx, s.names, prefix, req.Pagination, asStored[nameKey, types.Name])
		return err
	})
}
