package chain

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/internal/retry"
)

const blocksPerResend = 3

// offer is one signed form of a transaction. All offers of one attempt have the same expiry, which is
// their nonce, so the chain runs at most one of them.
type offer struct {
	tx    cmttypes.Tx
	key   cmttypes.TxKey
	gas   uint64
	price sdk.DecCoin
}

// landing is how a transaction ended in a block.
type landing struct {
	offer
	height  int64
	outcome *abci.ExecTxResult
}

// deliver broadcasts an offer, and better ones while blocks are full. It reads each block from height
// on, until one holds an offer or is past their expiry.
func (s *sending) deliver(ctx context.Context, first offer, height int64) (*landing, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s.offers = []offer{first}
	// Only a first refusal is final. Later, other nodes may hold the transaction.
	switch err := s.client.broadcast(ctx, first.tx); {
	case errors.Is(err, sdkerrors.ErrMempoolIsFull), errors.Is(err, ErrUnreachable):
		s.resend(ctx)
	case err != nil:
		return nil, err
	}
	for sentAt := height - 1; ; height++ {
		blockTime, landed, latest, err := s.client.awaitBlock(ctx, height, s.offers)
		switch {
		case err != nil:
			return nil, fmt.Errorf("%w (%X): %w", ErrUnconfirmed, s.offers[len(s.offers)-1].key, err)
		case landed != nil:
			return landed, nil
		case blockTime.After(s.expiry):
			return nil, errExpired
		case height >= latest && height >= sentAt+blocksPerResend:
			sentAt = height
			s.resend(ctx)
		}
	}
}

// resend sends the last offer again or, if the node's blocks are full, a new one. Even at the same
// price a new one helps: nodes do not take back bytes that they have once pushed out.
func (s *sending) resend(ctx context.Context) {
	last := s.offers[len(s.offers)-1]
	if price, crowded := s.outbid(ctx, last); crowded {
		if next, err := s.offer(last.gas+1, price); err == nil {
			last, s.offers = next, append(s.offers, next)
		}
	}
	_ = s.client.broadcast(ctx, last.tx)
}

// broadcast sends tx to one node, once. After an error that matches ErrUnreachable the node may have
// it all the same; any other error is a refusal.
func (c *Client) broadcast(ctx context.Context, tx cmttypes.Tx) error {
	n := c.current.Load()
	if err := c.checkChain(ctx, n); err != nil {
		c.leave(n)
		return ErrUnreachable
	}
	answer, err := n.rpc.BroadcastTxSync(ctx, tx)
	switch {
	case err == nil && answer.Code == abci.CodeTypeOK:
		return nil
	case err == nil:
		return reject(answer.Codespace, answer.Code, answer.Log)
	case strings.Contains(strings.ToLower(err.Error()), "too large"):
		return errors.New(n.callError(ctx, err).Error())
	case errors.Is(n.callError(ctx, err), ErrUnreachable):
		c.leave(n)
		return ErrUnreachable
	default:
		// It has the transaction already, or will when it is sent again.
		return nil
	}
}

// awaitBlock waits for a block and looks the offers up in it. It outlasts a short outage, and a node
// that does not have the block or its results yet.
func (c *Client) awaitBlock(
	ctx context.Context, height int64, offers []offer,
) (blockTime time.Time, landed *landing, latest int64, err error) {
	if latest, err = c.nextBlock(ctx, height); err != nil {
		return blockTime, nil, 0, err
	}
	for began, turned := time.Now(), time.Now(); ; {
		n := c.current.Load()
		blockTime, landed, err = c.lookUp(ctx, height, offers)
		if err == nil || time.Since(began) > outageLimit {
			return blockTime, landed, latest, err
		}
		if time.Since(turned) > lagPatience {
			c.leave(n)
			turned = time.Now()
		}
		if !retry.Pause(ctx, pollInterval) {
			return blockTime, nil, 0, ctx.Err()
		}
	}
}
