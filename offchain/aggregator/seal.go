package aggregator

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// maxBatchFiles is as many as providers list for a deal of one MDU.
	maxBatchFiles = 1 << 13

	firstRetry = time.Second
	lastRetry  = time.Minute
)

// batch is the files of one deal. It is synced before the deal is paid for and
// always builds the same CID, so after a restart Put finds that deal again.
type batch struct {
	Files []piece.CID `json:"files"`
	// Size is padded.
	Size   uint64           `json:"size"`
	Layout aggregate.Layout `json:"layout"`
}

func (a *aggregator) sealLoop(ctx context.Context) {
	for retry := firstRetry; ctx.Err() == nil; {
		b, err := a.nextBatch(ctx)
		if err == nil {
			err = a.seal(ctx, b)
		}
		if ctx.Err() != nil {
			return
		}
		if a.failing.Store(err != nil); err == nil {
			retry = firstRetry
			continue
		}
		a.log.Error("cannot seal a deal; its files are kept", "retry_in", retry, "err", err)
		worker.Pause(ctx, retry)
		retry = min(2*retry, lastRetry)
	}
}

// nextBatch returns the unfinished batch, or waits until a new one is due.
func (a *aggregator) nextBatch(ctx context.Context) (b batch, err error) {
	text, err := a.queue.Get([]byte(batchKey))
	if err == nil {
		err = json.Unmarshal(text, &b)
		return b, err
	} else if !isLost(err) {
		return b, err
	}
	for {
		var aged <-chan time.Time
		if files := a.queue.oldest(maxBatchFiles); len(files) > 0 {
			var full bool
			b, full = fill(files, uint64(a.config.SealSize))
			wait := min(time.Until(files[0].since), 0) + time.Duration(a.config.SealAge)
			if full || wait <= 0 {
				break
			}
			aged = time.After(wait)
		}
		select {
		case <-ctx.Done():
			return b, ctx.Err()
		case <-a.queue.arrived:
		case <-aged:
		}
	}
	if text, err = json.Marshal(b); err != nil {
		return b, err
	}
	return b, a.queue.put([]byte(batchKey), text)
}

// fill takes files in order until one does not fit in most padded bytes, and
// gives them the smallest deal. The first is taken even if the settings have
// shrunk since it came.
func fill(files []*waiting, most uint64) (b batch, full bool) {
	var used uint64
	fits := func(files int, used, size uint64) bool {
		index := layoutFor(files, size).Entries(size) * aggregate.EntrySize
		return used+index <= size && index <= size/2
	}
	for i, file := range files {
		span, _ := aggregate.Layout{Unaligned: true}.Span(file.cid.Size)
		if i > 0 && !fits(i+1, used+span, most) {
			break
		}
		b.Files, used = append(b.Files, file.cid), used+span
	}
	for b.Size = aggregate.MinSize; !fits(len(b.Files), used, b.Size); {
		b.Size *= 2
	}
	b.Layout = layoutFor(len(b.Files), b.Size)
	return b, len(b.Files) < len(files) || len(b.Files) == maxBatchFiles
}

func layoutFor(files int, size uint64) aggregate.Layout {
	return aggregate.Layout{IndexEntries: aggregate.IndexEntriesFor(files, size), Unaligned: true}
}

// seal makes the batch an active deal, and then swaps its files for their receipts.
func (a *aggregator) seal(ctx context.Context, b batch) error {
	digests, damaged, err := a.digest(b.Files)
	if err != nil {
		return err
	}
	var changes pack.Batch
	changes.Delete([]byte(batchKey))
	if len(damaged) > 0 {
		a.log.Error("dropping files that the disk has damaged; their senders must send them again", "cids", damaged)
		return a.queue.remove(damaged, &changes)
	}
	packed, err := aggregate.Build(digests, aggregate.Options{Size: b.Size, Layout: b.Layout})
	if err != nil {
		return err
	}
	cid := packed.CID()
	options := a.terms()
	options.CID, options.Layout = &cid, b.Layout
	stored, err := a.client.Put(ctx, a.signer, packed.Reader(func(file int, p []byte, offset uint64) error {
		_, err := a.queue.ReadAt(fileKey(b.Files[file]), p, int64(timeBytes+offset))
		return err
	}), int64(cid.Size), options)
	if err != nil {
		return err
	}
	stored.LogUnhelpful(a.log)
	if err := addReceipts(&changes, packed, stored.Deal.Id, b.Files); err != nil {
		return err
	}
	if err := a.queue.remove(b.Files, &changes); err != nil {
		return fmt.Errorf("deal %d is active, but its receipts cannot be saved: %w", stored.Deal.Id, err)
	}
	a.sealed.Inc()
	a.log.Info("sealed a deal", "deal", stored.Deal.Id, "cid", cid, "files", len(b.Files))
	a.collect(ctx)
	return nil
}

// terms are those of every deal.
func (a *aggregator) terms() client.PutOptions {
	options := client.PutOptions{Term: time.Duration(a.config.Term), Slots: a.config.Slots, Renew: a.config.Renew}
	if a.config.MaxPrice != 0 {
		options.MaxPrice = new(types.Coin(math.NewIntFromUint64(a.config.MaxPrice)))
	}
	return options
}

func (a *aggregator) digest(files []piece.CID) (digests []aggregate.Digest, damaged []piece.CID, err error) {
	for _, cid := range files {
		value, err := a.queue.Get(fileKey(cid))
		if err != nil && !isLost(err) {
			return nil, nil, err
		}
		digest, sumErr := aggregate.Sum(bytes.NewReader(value[min(timeBytes, len(value)):]), cid.Size)
		if errors.Join(err, sumErr) != nil || digest.CID != cid {
			damaged = append(damaged, cid)
		}
		digests = append(digests, digest)
	}
	return digests, damaged, nil
}

func addReceipts(changes *pack.Batch, packed *aggregate.Aggregate, id types.DealID, files []piece.CID) error {
	for i, cid := range files {
		receipt, err := folder.NewReceipt(packed, i, uint64(id))
		if err != nil {
			return err
		}
		text, err := receipt.MarshalJSON()
		if err != nil {
			return err
		}
		changes.Put(receiptKey(cid), text)
	}
	list, err := json.Marshal(files)
	changes.Put(dealKey(id), list)
	return err
}

func (a *aggregator) collect(ctx context.Context) {
	if _, err := a.queue.Collect(ctx); err != nil && ctx.Err() == nil {
		a.log.Warn("cannot collect the store", "err", err)
	}
}
