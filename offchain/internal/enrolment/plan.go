// Package enrolment prepares the chain for a worker: it funds the worker's key, and lets it act for its operator.
package enrolment

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"cosmossdk.io/math"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Plan gathers what an operator has yet to do on chain for a worker, to be sent as one transaction.
type Plan struct {
	client   *chain.Client
	operator *chain.Signer
	msgs     []sdk.Msg
	changes  []string
}

// NewPlan returns a plan with nothing to do.
func NewPlan(client *chain.Client, operator *chain.Signer) *Plan {
	return &Plan{client: client, operator: operator, changes: []string{}}
}

// Add plans a message, with words for what it changes.
func (p *Plan) Add(msg sdk.Msg, change string) {
	p.msgs, p.changes = append(p.msgs, msg), append(p.changes, change)
}

// Fund tops a key up to funds if it has less than half of that. Nil funds plan nothing.
func (p *Plan) Fund(ctx context.Context, key string, funds math.Int) error {
	balance, err := p.client.Balance(ctx, key)
	if err != nil || funds.IsNil() || balance.MulRaw(2).GTE(funds) {
		return err
	}
	amount := types.Coin(funds.Sub(balance))
	p.Add(&banktypes.MsgSend{FromAddress: p.operator.Address(), ToAddress: key, Amount: sdk.NewCoins(amount)},
		fmt.Sprintf("sent %s to the worker's key for fees", amount))
	return nil
}

// Grant lets a key send messages of those types for the operator, unless it already can for ever.
func (p *Plan) Grant(ctx context.Context, key string, typeURLs []string) error {
	return p.eachGrant(ctx, key, typeURLs, func(url string, wanted *codectypes.Any, existing *authz.Grant) {
		if existing == nil || existing.Expiration != nil {
			grant := authz.Grant{Authorization: wanted}
			msg := &authz.MsgGrant{Granter: p.operator.Address(), Grantee: key, Grant: grant}
			p.Add(msg, "granted "+url+" to the worker's key")
		}
	})
}

// Revoke undoes Grant, where there is something to undo.
func (p *Plan) Revoke(ctx context.Context, key string, typeURLs []string) error {
	return p.eachGrant(ctx, key, typeURLs, func(url string, _ *codectypes.Any, existing *authz.Grant) {
		if existing != nil {
			msg := &authz.MsgRevoke{Granter: p.operator.Address(), Grantee: key, MsgTypeUrl: url}
			p.Add(msg, "revoked "+url+" from the worker's key")
		}
	})
}

// eachGrant visits each type with the authorization for it, and the key's grant of that or nil. The
// operator's own key needs none.
func (p *Plan) eachGrant(
	ctx context.Context, key string, typeURLs []string,
	visit func(url string, wanted *codectypes.Any, existing *authz.Grant),
) error {
	granter := p.operator.Address()
	if key == granter {
		return nil
	}
	request := &authz.QueryGrantsRequest{Granter: granter, Grantee: key}
	granted, err := authz.NewQueryClient(p.client).Grants(ctx, request)
	if err != nil {
		return err
	}
	for _, url := range typeURLs {
		wanted, err := codectypes.NewAnyWithValue(authz.NewGenericAuthorization(url))
		if err != nil {
			return err
		}
		var existing *authz.Grant
		for _, g := range granted.Grants {
			if g.Authorization.GetTypeUrl() == wanted.TypeUrl && bytes.Equal(g.Authorization.Value, wanted.Value) {
				existing = g
			}
		}
		visit(url, wanted, existing)
	}
	return nil
}

// Ungranted lists the types of message for which a key has no grant of any kind from an operator.
func Ungranted(ctx context.Context, client *chain.Client, operator, key string, typeURLs []string) ([]string, error) {
	if key == operator {
		return nil, nil
	}
	request := &authz.QueryGrantsRequest{Granter: operator, Grantee: key}
	granted, err := authz.NewQueryClient(client).Grants(ctx, request)
	if err != nil {
		return nil, err
	}
	lacking := slices.Clone(typeURLs)
	for _, grant := range granted.Grants {
		// A worker's messages have no authorization of their own.
		var generic authz.GenericAuthorization
		if grant.Authorization.GetTypeUrl() != codectypes.MsgTypeURL(&generic) {
			continue
		}
		if err := generic.Unmarshal(grant.Authorization.Value); err != nil {
			return nil, err
		}
		lacking = slices.DeleteFunc(lacking, func(url string) bool { return url == generic.Msg })
	}
	return lacking, nil
}

// Send carries the plan out, and says what changed. With nothing to do it sends nothing.
func (p *Plan) Send(ctx context.Context) (changes []string, err error) {
	if len(p.msgs) > 0 {
		_, err = p.operator.Send(ctx, p.msgs...)
	}
	return p.changes, err
}
