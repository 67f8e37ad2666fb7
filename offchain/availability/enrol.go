package availability

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/enrolment"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// Enrolment is the outcome of Enrol.
type Enrolment struct {
	// Validator is empty for a fisherman or a mirror that has no duties of a validator.
	Validator string `json:"validator"`
	worker.Enrolment
}

// Enrol makes home ready for Run. It writes the settings and a worker's key there, and tops the key
// up to feeFunds unil if it has under half of that. Given an endpoint, or if home was set up with
// one, it also registers the worker for the operator's validator and grants the key its messages.
// It does only what is still to do. The operator's key never enters home.
func Enrol(ctx context.Context, node *chain.Client, operator *chain.Signer, home string, config Config,
	endpoint string, feeFunds math.Int,
) (*Enrolment, error) {
	if config.Operator != "" && config.Operator != operator.Address() {
		return nil, fmt.Errorf("%s is the home of the worker of %s, not of %s",
			home, config.Operator, operator.Address())
	}
	if endpoint == "" && config.Operator == "" && !config.Fisherman && !config.Mirror {
		return nil, errors.New("a validator's worker needs an endpoint; any other must be a fisherman or a mirror")
	}
	// The key is on disk before any money goes to it.
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return nil, err
	}
	e := &Enrolment{Enrolment: worker.Enrolment{Worker: key.Address().String(), Home: home}}
	plan := enrolment.NewPlan(node, operator)
	if endpoint != "" || config.Operator != "" {
		e.Validator = operator.Address()
		if err := e.register(ctx, node, plan, endpoint, key.PubKey().Bytes()); err != nil {
			return nil, err
		}
		if err := plan.Grant(ctx, e.Worker, types.WorkerMessages()); err != nil {
			return nil, err
		}
	}
	if err := plan.Fund(ctx, e.Worker, feeFunds); err != nil {
		return nil, err
	}
	if e.Changes, err = plan.Send(ctx); err != nil {
		return nil, err
	}
	config.Operator, config.ChainID = e.Validator, node.ChainID()
	return e, Settings().Write(home, config)
}

func (e *Enrolment) register(
	ctx context.Context, node *chain.Client, plan *enrolment.Plan, endpoint string, key []byte,
) error {
	got, err := types.NewQueryClient(node).Worker(ctx, &types.QueryWorkerRequest{Validator: e.Validator})
	if err != nil && !chain.IsNotFound(err) {
		return err
	}
	old := got.GetWorker()
	endpoint = cmp.Or(endpoint, old.Endpoint)
	if endpoint != old.Endpoint || !bytes.Equal(key, old.Key) {
		msg := &types.MsgRegister{Validator: e.Validator, Endpoint: endpoint, Key: key}
		plan.Add(msg, "registered the worker at "+endpoint)
	}
	return types.ValidateContact(endpoint, key)
}
