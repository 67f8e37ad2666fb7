package archiver

import (
	"context"
	"slices"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"
	staking "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/history"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// node is what an archiver needs of the chain.
type node interface {
	transfer.Registry
	WaitHeight(ctx context.Context, height int64) (int64, error)
	state(ctx context.Context) (chainState, error)
	segment(ctx context.Context, index uint64) (*types.QuerySegmentResponse, segment.Header, error)
	// block returns a block as history holds it.
	block(ctx context.Context, height int64) ([]byte, error)
	// rank is the validator's place among those bonded, or after them, and the number of places.
	rank(ctx context.Context) (rank, places int, err error)
	// vote returns the height of the block that has taken the vote.
	vote(ctx context.Context, header segment.Header) (int64, error)
}

// chainState is what the chain says of archiving.
type chainState struct {
	*types.QueryHistoryResponse
	params types.Params
	height int64
}

// liveNode is a node that is reached by RPC.
type liveNode struct {
	*chain.Client
	types.QueryClient
	signer *chain.Signer
	blocks history.BlockFunc
}

func (n liveNode) state(ctx context.Context) (o chainState, err error) {
	if o.height, err = n.Height(ctx); err != nil {
		return o, err
	}
	params, err := n.Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return o, err
	}
	o.params = params.Params
	o.QueryHistoryResponse, err = n.History(ctx, &types.QueryHistoryRequest{})
	return o, err
}

func (n liveNode) segment(ctx context.Context, index uint64) (*types.QuerySegmentResponse, segment.Header, error) {
	found, err := n.Segment(ctx, &types.QuerySegmentRequest{Index: index})
	if err != nil {
		return nil, segment.Header{}, err
	}
	header, err := found.Segment.Header.Parse()
	return found, header, err
}

func (n liveNode) block(ctx context.Context, height int64) ([]byte, error) {
	block, err := n.blocks(ctx, height)
	if err != nil {
		return nil, err
	}
	message, err := block.ToProto()
	if err != nil {
		return nil, err
	}
	return message.Marshal()
}

func (n liveNode) rank(ctx context.Context) (rank, places int, err error) {
	list := func(ctx context.Context, page *query.PageRequest) ([]staking.Validator, *query.PageResponse, error) {
		request := &staking.QueryValidatorsRequest{Status: staking.BondStatusBonded, Pagination: page}
		got, err := staking.NewQueryClient(n.Client).Validators(ctx, request)
		return got.GetValidators(), got.GetPagination(), err
	}
	bonded, err := chain.All(ctx, n.Client, list)
	if err != nil {
		return 0, 0, err
	}
	own, err := validatorOf(n.signer)
	if err != nil {
		return 0, 0, err
	}
	rank = slices.IndexFunc(bonded, func(v staking.Validator) bool { return v.OperatorAddress == own })
	if rank < 0 {
		return len(bonded), len(bonded) + 1, nil
	}
	return rank, len(bonded), nil
}

// validatorOf gives an operator's address in the form that the staking module has.
func validatorOf(operator *chain.Signer) (string, error) {
	account, err := sdk.AccAddressFromBech32(operator.Address())
	return sdk.ValAddress(account).String(), err
}

func (n liveNode) vote(ctx context.Context, header segment.Header) (int64, error) {
	msg := &types.MsgSubmitSegment{Validator: n.signer.Address(), Header: types.NewSegmentHeader(header)}
	result, err := n.signer.Send(ctx, msg)
	if err != nil {
		return 0, err
	}
	return result.Height, nil
}
