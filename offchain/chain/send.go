package chain

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
)

const (
	// A transaction's lifetime doubles each time one expires unused. The chain
	// allows ten minutes.
	firstLifetime = time.Minute
	maxLifetime   = 8 * time.Minute
	// lifetimeSpread makes expiry times unique, to the nanosecond: the chain
	// tells a key's unordered transactions apart by them.
	lifetimeSpread = 10 * time.Second

	maxAttempts = 5
	// maxTxBytes is what fits, as hex, in a request to simulate it.
	maxTxBytes = 490_000
	// maxEstimate bounds the fee that a node can talk a signer into.
	maxEstimate = 1_000_000_000
)

var errExpired = errors.New("the transaction expired before a block took it")

// Send runs msgs as one transaction, at most once, and returns when its block
// is committed and can be queried. If the chain refuses it, the error matches
// the module's registered one under errors.Is.
//
// Send outlasts a dropped transaction and a restart of the node, and raises its
// fee while blocks are full. After an error that matches ErrUnconfirmed, the
// transaction may have run or may yet run; after any other, its messages have
// had no effect.
func (s *Signer) Send(ctx context.Context, msgs ...sdk.Msg) (*Result, error) {
	packed, err := s.pack(msgs)
	if err != nil {
		return nil, err
	}
	ctx = AtHeight(ctx, 0)
	job := &sending{Signer: s, msgs: packed, lifetime: firstLifetime}
	for attempt := 1; ; attempt++ {
		result, err := job.attempt(ctx)
		if attempt == maxAttempts && errors.Is(err, errExpired) && len(job.offers) > 1 {
			err = fmt.Errorf("%w; blocks are full, and the highest gas price is set to %s", err, s.maxPrice)
		}
		if err == nil || attempt == maxAttempts {
			return result, err
		}
		if err := job.adjust(ctx, err); err != nil {
			return nil, err
		}
	}
}

// sending is one call of Send.
type sending struct {
	*Signer
	msgs     []*codectypes.Any
	lifetime time.Duration
	// height is the node's as the last attempt began; gas is that attempt's limit.
	height        int64
	gas, leastGas uint64
	// These belong to the last attempt too.
	terms  *terms
	expiry time.Time
	offers []offer
}

// adjust prepares another attempt if one may cure err, and else returns err.
// Each of these errors shows that the last transaction can no longer run.
func (s *sending) adjust(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, errExpired), errors.Is(err, sdkerrors.ErrTxTimeout):
		s.lifetime = min(2*s.lifetime, maxLifetime)
	case errors.Is(err, sdkerrors.ErrOutOfGas) && s.gas > 0:
		// State has changed since the estimate.
		s.leastGas = 2 * s.gas
	case errors.Is(err, sdkerrors.ErrInsufficientFee) && s.fixedPrice == nil:
		s.setTerms(nil)
	case errors.Is(err, sdkerrors.ErrInvalidRequest) && strings.Contains(err.Error(), "unordered"):
		// The expiry is taken, or the node has just started and does not know
		// the time until its next block.
		_, err := s.client.nextBlock(ctx, s.height+1)
		return err
	default:
		return err
	}
	return nil
}

func (s *sending) attempt(ctx context.Context) (*Result, error) {
	header, err := s.client.lastHeader(ctx)
	if err != nil {
		return nil, err
	}
	s.height, s.gas = header.Height, 0
	if s.terms, err = s.loadTerms(ctx); err != nil {
		return nil, err
	}
	// The chain's clock decides, so ours may be wrong.
	s.expiry = header.Time.Add(s.lifetime + rand.N(lifetimeSpread))
	estimate, err := s.simulate(ctx)
	if err != nil {
		return nil, err
	}
	s.gas = max(estimate+estimate/4+20_000, s.leastGas)
	first, err := s.offer(s.gas, s.terms.gasPrice)
	if err != nil {
		return nil, err
	}
	landed, err := s.deliver(ctx, first, header.Height+1)
	if err != nil {
		return nil, err
	}
	outcome := landed.outcome
	if !outcome.IsOK() {
		return nil, reject(outcome.Codespace, outcome.Code, outcome.Log)
	}
	return &Result{
		Height: landed.height, Hash: fmt.Sprintf("%X", landed.key),
		GasUsed: outcome.GasUsed, Fee: feeFor(landed.gas, landed.price).Amount,
		Events: outcome.Events, data: outcome.Data, granted: s.granter != "",
	}, nil
}

func (s *sending) offer(gas uint64, price sdk.DecCoin) (offer, error) {
	draft, err := s.draft(s.msgs, s.expiry, feeFor(gas, price))
	if err != nil {
		return offer{}, err
	}
	tx, err := s.sign(draft, s.terms.accountNumber)
	return offer{tx: tx, key: tx.Key(), gas: gas, price: price}, err
}

// simulate returns the gas that the messages would use now.
func (s *sending) simulate(ctx context.Context) (uint64, error) {
	// Paying a fee costs gas, whatever its size.
	draft, err := s.draft(s.msgs, s.expiry, feeFor(1, s.terms.gasPrice))
	if err != nil {
		return 0, err
	}
	tx, err := draft.Marshal()
	if err != nil {
		return 0, err
	}
	if len(tx) > maxTxBytes {
		return 0, fmt.Errorf("the transaction has %d bytes; the limit is %d", len(tx), maxTxBytes)
	}
	// Unlike the gRPC service, this path keeps the error's code.
	answer, err := s.client.query(ctx, "/app/simulate", tx, 0)
	if err != nil {
		return 0, err
	}
	var simulation struct {
		GasInfo struct {
			GasUsed uint64 `json:"gas_used,string"`
		} `json:"gas_info"`
	}
	if err := json.Unmarshal(answer.Value, &simulation); err != nil || simulation.GasInfo.GasUsed > maxEstimate {
		return 0, fmt.Errorf("node %s gives no usable estimate of gas", s.client.Node())
	}
	return simulation.GasInfo.GasUsed, nil
}
