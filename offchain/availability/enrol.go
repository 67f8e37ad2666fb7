package availability

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"cosmossdk.io/math"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	nilstore "github.com/nilchain/nilchain/x/nilstore/types"
)

// Enrolment is the outcome of Enrol.
type Enrolment struct {
	// Validator is empty for a fisherman or a mirror that has no duties of a validator.
	Validator string `json:"validator"`
	Worker    string `json:"worker"`
	Home      string `json:"home"`
	// Changes says what was done on chain. It is empty if all was in place.
	Changes []string `json:"changes"`

	msgs []sdk.Msg
}

// Enrol makes home ready for Run. It writes the settings and a worker's key there, and tops the key
// up to feeFunds unil if it has under half of that. Given an endpoint, or if home was set up with
// one, it also registers the worker for the operator's validator and grants the key its messages.
// It does only what is still to do. The operator's key never enters home.
func Enrol(ctx context.Context, node *chain.Client, operator *chain.Signer, home string, config Config, endpoint string, feeFunds uint64) (*Enrolment, error) {
	if config.Operator != "" && config.Operator != operator.Address() {
		return nil, fmt.Errorf("%s is the home of the worker of %s, not of %s", home, config.Operator, operator.Address())
	}
	if endpoint == "" && config.Operator == "" && !config.Fisherman && !config.Mirror {
		return nil, errors.New("a validator's worker needs an endpoint; any other must be a fisherman or a mirror")
	}
	// The key is on disk before any money goes to it.
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return nil, err
	}
	e := &Enrolment{Worker: key.Address().String(), Home: home, Changes: []string{}}
	if endpoint != "" || config.Operator != "" {
		e.Validator = operator.Address()
		if err := cmp.Or(e.register(ctx, node, endpoint, key.PubKey().Bytes()), e.grant(ctx, node)); err != nil {
			return nil, err
		}
	}
	if err := e.fund(ctx, node, operator.Address(), math.NewIntFromUint64(feeFunds)); err != nil {
		return nil, err
	}
	if len(e.msgs) > 0 {
		if _, err := operator.Send(ctx, e.msgs...); err != nil {
			return nil, err
		}
	}
	config.Operator, config.ChainID = e.Validator, node.ChainID()
	return e, Settings().Write(home, config)
}

func (e *Enrolment) add(msg sdk.Msg, change string) {
	e.msgs, e.Changes = append(e.msgs, msg), append(e.Changes, change)
}

func (e *Enrolment) register(ctx context.Context, node *chain.Client, endpoint string, key []byte) error {
	got, err := types.NewQueryClient(node).Worker(ctx, &types.QueryWorkerRequest{Validator: e.Validator})
	if err != nil && !chain.IsNotFound(err) {
		return err
	}
	old := got.GetWorker()
	if endpoint = cmp.Or(endpoint, old.Endpoint); endpoint != old.Endpoint || !bytes.Equal(key, old.Key) {
		e.add(&types.MsgRegister{Validator: e.Validator, Endpoint: endpoint, Key: key}, "registered the worker at "+endpoint)
	}
	return types.ValidateContact(endpoint, key)
}

func (e *Enrolment) grant(ctx context.Context, node *chain.Client) error {
	existing, err := authz.NewQueryClient(node).Grants(ctx, &authz.QueryGrantsRequest{Granter: e.Validator, Grantee: e.Worker})
	if err != nil {
		return err
	}
	for _, url := range types.WorkerMessages() {
		wanted, err := codectypes.NewAnyWithValue(authz.NewGenericAuthorization(url))
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(existing.Grants, func(g *authz.Grant) bool {
			return g.Expiration == nil && g.Authorization.GetTypeUrl() == wanted.TypeUrl && bytes.Equal(g.Authorization.Value, wanted.Value)
		}) {
			e.add(&authz.MsgGrant{Granter: e.Validator, Grantee: e.Worker, Grant: authz.Grant{Authorization: wanted}}, "granted "+url+" to the worker's key")
		}
	}
	return nil
}

func (e *Enrolment) fund(ctx context.Context, node *chain.Client, from string, funds math.Int) error {
	got, err := banktypes.NewQueryClient(node).Balance(ctx, &banktypes.QueryBalanceRequest{Address: e.Worker, Denom: nilstore.Denom})
	if err != nil || got.Balance.Amount.MulRaw(2).GTE(funds) {
		return err
	}
	amount := nilstore.Coin(funds.Sub(got.Balance.Amount))
	e.add(&banktypes.MsgSend{FromAddress: from, ToAddress: e.Worker, Amount: sdk.NewCoins(amount)}, fmt.Sprintf("sent %s to the worker's key for fees", amount))
	return nil
}
