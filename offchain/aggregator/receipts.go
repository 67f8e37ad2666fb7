package aggregator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const pruneInterval = 6 * time.Hour

// The store's keys, beside the sealer's.
const (
	// receiptPrefix and a CID have a stored file's receipt.
	receiptPrefix = "receipt/"
	// dealPrefix and a deal's id have the CIDs of its files.
	dealPrefix = "deal/"
)

func receiptKey(cid piece.CID) []byte { return []byte(receiptPrefix + cid.String()) }
func dealKey(id types.DealID) []byte  { return fmt.Appendf(nil, "%s%020d", dealPrefix, uint64(id)) }

func addReceipts(changes *pack.Batch, packed *aggregate.Aggregate, id types.DealID) error {
	files := make([]piece.CID, packed.Len())
	for i := range files {
		receipt, err := folder.NewReceipt(packed, i, uint64(id))
		if err != nil {
			return err
		}
		text, err := receipt.MarshalJSON()
		if err != nil {
			return err
		}
		files[i] = receipt.CID
		changes.Put(receiptKey(receipt.CID), text)
	}
	list, err := json.Marshal(files)
	changes.Put(dealKey(id), list)
	return err
}

// receipt returns nil for a file that has none.
func (a *aggregator) receipt(cid piece.CID) (*folder.Receipt, error) {
	text, err := a.queue.Get(receiptKey(cid))
	if pack.IsLost(err) {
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
	for running := true; running; running = retry.Pause(ctx, pruneInterval) {
		if err := a.prune(ctx); err != nil && ctx.Err() == nil {
			a.log.Warn("cannot delete old receipts", "err", err)
		}
		a.queue.Tidy(ctx)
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
			err = a.queue.Steady(func() error { return a.dropReceipts(types.DealID(id)) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// dropReceipts leaves those of files that have been stored again.
func (a *aggregator) dropReceipts(id types.DealID) error {
	var files []piece.CID
	list, err := a.queue.Get(dealKey(id))
	if err == nil {
		err = json.Unmarshal(list, &files)
	}
	if err != nil && !pack.IsLost(err) {
		return err
	}
	var changes pack.Batch
	for _, cid := range files {
		receipt, err := a.receipt(cid)
		if err != nil {
			return err
		}
		if receipt == nil || receipt.DealID == uint64(id) {
			changes.Delete(receiptKey(cid))
		}
	}
	changes.Delete(dealKey(id))
	return a.queue.Commit(&changes)
}
