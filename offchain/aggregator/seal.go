package aggregator

import (
	"cmp"
	"context"
	stdmath "math"
	"path/filepath"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/internal/sealer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// payFor gives the aggregator its payer, and a sealer for the queue.
func (a *aggregator) payFor(queue *sealer.Queue, home string, connect payer.Connector) error {
	paying, err := payer.Open(payer.Config{
		Path: filepath.Join(home, Name+"-spending.json"), DailyBudget: cmp.Or(a.config.DailyBudget, stdmath.MaxUint64),
		Term: time.Duration(a.config.Term), Slots: a.config.Slots, DealSize: uint64(a.config.SealSize),
		Connect: connect, Resumes: queue.Resumes, Log: a.log,
	})
	if err != nil {
		return err
	}
	queue.ReportTo(func(backlog payer.Load, _ int) { paying.Owe(backlog) })
	a.payer = paying
	a.queue = &sealer.Sealer{
		Queue: queue, Log: a.log, Deal: a.deal,
		Patience: func() time.Duration { return time.Duration(a.config.SealAge) },
		Dropped: func(cids []piece.CID) {
			a.log.Error("dropped files that the disk has damaged; their senders must send them again", "cids", cids)
		},
	}
	return nil
}

// deal stores an aggregate, whose files the changes swap for their receipts.
func (a *aggregator) deal(ctx context.Context, packed sealer.Packed, changes *pack.Batch) (types.DealID, error) {
	options := a.terms()
	options.CID, options.Layout = new(packed.CID()), packed.Layout()
	stored, err := a.payer.Put(ctx, payer.Acknowledged, packed.Data, options)
	if err != nil {
		return 0, err
	}
	return stored.Deal.Id, addReceipts(changes, packed.Aggregate, stored.Deal.Id)
}

// terms are those of every deal.
func (a *aggregator) terms() client.PutOptions {
	options := client.PutOptions{Term: time.Duration(a.config.Term), Slots: a.config.Slots, Renew: a.config.Renew}
	if a.config.MaxPrice != 0 {
		options.MaxPrice = new(types.Coin(math.NewIntFromUint64(a.config.MaxPrice)))
	}
	return options
}
