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

// SetName compares the CID as well as the sequence, which starts again when a name is removed.
func (m msgServer) SetName(ctx context.Context, msg *types.MsgSetName) (*types.MsgSetNameResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	key, err := parseNameKey(msg.Owner, msg.Label)
	if err != nil {
		return nil, err
	}
	name, err := s.names.Get(ctx, key)
	exists := err == nil
	switch {
	case !exists && !errors.Is(err, collections.ErrNotFound):
		return nil, err
	case !exists && (msg.PreviousSequence != 0 || msg.PreviousCid != "" || msg.Cid == ""):
		return nil, types.ErrNameChanged.Wrapf("there is no name %s", key.K2())
	case name.Sequence != msg.PreviousSequence || name.Cid != msg.PreviousCid:
		return nil, types.ErrNameChanged.Wrapf("%s is now %s, at sequence %d", name.Label, name.Cid, name.Sequence)
	case !exists:
		name = types.Name{Owner: key.K1(), Label: key.K2(), Deposit: s.rules.DealDeposit}
		if err := s.take(name.Owner, name.Deposit, "the name's deposit"); err != nil {
			return nil, err
		}
	}
	if name.Sequence++; msg.Cid == "" {
		name.Cid, err = "", errors.Join(s.pay(name.Owner, name.Deposit), s.names.Remove(ctx, key))
	} else if name.Cid, err = canonicalCID(msg.Cid); err == nil {
		err = s.names.Set(ctx, key, name)
	}
	if err != nil {
		return nil, err
	}
	return &types.MsgSetNameResponse{Sequence: name.Sequence}, s.emit(&types.EventNameSet{Owner: name.Owner, Label: name.Label, Cid: name.Cid, Sequence: name.Sequence})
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
		r.Holder, err = s.holderOf(r.Name.Owner, r.Name.Cid)
		return err
	})
}

func (q queryServer) Names(ctx context.Context, req *types.QueryNamesRequest) (*types.QueryNamesResponse, error) {
	return answer(ctx, q, func(s step, r *types.QueryNamesResponse) error {
		owner, err := types.CanonicalAddress("owner", strings.TrimSpace(req.Owner))
		if err == nil {
			r.Names, r.Pagination, err = paginate(s.ctx, s.names, new(collections.PairPrefix[string, string](owner)), req.Pagination, asStored[nameKey, types.Name])
		}
		return err
	})
}
