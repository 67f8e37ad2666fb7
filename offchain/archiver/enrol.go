package archiver

import (
	"context"
	"fmt"

	"cosmossdk.io/math"

	staking "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/enrolment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Enrolment is the outcome of Enrol.
type Enrolment struct {
	Validator string `json:"validator"`
	worker.Enrolment
}

// Enrol makes home ready for Run: it writes the settings and a worker's key there and, in one
// transaction, lets that key submit segments for the operator's validator, and tops it up to funds
// if it has less than half of that. It does only what is still to do.
func Enrol(
	ctx context.Context, client *chain.Client, operator *chain.Signer, home string, config Config, funds math.Int,
) (*Enrolment, error) {
	done := &Enrolment{Validator: operator.Address(), Enrolment: worker.Enrolment{Home: home}}
	validator, err := validatorOf(operator)
	if err != nil {
		return nil, err
	}
	_, err = staking.NewQueryClient(client).Validator(ctx, &staking.QueryValidatorRequest{ValidatorAddr: validator})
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

	plan := enrolment.NewPlan(client, operator)
	if err := plan.Fund(ctx, done.Worker, funds); err != nil {
		return nil, err
	}
	if err := plan.Grant(ctx, done.Worker, types.ArchiverMessages()); err != nil {
		return nil, err
	}
	done.Changes, err = plan.Send(ctx)
	return done, err
}
