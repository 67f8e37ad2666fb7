package keeper

import (
	"cmp"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// No record stays for good unless coins are locked with it. These are the ones that would.

// streaksPerForget bounds the records of one provider that a block deletes.
const streaksPerForget = 128

func (s step) hasDeals(owner string) (bool, error) {
	_, found, err := s.deals.Indexes.byOwner.lookUp(s.ctx, owner)
	return found, err
}

// forgetDealCount deletes the count of an owner that has no deal left. Its next draw is then as a new
// address's, which it could have used anyway.
func (s step) forgetDealCount(owner string) error {
	if has, err := s.hasDeals(owner); err != nil || has {
		return err
	}
	return s.dealCounts.Remove(s.ctx, owner)
}

// scheduleReturn starts or stops the time of a balance that is too small to be its own deposit.
func (s step) scheduleReturn(b *types.RenewalBalance) {
	if b.Balance.GTE(s.rules.DealDeposit) {
		b.ReturnEpoch = 0
	} else {
		b.ReturnEpoch = cmp.Or(b.ReturnEpoch, s.now.Number+types.IdleEpochs)
	}
}

// returnSmallBalance pays such a balance back, or starts its time again if its owner has a deal.
func (s step) returnSmallBalance(owner string) error {
	inUse, err := s.hasDeals(owner)
	if err != nil {
		return err
	}
	return s.updateBalance(owner, func(b *types.RenewalBalance) error {
		b.ReturnEpoch = 0
		if inUse {
			return nil
		}
		amount := b.Balance
		b.Balance = amount.Sub(amount)
		return s.payBack(owner, amount)
	})
}

// scheduleForgetting starts or stops the time of a provider that has left and withdrawn everything.
func (s step) scheduleForgetting(p *types.Provider) {
	if p.Status != types.ProviderLeft || !p.Locked().IsZero() {
		p.ForgetEpoch = 0
	} else {
		p.ForgetEpoch = cmp.Or(p.ForgetEpoch, max(s.now.Number+types.IdleEpochs, p.JailedUntilEpoch))
	}
}

// forgetProvider deletes such a provider's runs of proofs, and then its record. Its number is not
// given out again.
func (s step) forgetProvider(address string) error {
	own := collections.NewPrefixedPairRange[string, types.Epoch](address)
	streaks, err := records.Take(s.ctx, s.streaks, own, streaksPerForget)
	if err != nil {
		return err
	}
	err = each(streaks, func(streak collections.KeyValue[scheduleKey, uint64]) error {
		return s.streaks.Remove(s.ctx, streak.Key)
	})
	if err != nil || len(streaks) == streaksPerForget {
		return err
	}
	p, err := s.provider(address)
	if err != nil {
		return err
	}
	if err := s.numbered.Remove(s.ctx, p.Number); err != nil {
		return err
	}
	return s.providers.Remove(s.ctx, address)
}
