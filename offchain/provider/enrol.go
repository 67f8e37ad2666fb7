package provider

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/enrolment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Terms is what an operator offers. For a provider that is registered, a zero keeps its value.
type Terms struct {
	Endpoint, Moniker string
	// Domain names the host or site that it shares with other providers. types.NoDomain removes it.
	Domain   string
	Capacity uint64
	// Bond is the total. If nil, it is raised to the least that the capacity needs.
	Bond math.Int
	// FeeFunds is what the worker's key is topped up to when it has less than half of it.
	FeeFunds math.Int
}

// Enrolment is the outcome of Enrol.
type Enrolment struct {
	Provider string `json:"provider"`
	worker.Enrolment
}

// Enrol makes home ready for Run: it writes the settings and a worker's key there and, in one
// transaction, registers the operator, lets that key attest, prove and answer demands for it, and funds the key.
// It does only what is still to do. The operator's key never enters home.
func Enrol(
	ctx context.Context, client *chain.Client, operator *chain.Signer, home string, config Config, terms Terms,
) (*Enrolment, error) {
	address := operator.Address()
	if err := checkOperator(ctx, client, home, config, address); err != nil {
		return nil, err
	}
	plan := enrolment.NewPlan(client, operator)
	if err := planRegistration(ctx, client, plan, address, terms); err != nil {
		return nil, err
	}
	// The key is on disk before any money goes to it.
	config.Operator, config.ChainID = address, client.ChainID()
	if err := Settings().Write(home, config); err != nil {
		return nil, err
	}
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return nil, err
	}
	done := &Enrolment{Provider: address, Enrolment: worker.Enrolment{Worker: key.Address().String(), Home: home}}
	// The key gets only what it needs: it cannot move the bond, nor the earnings unless it is to refill itself.
	refill := plan.Revoke
	if config.RefillFromEarnings {
		refill = plan.Grant
	}
	if err := plan.Fund(ctx, done.Worker, terms.FeeFunds); err != nil {
		return nil, err
	}
	if err := plan.Grant(ctx, done.Worker, types.ProviderWorkerMessages()); err != nil {
		return nil, err
	}
	if err := refill(ctx, done.Worker, []string{sdk.MsgTypeURL(&types.MsgFundWorker{})}); err != nil {
		return nil, err
	}
	if done.Changes, err = plan.Send(ctx); err != nil {
		return nil, err
	}
	return done, nil
}

// checkOperator refuses to take a home from the provider that runs in it.
func checkOperator(ctx context.Context, client *chain.Client, home string, config Config, operator string) error {
	current, err := Address(home, config)
	if err != nil || current == operator {
		// A home without a key has no provider, and a bad key is reported when it is read again.
		return nil
	}
	_, err = client.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: current})
	if chain.IsNotFound(err) {
		return nil
	}
	return cmp.Or(err, fmt.Errorf("%s is the home of provider %s, not of %s", home, current, operator))
}

func planRegistration(
	ctx context.Context, client *chain.Client, plan *enrolment.Plan, address string, terms Terms,
) error {
	params, err := client.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return err
	}
	old := types.Provider{Status: types.ProviderLeft, Bond: math.ZeroInt()}
	if response, err := client.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: address}); err == nil {
		old = response.Provider
	} else if !chain.IsNotFound(err) {
		return err
	}
	want := old
	want.Endpoint, want.Moniker = cmp.Or(terms.Endpoint, old.Endpoint), cmp.Or(terms.Moniker, old.Moniker)
	want.Capacity = cmp.Or(terms.Capacity, old.Capacity)
	if terms.Domain != "" {
		if want.Domain, err = types.ParseDomain(terms.Domain); err != nil {
			return err
		}
	}
	if want.Endpoint == "" || want.Capacity == 0 {
		return errors.New("a new provider needs an endpoint and a capacity, " +
			"such as --endpoint https://store.example.org --capacity 2TiB")
	}
	if err := want.ValidateTerms(); err != nil {
		return err
	}
	want.Bond = terms.Bond
	if want.Bond.IsNil() {
		want.Bond = math.MaxInt(old.Bond, params.Params.RequiredBond(want.Capacity))
	}
	bond := types.Coin(want.Bond)
	offer := fmt.Sprintf("%s at %s, with a bond of %s", worker.Size(want.Capacity), want.Endpoint, bond)
	switch {
	case old.Status == types.ProviderLeft:
		plan.Add(&types.MsgRegisterProvider{
			Provider: address, Endpoint: want.Endpoint, Moniker: want.Moniker, Domain: want.Domain,
			Capacity: want.Capacity, Bond: bond,
		}, "registered "+offer)
	case want.Endpoint != old.Endpoint || want.Moniker != old.Moniker || want.Domain != old.Domain,
		want.Capacity != old.Capacity || !want.Bond.Equal(old.Bond):
		plan.Add(&types.MsgUpdateProvider{
			Provider: address, Endpoint: want.Endpoint, Moniker: want.Moniker, Domain: terms.Domain,
			Capacity: want.Capacity, Bond: &bond,
		}, "updated to "+offer)
	}
	return nil
}
