package keeper

import (
	"context"
	"errors"

	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	nilstore "github.com/nilchain/nilchain/x/nilstore/types"
)

// The gas of each message, beyond that for the transaction's bytes. It covers the message's own
// work and what it leaves to the block hook.
const (
	gasRegister     = 2_000_000 // the next block stores a new set
	gasSubmit       = 1_000_000
	gasPerBacking   = 5_000
	gasVote         = 50_000
	gasPerCandidate = 15_000
	gasChallenge    = 500_000
	gasAnswer       = 200_000
	gasProveFraud   = 5_000_000
	gasSimple       = 50_000
)

type msgServer struct{ Keeper }

// NewMsgServer returns the handlers of the module's messages.
func NewMsgServer(k Keeper) types.MsgServer { return msgServer{k} }

func (m msgServer) Register(ctx context.Context, msg *types.MsgRegister) (*types.MsgRegisterResponse, error) {
	s, err := m.begin(ctx, gasRegister)
	if err != nil {
		return nil, err
	}
	validator, err := types.CanonicalAddress("the validator", msg.Validator)
	if err != nil {
		return nil, err
	}
	if err := types.ValidateContact(msg.Endpoint, msg.Key); err != nil {
		return nil, err
	}
	if _, err := s.validator(validator); err != nil {
		return nil, types.ErrUnauthorized.Wrapf("%s is not a validator's operator", validator)
	}
	w, err := s.worker(validator)
	if errors.Is(err, types.ErrNotFound) {
		w = types.Worker{Validator: validator, Earnings: math.ZeroInt()}
	} else if err != nil {
		return nil, err
	}
	w.Endpoint, w.Key = msg.Endpoint, msg.Key
	if err := s.workers.Set(s.ctx, validator, w); err != nil {
		return nil, err
	}
	if err := s.count(func(n *types.Counters) { n.SetIsStale = true }); err != nil {
		return nil, err
	}
	return &types.MsgRegisterResponse{}, s.ctx.EventManager().EmitTypedEvent(
		&types.EventRegistered{Validator: validator, Endpoint: msg.Endpoint})
}

func (m msgServer) Withdraw(ctx context.Context, msg *types.MsgWithdraw) (*types.MsgWithdrawResponse, error) {
	s, err := m.begin(ctx, gasSimple)
	if err != nil {
		return nil, err
	}
	w, err := s.worker(msg.Validator)
	if err != nil {
		return nil, err
	}
	if w.Earnings.IsZero() {
		return nil, types.ErrNothingOwed.Wrap("fees are shared out when retention ends")
	}
	owed := sdk.NewCoins(nilstore.Coin(w.Earnings))
	to := sdk.MustAccAddressFromBech32(w.Validator)
	if err := s.with.Bank.SendCoinsFromModuleToAccount(s.ctx, types.ModuleName, to, owed); err != nil {
		return nil, err
	}
	w.Earnings = math.ZeroInt()
	return &types.MsgWithdrawResponse{}, s.workers.Set(s.ctx, w.Validator, w)
}

func (m msgServer) UpdateParams(
	ctx context.Context, msg *types.MsgUpdateParams,
) (*types.MsgUpdateParamsResponse, error) {
	if authority, _ := types.CanonicalAddress("the authority", msg.Authority); authority != m.authority {
		return nil, types.ErrUnauthorized.Wrapf("only %s can change the parameters", m.authority)
	}
	if err := msg.Params.Validate(); err != nil {
		return nil, err
	}
	return &types.MsgUpdateParamsResponse{}, m.params.Set(ctx, msg.Params)
}
