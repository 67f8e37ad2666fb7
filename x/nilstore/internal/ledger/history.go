package ledger

import (
	"cosmossdk.io/math"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"

	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// CollectHistoryFees moves history's share of the last block's fees into its pool.
func (l *Ledger) CollectHistoryFees(s *step.Step) error {
	return l.history.Update(s, func(h *types.HistoryState) error {
		// x/distribution skips block 1, so what block 2 finds is that block's inflation.
		if s.Height <= 2 {
			return nil
		}
		fees := l.bank.GetBalance(s, authtypes.NewModuleAddress(authtypes.FeeCollectorName), types.Denom)
		share := s.Rules.HistoryFeeShare.MulInt(fees.Amount).TruncateInt()
		if share.IsZero() {
			return nil
		}
		h.Pool = h.Pool.Add(share)
		return l.bank.SendCoinsFromModuleToModule(s, authtypes.FeeCollectorName, types.ModuleName, coins(share))
	})
}

// drawHistoryPay takes an epoch's pay for that many pieces from the pool: the price of as many
// shards of a deal, or their share of the pool if that is less.
func (l *Ledger) drawHistoryPay(s *step.Step, pieces uint64) (math.Int, error) {
	pay := math.ZeroInt()
	if pieces == 0 {
		return pay, nil
	}
	err := l.history.Update(s, func(h *types.HistoryState) error {
		share := h.Pool.Mul(math.NewIntFromUint64(pieces)).Quo(math.NewIntFromUint64(max(pieces, h.Pieces)))
		pay = math.MinInt(s.Rules.SlotRate(pieces), share)
		h.Pool = h.Pool.Sub(pay)
		return nil
	})
	return pay, err
}
