package aggregator

import (
	"context"
	"io"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (a *aggregator) newSealer(queue *sealer.Queue) *sealer.Sealer {
	return &sealer.Sealer{
		Queue: queue, Log: a.log, FullSize: uint64(a.config.SealSize), Deal: a.deal,
		Patience: func() time.Duration { return time.Duration(a.config.SealAge) },
		Dropped: func(cids []piece.CID) {
			a.log.Error("dropped files that the disk has damaged; their senders must send them again", "cids", cids)
		},
	}
}

// deal stores an aggregate, whose files the changes swap for their receipts.
func (a *aggregator) deal(ctx context.Context, packed *aggregate.Aggregate, data io.ReaderAt, changes *pack.Batch) (types.DealID, error) {
	options := a.terms()
	options.CID, options.Layout = new(packed.CID()), packed.Layout()
	stored, err := a.client.Put(ctx, a.signer, data, int64(packed.CID().Size), options)
	if err != nil {
		return 0, err
	}
	stored.LogUnhelpful(a.log)
	return stored.Deal.Id, addReceipts(changes, packed, stored.Deal.Id)
}

// terms are those of every deal.
func (a *aggregator) terms() client.PutOptions {
	options := client.PutOptions{Term: time.Duration(a.config.Term), Slots: a.config.Slots, Renew: a.config.Renew}
	if a.config.MaxPrice != 0 {
		options.MaxPrice = new(types.Coin(math.NewIntFromUint64(a.config.MaxPrice)))
	}
	return options
}
