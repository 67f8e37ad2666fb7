package aggregator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const pruneInterval = 6 * time.Hour

func dealKey(id types.DealID) []byte { return fmt.Appendf(nil, "%s%020d", dealPrefix, uint64(id)) }

// receipt returns nil for a file that has none.
func (q *queue) receipt(cid piece.CID) (*folder.Receipt, error) {
	text, err := q.Get(receiptKey(cid))
	if isLost(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	receipt := new(folder.Receipt)
	return receipt, receipt.UnmarshalJSON(text)
}

// lasting gives a receipt's deal the whole term again, and reports whether it could. A
// file that is sent again is otherwise stored again.
func (a *aggregator) lasting(ctx context.Context, receipt *folder.Receipt) (bool, error) {
	deal, err := a.client.CheckReceipt(ctx, *receipt)
	if errors.Is(err, client.ErrNotFound) || errors.Is(err, folder.ErrInvalidReceipt) {
		return false, nil
	}
	if err != nil || len(deal.Slots) < a.config.Slots {
		return false, err
	}
	if _, err = a.client.Keep(ctx, a.signer, deal, a.terms()); errors.Is(err, chain.ErrUnreachable) || ctx.Err() != nil {
		return false, err
	}
	return err == nil, nil
}

// pruneLoop deletes the receipts of deals that have ended.
func (a *aggregator) pruneLoop(ctx context.Context) {
	for running := true; running; running = worker.Pause(ctx, pruneInterval) {
		if err := a.prune(ctx); err != nil && ctx.Err() == nil {
			a.log.Warn("cannot delete old receipts", "err", err)
		}
		a.collect(ctx)
	}
}

func (a *aggregator) prune(ctx context.Context) error {
	keys, err := a.queue.Keys([]byte(dealPrefix), nil, 0)
	if err != nil || len(keys) == 0 {
		return err
	}
	// A node that is behind does not know of recent deals.
	if status, err := a.chain.Status(ctx); err != nil || status.CatchingUp || status.ChainID != a.chain.ChainID() {
		return err
	}
	for _, key := range keys {
		id, err := strconv.ParseUint(string(key[len(dealPrefix):]), 10, 64)
		if err != nil {
			return err
		}
		response, err := a.chain.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: id})
		if chain.IsNotFound(err) || err == nil && !response.Deal.Status.Live() {
			err = a.queue.dropReceipts(types.DealID(id))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// dropReceipts leaves those of files that have been stored again.
func (q *queue) dropReceipts(id types.DealID) error {
	q.changing.RLock()
	defer q.changing.RUnlock()
	var files []piece.CID
	list, err := q.Get(dealKey(id))
	if err == nil {
		err = json.Unmarshal(list, &files)
	}
	if err != nil && !isLost(err) {
		return err
	}
	var changes pack.Batch
	for _, cid := range files {
		receipt, err := q.receipt(cid)
		if err != nil {
			return err
		}
		if receipt == nil || receipt.DealID == uint64(id) {
			changes.Delete(receiptKey(cid))
		}
	}
	changes.Delete(dealKey(id))
	return q.Commit(&changes)
}
