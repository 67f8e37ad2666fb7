package reading

import (
	"context"
	"errors"

	"cosmossdk.io/collections"

	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Import loads the records of a genesis that has been validated.
func (a *Accounts) Import(ctx context.Context, g *types.GenesisState) error {
	if g.LastReadingKeyId != 0 {
		if err := a.lastID.Set(ctx, uint64(g.LastReadingKeyId)); err != nil {
			return err
		}
	}
	return errors.Join(
		records.Import(ctx, a.keys.Set, g.ReadingKeys, func(k *types.ReadingKey) types.ReadingKeyID { return k.Id }),
		records.Each(g.ReadingBalances, func(b types.ReadingBalance) error {
			return a.setBalance(ctx, b.Owner, b.Balance)
		}),
		records.Each(g.ReadTotals, func(t types.ReadTotal) error {
			return a.totals.Set(ctx, collections.Join(t.KeyId, t.Provider), t.Total)
		}),
	)
}

// Export adds the records to a genesis.
func (a *Accounts) Export(ctx context.Context, g *types.GenesisState) error {
	last, err := records.OrZero(a.lastID.Get(ctx))
	g.LastReadingKeyId = types.ReadingKeyID(last)
	return errors.Join(err,
		records.All(ctx, a.keys, &g.ReadingKeys),
		records.Export(ctx, a.balances, &g.ReadingBalances, func(owner string, balance uint64) types.ReadingBalance {
			return types.ReadingBalance{Owner: owner, Balance: balance}
		}),
		records.Export(ctx, a.totals, &g.ReadTotals, func(key totalKey, total uint64) types.ReadTotal {
			return types.ReadTotal{KeyId: key.K1(), Provider: key.K2(), Total: total}
		}),
	)
}
