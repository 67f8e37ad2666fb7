package aggregator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/internal/payer"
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
	// A node that is behind may show a deal that has since ended, or lack one that is there.
	current, err := a.payer.Current(ctx)
	if err != nil {
		return false, err
	}
	deal, err := a.client.CheckReceipt(current, *receipt)
	if errors.Is(err, client.ErrNotFound) || errors.Is(err, folder.ErrInvalidReceipt) {
		return false, nil
	} else if err != nil {
		return false, httpapi.Refuse(http.StatusServiceUnavailable, "its node does not answer")
	}
	if len(deal.Slots) < a.config.Slots {
		return false, nil
	}
	options := a.terms()
	options.CID, options.Layout = &receipt.DealCID, receipt.Layout
	err = a.payer.Extend(ctx, options, func() error {
		// Another request may have extended it meanwhile.
		deal, err := a.client.DealByID(ctx, deal.Id)
		if err == nil {
			_, err = a.client.Keep(ctx, a.signer, deal, a.terms())
		}
		return err
	})
	if errors.Is(err, chain.ErrUnreachable) || errors.Is(err, chain.ErrUnconfirmed) || errors.Is(err, payer.ErrBehind) {
		return false, err
	}
	return err == nil, context.Cause(ctx)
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
	ctx, err = a.payer.Current(ctx)
	if err != nil {
		return err
	}
	newest, err := a.newestDeal(ctx)
	if err != nil {
		return err
	}
	for _, key := range keys {
		id, err := strconv.ParseUint(string(key[len(dealPrefix):]), 10, 64)
		if err != nil {
			return err
		}
		response, err := a.chain.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: id})
		if chain.IsNotFound(err) && types.DealID(id) > newest {
			// The node may not have come to it yet, and not know that it is behind.
			continue
		}
		if chain.IsNotFound(err) || err == nil && !response.Deal.Status.Live() {
			err = a.queue.Steady(func() error { return a.dropReceipts(types.DealID(id)) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// newestDeal returns the highest id of any file's deal that the node has, or zero.
func (a *aggregator) newestDeal(ctx context.Context) (types.DealID, error) {
	request := &types.QueryDealsRequest{Pagination: &query.PageRequest{Limit: 1, Reverse: true}}
	response, err := a.chain.Nilstore().Deals(ctx, request)
	if err != nil || len(response.Deals) == 0 {
		return 0, err
	}
	return response.Deals[0].Id, nil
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
