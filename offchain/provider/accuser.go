package provider

import (
	"context"
	"errors"
	"log/slog"

	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// accuser sends mismatch proofs in the name of the worker's key, which pays the fee and gets the reward.
type accuser struct {
	mismatches <-chan *types.MsgVoidDeal
	budget     *fees.Budget
	log        *slog.Logger
}

func (a *accuser) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case msg := <-a.mismatches:
			msg.Sender = a.budget.Signer.KeyAddress()
			_, err := a.budget.SendOptional(ctx, msg, fees.BlobGas)
			if err == nil {
				a.log.Warn("voided a deal whose blob contradicts its root",
					"deal", msg.DealId, "mdu", msg.Mdu, "blob", msg.Blob)
			} else if !errors.Is(err, types.ErrDealStatus) && ctx.Err() == nil {
				a.log.Error("cannot send a mismatch proof", "deal", msg.DealId, "err", err)
			}
		}
	}
}
