package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// recordBatch is how many files one transaction records, for about a tenth
	// of a block's gas. maxRecording such transactions are in flight.
	recordBatch  = 512
	maxRecording = 4
)

func layoutOf(deal folder.Deal) aggregate.Layout {
	if deal.Aggregate == nil {
		return aggregate.Layout{}
	}
	return deal.Aggregate.Layout()
}

// layoutOnChain is nil for plain FRC-0058.
func layoutOnChain(layout aggregate.Layout) *types.AggregateLayout {
	if layout == (aggregate.Layout{}) {
		return nil
	}
	return &types.AggregateLayout{IndexEntries: layout.IndexEntries, Unaligned: layout.Unaligned}
}

// RecordAggregate has the chain record where each file of an active aggregate
// lies. It skips what is recorded already, so it can be repeated.
func (c *Client) RecordAggregate(
	ctx context.Context, signer *chain.Signer, id types.DealID, a *aggregate.Aggregate,
) error {
	files := make([]int, a.Len())
	for i := range files {
		files[i] = i
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxRecording)
	for batch := range slices.Chunk(files, recordBatch) {
		group.Go(func() error { return recorder{c.view, signer, id, a}.record(ctx, batch) })
	}
	if err := group.Wait(); err != nil {
		return fmt.Errorf("cannot record the files of deal %d: %w", id, err)
	}
	return nil
}

// recorder has the chain record the files of one aggregate.
type recorder struct {
	view      chainview.View
	signer    *chain.Signer
	deal      types.DealID
	aggregate *aggregate.Aggregate
}

// record halves a batch that is too much for this chain's blocks.
func (r recorder) record(ctx context.Context, files []int) error {
	for ; len(files) > 0; files = files[1:] {
		known, err := r.view.Inclusions(ctx, r.aggregate.Segment(files[0]).CID.Name())
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(known, func(in types.Inclusion) bool { return in.DealId == r.deal }) {
			break
		}
	}
	if len(files) == 0 {
		return nil
	}
	proof, err := r.aggregate.Prove(files...)
	if err != nil {
		return err
	}
	msg := &types.MsgRecordInclusion{Sender: r.signer.Address(), DealId: r.deal, Proof: proof.Bytes()}
	_, err = r.signer.Send(ctx, msg)
	tooMuch := errors.Is(err, sdkerrors.ErrOutOfGas) || errors.Is(err, sdkerrors.ErrInvalidGasLimit) ||
		errors.Is(err, sdkerrors.ErrTxTooLarge)
	if !tooMuch || len(files) == 1 {
		return err
	}
	if err := r.record(ctx, files[:len(files)/2]); err != nil {
		return err
	}
	return r.record(ctx, files[len(files)/2:])
}

// CheckReceipt verifies a receipt's proof, and that its deal is readable and has
// the receipt's CID and layout. If it names no deal, any such deal will do. The
// error wraps ErrNotFound if there is none, and folder.ErrInvalidReceipt if the
// receipt is false.
func (c *Client) CheckReceipt(ctx context.Context, receipt folder.Receipt) (Deal, error) {
	if _, err := receipt.Verify(); err != nil {
		return Deal{}, err
	}
	deal, err := receiptDeal(ctx, c, receipt)
	switch {
	case chain.IsNotFound(err):
		return Deal{}, fmt.Errorf("%w: the chain has no deal %d", ErrNotFound, receipt.DealID)
	case err != nil:
		return Deal{}, err
	case deal.Cid != receipt.DealCID.String():
		return Deal{}, fmt.Errorf("%w: deal %d does not hold %s", folder.ErrInvalidReceipt, deal.Id, receipt.DealCID)
	case deal.Layout.Parse() != receipt.Layout:
		return Deal{}, fmt.Errorf("%w: deal %d has the layout %+v, not %+v",
			folder.ErrInvalidReceipt, deal.Id, deal.Layout.Parse(), receipt.Layout)
	case !deal.Status.Readable():
		return Deal{}, fmt.Errorf("%w: deal %d is %s", ErrNotFound, deal.Id, deal.Status.Word())
	}
	return dateOne(ctx, c.view, deal)
}

func receiptDeal(ctx context.Context, c *Client, receipt folder.Receipt) (types.Deal, error) {
	if receipt.DealID != 0 {
		return c.view.AnyDeal(ctx, types.DealID(receipt.DealID))
	}
	deals, err := c.files.ReadableDeals(ctx, receipt.DealCID.Name())
	if err != nil {
		return types.Deal{}, err
	}
	i := slices.IndexFunc(deals, func(d types.Deal) bool { return d.Layout.Parse() == receipt.Layout })
	return deals[max(i, 0)], nil
}

// RecordReceipt checks a receipt, and has the chain record what its proof shows.
func (c *Client) RecordReceipt(ctx context.Context, signer *chain.Signer, receipt folder.Receipt) (Deal, error) {
	deal, err := c.CheckReceipt(ctx, receipt)
	if err == nil {
		msg := &types.MsgRecordInclusion{Sender: signer.Address(), DealId: deal.Id, Proof: receipt.Proof.Bytes()}
		_, err = signer.Send(ctx, msg)
	}
	return deal, err
}
