package payer

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/reads"
)

// readingStep is the most that goes into the reading balance at once, in unil, and readingLow is the balance below
// which more does. A payment that cannot be afforded is tried again with a quarter, down to that much.
const readingStep, readingLow = 1_000_000, 15_000

// Reading fills a worker's reading balance. Its Wallet can be handed out before the payer is open.
type Reading struct {
	// Use is that of reads. Where strangers ask for them, it should be the last.
	Use Use
	// Payer must be set before the first read.
	Payer *Payer
}

// Wallet returns one that lives on free allowances for as long as they last, and then on the worker's budget.
func (r *Reading) Wallet(key worker.Key, connect func(context.Context) (reads.Node, error)) *reads.Wallet {
	derived := reads.DeriveKey(key.Address().String(), key.Bytes())
	return reads.NewWallet(reads.Config{Key: derived, Connect: connect, Fund: r.fund, Low: readingLow})
}

func (r *Reading) fund(ctx context.Context, order reads.Order) error {
	p := r.Payer
	f, err := p.look(ctx)
	if err != nil {
		return err
	}
	for amount := uint64(readingStep); ; amount /= 4 {
		// Providers give credit by the deposit, so a reader that pays much needs more of it.
		deposit := max(amount, uint64(unil(f.params.DealDeposit)))
		price := p.config.bill(f, int64(amount), int64(deposit-min(deposit, order.Terms.Deposit)), 2*gasPerTransfer)
		err = p.spend(ctx, r.Use, price, func() (spent bool, _ error) {
			for _, msg := range order.Messages(amount, deposit) {
				if err := f.link.Send(ctx, msg); err != nil {
					return spent || errors.Is(err, chain.ErrUnconfirmed), err
				}
				spent = true
			}
			return true, nil
		})
		if err == nil {
			return nil
		}
		if !TooDear(err) || amount/4 < readingLow {
			return fmt.Errorf("cannot pay for reads: %w", err)
		}
	}
}
