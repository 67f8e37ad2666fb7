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
	if err := s.rules.ValidateChange(msg.Params); err != nil {
		return nil, err
	}
	return &types.MsgUpdateParamsResponse{}, errors.Join(m.params.Set(ctx, msg.Params), s.emit(&types.EventParamsUpdated{Params: msg.Params}))
}
