package chain

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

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

	maxAttempts     = 5
	blocksPerResend = 3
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
// Send outlasts a dropped transaction and a restart of the node. After an error
// that matches ErrUnconfirmed, the transaction may have run or may yet run;
// after any other, its messages have had no effect.
func (s *Signer) Send(ctx context.Context, msgs ...sdk.Msg) (*Result, error) {
	packed, err := s.pack(msgs)
	if err != nil {
		return nil, err
	}
	ctx = AtHeight(ctx, 0)
	job := &sending{Signer: s, msgs: packed, lifetime: firstLifetime}
	for attempt := 1; ; attempt++ {
		result, err := job.attempt(ctx)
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
}

// adjust prepares another attempt if one may cure err, and else returns err.
// Each of these errors shows that the last transaction can no longer run.
func (s *sending) adjust(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, errExpired), errors.Is(err, sdkerrors.ErrTxTimeout):
		s.lifetime = min(2*s.lifetime, maxLifetime)
	case errors.Is(err, sdkerrors.ErrOutOfGas):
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
	s.height = header.Height
	terms, err := s.loadTerms(ctx)
	if err != nil {
		return nil, err
	}
	// The chain's clock decides, so ours may be wrong.
	expiry := header.Time.Add(s.lifetime + rand.N(lifetimeSpread))
	estimate, err := s.simulate(ctx, expiry, terms)
	if err != nil {
		return nil, err
	}
	s.gas = max(estimate+estimate/4+20_000, s.leastGas)
	fee := terms.fee(s.gas)
	draft, err := s.draft(s.msgs, expiry, fee)
	if err != nil {
		return nil, err
	}
	tx, err := s.sign(draft, terms.accountNumber)
	if err != nil {
		return nil, err
	}
	height, outcome, err := s.client.deliver(ctx, tx, header.Height+1, expiry)
	if err != nil {
		return nil, err
	}
	if !outcome.IsOK() {
		return nil, reject(outcome.Codespace, outcome.Code, outcome.Log)
	}
	return &Result{
		Height: height, Hash: fmt.Sprintf("%X", tx.Hash()), GasUsed: outcome.GasUsed, Fee: fee.Amount, Events: outcome.Events,
		data: outcome.Data, granted: s.granter != "",
	}, nil
}

// simulate returns the gas that the messages would use now.
func (s *sending) simulate(ctx context.Context, expiry time.Time, terms *terms) (uint64, error) {
	// Paying a fee costs gas, whatever its size.
	draft, err := s.draft(s.msgs, expiry, terms.fee(1))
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
		return 0, fmt.Errorf("node %s gives no usable estimate of gas", s.client.node.name)
	}
	return simulation.GasInfo.GasUsed, nil
}

// deliver broadcasts tx and reads each block from height on, until one holds tx
// or is past its expiry.
func (c *Client) deliver(ctx context.Context, tx cmttypes.Tx, height int64, expiry time.Time) (int64, *abci.ExecTxResult, error) {
	if err := ctx.Err(); err != nil {
		return 0, nil, err
	}
	// Only a first refusal is final. Later, other nodes may hold the transaction.
	if err := c.broadcast(ctx, tx); err != nil {
		return 0, nil, err
	}
	key := tx.Key()
	for sentAt := height - 1; ; height++ {
		blockTime, outcome, latest, err := c.awaitBlock(ctx, height, key)
		switch {
		case err != nil:
			return 0, nil, fmt.Errorf("%w (%X): %w", ErrUnconfirmed, tx.Hash(), err)
		case outcome != nil:
			return height, outcome, nil
		case blockTime.After(expiry):
			return 0, nil, errExpired
		case height >= latest && height >= sentAt+blocksPerResend:
			sentAt = height
			_ = c.broadcast(ctx, tx)
		}
	}
}

// broadcast fails only if the node has surely refused tx. With a lost answer or
// a full mempool, the caller watches blocks and sends the same bytes again.
func (c *Client) broadcast(ctx context.Context, tx cmttypes.Tx) error {
	answer, err := c.rpc.BroadcastTxSync(ctx, tx)
	switch {
	case err != nil && strings.Contains(strings.ToLower(err.Error()), "too large"):
		return c.callError(ctx, err)
	case err != nil, answer.Code == abci.CodeTypeOK:
		return nil
	}
	refusal := reject(answer.Codespace, answer.Code, answer.Log)
	if errors.Is(refusal, sdkerrors.ErrMempoolIsFull) {
		return nil
	}
	return refusal
}

// awaitBlock waits for a block and looks tx up in it, through a short outage.
func (c *Client) awaitBlock(ctx context.Context, height int64, tx cmttypes.TxKey) (blockTime time.Time, outcome *abci.ExecTxResult, latest int64, err error) {
	if latest, err = c.nextBlock(ctx, height); err != nil {
		return blockTime, nil, 0, err
	}
	for began := time.Now(); ; {
		blockTime, outcome, err = c.lookUp(ctx, height, tx)
		if !errors.Is(err, ErrUnreachable) || time.Since(began) > outageLimit {
			return blockTime, outcome, latest, err
		}
		if err := pause(ctx, pollInterval); err != nil {
			return blockTime, nil, 0, err
		}
	}
}
