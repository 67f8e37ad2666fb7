package payer

import (
	"context"
	"errors"
	"fmt"
	"io"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Chain is what a payer needs of the chain and its providers. Link is the real one.
type Chain interface {
	// Owner is the account that owns the deals.
	Owner() string
	// Tip is the node's newest block that can be queried. The error matches ErrBehind if the node is catching up.
	Tip(ctx context.Context) (chainID string, height int64, _ error)
	Account(ctx context.Context, height int64) (Account, error)
	// Deals lists the owner's deals for some bytes, oldest first, with those that have ended lately.
	Deals(ctx context.Context, height int64, cid piece.CID) ([]types.Deal, error)
	// Due and Put are the client's, for options that have a CID.
	Due(ctx context.Context, height int64, options client.PutOptions) (cost, deposit math.Int, _ error)
	Put(ctx context.Context, data io.ReaderAt, options client.PutOptions) (*client.Stored, error)
	// Cancel gives up a deal that Put has begun. The deal stays if the owner keeps it for another reason too.
	Cancel(ctx context.Context, deal types.Deal) error
	// Send runs a message. Unless the error matches chain.ErrUnconfirmed, one that fails has had no effect.
	Send(ctx context.Context, msg sdk.Msg) error
}

// Connector returns the chain, and may dial it first.
type Connector func(context.Context) (Chain, error)

// Account is the owner's money after one block, in unil, and the prices then.
type Account struct {
	// PerEpoch is what the owner's deals take from Renewals, its renewal balance.
	Balance, Renewals, PerEpoch math.Int
	Params                      types.Params
	// GasPrice is what the owner pays for a unit of gas.
	GasPrice math.LegacyDec
	// Granted is set if the owner is an operator for whom the worker's key acts. The key then pays the fees, and
	// the renewal balance is the operator's business.
	Granted bool
}

// Link is a worker's connection to its chain.
type Link struct {
	Node   *chain.Client
	Client *client.Client
	Signer *chain.Signer
}

// Connect is the Connector of a worker that is connected already.
func (l Link) Connect(context.Context) (Chain, error) { return l, nil }

// Owner implements Chain.
func (l Link) Owner() string { return l.Signer.Address() }

// Tip implements Chain.
func (l Link) Tip(ctx context.Context) (chainID string, height int64, _ error) {
	status, err := l.Node.Status(ctx)
	switch {
	case err != nil:
		return "", 0, err
	case status.ChainID != l.Node.ChainID():
		return "", 0, fmt.Errorf("%w: it is now on chain %.64q", chain.ErrUnreachable, status.ChainID)
	case status.CatchingUp:
		return "", 0, fmt.Errorf("%w: it is catching up, at block %d", ErrBehind, status.Height)
	}
	height, err = l.Node.Height(ctx)
	// The two answers may be of different nodes. The state after a node's newest block may not be ready.
	if err == nil && height < status.Height-1 {
		return "", 0, fmt.Errorf("%w: it has the state of block %d, not %d", ErrBehind, height, status.Height)
	}
	return status.ChainID, height, err
}

// Account implements Chain.
func (l Link) Account(ctx context.Context, height int64) (Account, error) {
	then := chain.AtHeight(ctx, height)
	params, err := l.Node.Nilstore().Params(then, &types.QueryParamsRequest{})
	if err != nil {
		return Account{}, err
	}
	renewals, err := l.Node.Nilstore().Renewals(then, &types.QueryRenewalsRequest{Owner: l.Owner()})
	if err != nil {
		return Account{}, err
	}
	balance, err := l.Node.Balance(then, l.Owner())
	if err != nil {
		return Account{}, err
	}
	account := Account{
		Balance: balance, Renewals: renewals.Balance.Amount, PerEpoch: renewals.PerEpoch.Amount,
		Params: params.Params, GasPrice: math.LegacyZeroDec(), Granted: l.Owner() != l.Signer.KeyAddress(),
	}
	if account.Granted {
		return account, nil
	}
	price, err := l.Signer.GasPrice(ctx)
	switch {
	case errors.Is(err, sdkerrors.ErrInsufficientFunds): // The key has no account yet, and so nothing to share out.
	case err != nil:
		return Account{}, err
	default:
		account.GasPrice = price.Amount
	}
	return account, nil
}

// Deals implements Chain.
func (l Link) Deals(ctx context.Context, height int64, cid piece.CID) ([]types.Deal, error) {
	return chain.All(chain.AtHeight(ctx, height), l.Node,
		func(ctx context.Context, page *query.PageRequest) ([]types.Deal, *query.PageResponse, error) {
			request := &types.QueryDealsRequest{Owner: l.Owner(), Cid: cid.String(), Pagination: page}
			response, err := l.Node.Nilstore().Deals(ctx, request)
			return response.GetDeals(), response.GetPagination(), err
		})
}

// Due implements Chain.
func (l Link) Due(ctx context.Context, height int64, options client.PutOptions) (cost, deposit math.Int, _ error) {
	term, locked, err := l.Client.Due(chain.AtHeight(ctx, height), l.Owner(), *options.CID, options)
	return term.Amount, locked.Amount, err
}

// Put implements Chain.
func (l Link) Put(ctx context.Context, data io.ReaderAt, options client.PutOptions) (*client.Stored, error) {
	return l.Client.Put(ctx, l.Signer, data, int64(options.CID.Size), options)
}

// Cancel implements Chain.
func (l Link) Cancel(ctx context.Context, deal types.Deal) error {
	pins, err := l.Client.PinsOn(ctx, client.Deal{Deal: deal})
	if err != nil {
		return err
	}
	others := len(pins)
	for _, pin := range pins {
		if pin.Label != "" || pin.Cid != deal.Cid {
			continue
		}
		if pin.Deals == 1 {
			// With the pin's id, an order that runs late cannot hit a later put of the same bytes.
			return l.Client.Unpin(ctx, l.Signer, types.PinRef{Cid: pin.Cid, Id: pin.Id}, true)
		}
		// The pin has other deals, as that of a folder with this manifest would, and removing it would end those.
		others--
	}
	if others > 0 {
		return nil
	}
	return l.Send(ctx, &types.MsgCancelDeal{Owner: deal.Owner, DealId: deal.Id})
}

// Send implements Chain.
func (l Link) Send(ctx context.Context, msg sdk.Msg) error {
	_, err := l.Signer.Send(ctx, msg)
	return err
}
