package keeper

import (
	"context"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

type msgServer struct{ *wired }

// NewMsgServer returns the module's message handlers.
func NewMsgServer(k Keeper) types.MsgServer { return k.msgServer() }

func (k *wired) msgServer() types.MsgServer { return msgServer{k} }

func (m msgServer) UpdateParams(ctx context.Context, msg *types.MsgUpdateParams,
) (*types.MsgUpdateParamsResponse, error) {
	s, err := m.clock.Begin(ctx)
	if err != nil {
		return nil, err
	}
	if msg.Authority != m.authority {
		return nil, types.ErrUnauthorized.Wrapf("only %s can change the parameters", m.authority)
	}
	next := msg.Params.Complete(s.Rules)
	if err := s.Rules.ValidateChange(next); err != nil {
		return nil, err
	}
	if err := m.terms.requireTermsKept(s, next); err != nil {
		return nil, err
	}
	if err := m.clock.Params.Set(s, next); err != nil {
		return nil, err
	}
	return &types.MsgUpdateParamsResponse{}, s.Emit(&types.EventParamsUpdated{Params: next})
}
