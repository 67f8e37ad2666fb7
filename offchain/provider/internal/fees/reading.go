package fees

import (
	"context"
	"errors"
	"fmt"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// readingStep goes into the reading balance at once. It mends about 250 shards.
	readingStep = 200_000
	// ReadingLow is the balance below which another step does.
	ReadingLow = readingStep / 4

	fundReadsGas = 400_000
	day          = 24 * time.Hour
)

// FundReads is the Fund of the wallet with which the provider mends its shards. It leaves the key twice its reserve,
// so that attestations go on too.
func (b *Budget) FundReads(ctx context.Context, order reads.Order) error {
	f, err := b.readFunds(ctx)
	if err != nil {
		return err
	}
	amount := min(readingStep, b.ReadBudget)
	needed := math.NewIntFromUint64(amount).Add(f.fee(fundReadsGas)).Add(f.reserve.MulRaw(2))
	if order.Terms.Id == 0 {
		needed = needed.Add(b.Chain.Params().DealDeposit)
	}
	switch {
	case f.balance.LT(needed):
		return fmt.Errorf("the worker's key has %s, and needs %s to pay for reads",
			types.Coin(f.balance), types.Coin(needed))
	case amount == 0 || b.reads.Tokens() < float64(amount):
		return errors.New("read-budget is used up")
	}
	if _, err := b.Signer.Send(ctx, order.Messages(amount, 0)...); err != nil {
		return err
	}
	b.reads.AllowN(time.Now(), int(amount))
	b.Log.Info("paid into the reading balance", "unil", amount)
	b.CheckSoon()
	return nil
}
