// Package ledger moves the storage module's money: payments in and out, bonds, and what providers earn by proving.
//
// It is the only caller of the bank that moves coins. The module's account always holds exactly what the records
// lock, so a caller that takes or pays an amount changes a record by as much in the same step. A method that is given
// a deal or a provider changes that copy, and the caller saves it.
package ledger

import (
	"context"
	"errors"
	"fmt"

	"cosmossdk.io/collections"
	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Providers is what the ledger needs of the providers' records.
type Providers interface {
	Load(ctx context.Context, address string) (types.Provider, error)
	Save(s *step.Step, p *types.Provider) error
}

// Holdings is what the ledger needs of the holdings' records.
type Holdings interface {
	Load(ctx context.Context, provider string, id types.DealID, slot uint32) (types.Holding, error)
}

// History has the pool from which pieces of history are paid.
type History interface {
	Update(ctx context.Context, change func(*types.HistoryState) error) error
}

// scheduleKey is a provider and an epoch.
type scheduleKey = collections.Pair[string, types.Epoch]

// Ledger owns the schedule of providers' pay, and the runs of epochs that they have proved.
type Ledger struct {
	bank      types.BankKeeper
	providers Providers
	holdings  Holdings
	history   History

	rateChanges collections.Map[scheduleKey, types.RateChange]
	// streaks has, for the first epoch of each run, how many proofs came before it.
	streaks collections.Map[scheduleKey, uint64]
}

// New adds the ledger's collections to the module's store.
func New(sc records.Schema, bank types.BankKeeper, providers Providers, holdings Holdings, history History) *Ledger {
	key := collections.PairKeyCodec(collections.StringKey, records.EpochKey)
	return &Ledger{
		bank: bank, providers: providers, holdings: holdings, history: history,
		rateChanges: records.NewMap[types.RateChange](sc, 0x64, "rate_changes", key),
		streaks:     records.NewValues(sc, 0x65, "streaks", key, collections.Uint64Value),
	}
}

func coins(amount math.Int) sdk.Coins { return sdk.NewCoins(types.Coin(amount)) }

// Refund pays part of a deal's escrow to its owner.
func (l *Ledger) Refund(s *step.Step, d *types.Deal, amount math.Int) error {
	if amount.IsZero() {
		return nil
	}
	d.Escrow = d.Escrow.Sub(amount)
	if err := l.Pay(s, d.Owner, amount); err != nil {
		return err
	}
	return s.Emit(&types.EventDealRefunded{DealId: d.Id, Owner: d.Owner, Amount: amount})
}

// Take moves coins from an account into the module. The error names their purpose.
func (l *Ledger) Take(s *step.Step, from string, amount math.Int, purpose string) error {
	address, err := sdk.AccAddressFromBech32(from)
	if err != nil || amount.IsZero() {
		return err
	}
	err = l.bank.SendCoinsFromAccountToModule(s, address, types.ModuleName, coins(amount))
	return errorsmod.Wrapf(err, "cannot pay %s", purpose)
}

// Pay moves coins from the module to an account.
func (l *Ledger) Pay(s *step.Step, to string, amount math.Int) error {
	address, err := sdk.AccAddressFromBech32(to)
	if err != nil || amount.IsZero() {
		return err
	}
	return l.bank.SendCoinsFromModuleToAccount(s, types.ModuleName, address, coins(amount))
}

// PayBack is Pay for the block hook. What is owed to an account that may not receive coins, such as a
// module's, goes to the stakers.
func (l *Ledger) PayBack(s *step.Step, to string, amount math.Int) error {
	err := l.Pay(s, to, amount)
	if errors.Is(err, sdkerrors.ErrUnauthorized) {
		return l.PayAsFee(s, amount)
	}
	return err
}

// PayAsFee hands coins that nobody has a claim on to the stakers.
func (l *Ledger) PayAsFee(s *step.Step, amount math.Int) error {
	if amount.IsZero() {
		return nil
	}
	return l.bank.SendCoinsFromModuleToModule(s, types.ModuleName, authtypes.FeeCollectorName, coins(amount))
}

// Import loads the ledger of a genesis that has been validated. The module's account must hold exactly what that
// genesis locks.
func (l *Ledger) Import(s *step.Step, g *types.GenesisState) error {
	balance := l.bank.GetBalance(s, authtypes.NewModuleAddress(types.ModuleName), types.Denom)
	if !balance.Amount.Equal(g.Locked()) {
		return fmt.Errorf("the %s account holds %s, but bonds, escrows and earnings come to %s",
			types.ModuleName, balance, types.Coin(g.Locked()))
	}
	if err := records.Each(g.RateChanges, func(c types.RateChange) error { return l.changeRate(s, c) }); err != nil {
		return err
	}
	return records.Each(g.Streaks, func(r types.Streak) error {
		return l.streaks.Set(s, collections.Join(r.Provider, r.FirstEpoch), r.ProofsBefore)
	})
}

// Export adds the ledger to a genesis.
func (l *Ledger) Export(ctx context.Context, g *types.GenesisState) error {
	if err := records.All(ctx, l.rateChanges, &g.RateChanges); err != nil {
		return err
	}
	return records.Export(ctx, l.streaks, &g.Streaks, func(key scheduleKey, before uint64) types.Streak {
		return types.Streak{Provider: key.K1(), FirstEpoch: key.K2(), ProofsBefore: before}
	})
}
