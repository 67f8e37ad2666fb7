package keeper

import (
	"context"
	"errors"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

type msgServer struct{ *Keeper }

// NewMsgServer returns the module's message handlers.
func NewMsgServer(k Keeper) types.MsgServer { return msgServer{&k} }

func (m msgServer) UpdateParams(ctx context.Context, msg *types.MsgUpdateParams) (*types.MsgUpdateParamsResponse, error) {
	s, err := m.begin(ctx)
	if err != nil {
		return nil, err
	}
	if msg.Authority != m.authority {
		return nil, types.ErrUnauthorized.Wrapf("only %s can change the parameters", m.authority)
	}
	next := msg.Params.Complete(s.rules)
	if err := s.rules.ValidateChange(next); err != nil {
		return nil, err
	}
	if err := s.requireTermsKept(next); err != nil {
		return nil, err
	}
	return &types.MsgUpdateParamsResponse{}, errors.Join(m.params.Set(ctx, next), s.emit(&types.EventParamsUpdated{Params: next}))
}

// requireTermsKept refuses to change the length of an epoch under files whose terms are paid in
// epochs. They cannot be converted: a slot's pay for an epoch is a whole number of unil, often 1.
func (s step) requireTermsKept(next types.Params) error {
	if next.EpochBlocks == s.rules.EpochBlocks || next.EpochDuration() == s.rules.EpochDuration() {
		return nil
	}
	nonePending, err := s.deals.Indexes.pending.isEmpty(s.ctx)
	if err != nil {
		return err
	}
	if noneActive, err := s.deals.Indexes.expiries.isEmpty(s.ctx); err != nil || nonePending && noneActive {
		return err
	}
	return types.ErrInvalid.Wrapf("an epoch would last %s instead of %s, which would rescale the terms that owners have paid for; "+
		"while files are stored, epoch_blocks can change only with a block_time that keeps an epoch as long", next.EpochDuration(), s.rules.EpochDuration())
}
