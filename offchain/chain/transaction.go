package chain

import (
	"context"
	"crypto/sha256"
	"errors"

	coretypes "github.com/cometbft/cometbft/rpc/core/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Transaction is how a transaction in a block ended.
type Transaction struct {
	Height, GasUsed int64
	// Err is nil if it succeeded.
	Err error
}

// Transaction looks one up by its hash. The error satisfies IsNotFound also if the node has pruned its block, or keeps
// no index, so it does not show that the transaction never ran.
func (c *Client) Transaction(ctx context.Context, hash [sha256.Size]byte) (Transaction, error) {
	found, err := call(ctx, c, func(n *node) (*coretypes.ResultTx, error) { return n.rpc.Tx(ctx, hash[:], false) })
	if err != nil && (errors.Is(err, ErrUnreachable) || ctx.Err() != nil) {
		return Transaction{}, err
	}
	if err != nil {
		return Transaction{}, types.ErrNotFound.Wrap(err.Error())
	}
	tx := Transaction{Height: found.Height, GasUsed: found.TxResult.GasUsed}
	if result := &found.TxResult; !result.IsOK() {
		tx.Err = reject(result.Codespace, result.Code, result.Log)
	}
	return tx, nil
}
