package archiver

import (
	"context"
	"fmt"
	"slices"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Enrolment is the outcome of Enrol.
type Enrolment struct {
	Validator string `json:"validator"`
	Worker    string `json:"worker"`
	Home      string `json:"home"`
	// Changes says what was done on chain. It is empty if all was in place.
	Changes []string `json:"changes"`
}

// Enrol makes home ready for Run: it writes the settings and a worker's key there and, in one
// transaction, lets that key submit segments for the operator's validator, and tops it up to funds
// if it has less than half of that. It does only what is still to do.
func Enrol(ctx context.Context, client *chain.Client, operator *chain.Signer, home string, config Config, funds math.Int) (*Enrolment, error) {
	done := &Enrolment{Validator: operator.Address(), Home: home, Changes: []string{}}
	account, err := sdk.AccAddressFromBech32(done.Validator)
	if err != nil {
		return nil, err
	}
	_, err = stakingtypes.NewQueryClient(client).Validator(ctx, &stakingtypes.QueryValidatorRequest{ValidatorAddr: sdk.ValAddress(account).String()})
	if chain.IsNotFound(err) {
		return nil, fmt.Errorf("%s does not operate a validator; use the key that created one", done.Validator)
	} else if err != nil {
		return nil, err
	}
	// The key is on disk before any money goes to it.
	config.Operator, config.ChainID = done.Validator, client.ChainID()
	if err := Settings().Write(home, config); err != nil {
		return nil, err
	}
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return nil, err
	}
	done.Worker = key.Address().String()

	var msgs []sdk.Msg
	held, err := banktypes.NewQueryClient(client).Balance(ctx, &banktypes.QueryBalanceRequest{Address: done.Worker, Denom: types.Denom})
	if err != nil {
		return nil, err
	}
	if held.Balance != nil && held.Balance.Amount.MulRaw(2).LT(funds) {
		amount := types.Coin(funds.Sub(held.Balance.Amount))
		msgs = append(msgs, banktypes.NewMsgSend(account, key.Address(), sdk.NewCoins(amount)))
		done.Changes = append(done.Changes, fmt.Sprintf("sent %s to the worker's key for fees", amount))
	}
	existing, err := authz.NewQueryClient(client).Grants(ctx, &authz.QueryGrantsRequest{Granter: done.Validator, Grantee: done.Worker})
	if err != nil {
		return nil, err
	}
	for _, url := range types.ArchiverMessages() {
		msg, err := authz.NewMsgGrant(account, key.Address(), authz.NewGenericAuthorization(url), nil)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(existing.Grants, func(g *authz.Grant) bool {
			return g.Expiration == nil && g.Authorization.Equal(msg.Grant.Authorization)
		}) {
			msgs, done.Changes = append(msgs, msg), append(done.Changes, "granted "+url+" to the worker's key")
		}
	}
	if len(msgs) > 0 {
		_, err = operator.Send(ctx, msgs...)
	}
	return done, err
}
