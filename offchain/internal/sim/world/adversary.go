package world

import (
	"strings"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/internal/sim/check"
	"github.com/nilchain/nilchain/offchain/internal/sim/opponent"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// adversary is the opponent with its place in the world: its purse, its providers and its share of the bond.
type adversary struct {
	*opponent.Opponent
	stage *stage.Stage
	purse stage.Key
}

func newAdversary(s *stage.Stage) *adversary {
	return &adversary{stage: s, purse: s.NewKey(stage.Opponent, s.Plan.Cast.Purse*stage.NIL)}
}

// join needs the chain.
func (a *adversary) join() {
	s := a.stage
	config := opponent.Config{
		Name: stage.Opponent, Key: a.purse.PrivKey, MaxBond: a.maxBond, Note: func(line string) { s.Debug("%s", line) },
	}
	for _, p := range s.Providers {
		if p.Hostile {
			config.Keys = append(config.Keys, p.Key.PrivKey)
		}
	}
	a.Opponent = opponent.New(s.Chain, config)
}

// maxBond keeps it under a third of the bond of the providers that live and stay.
func (a *adversary) maxBond() math.Int {
	honest := math.ZeroInt()
	for _, p := range a.stage.Providers {
		record := a.stage.State.Providers[p.Address]
		if !p.Hostile && !p.Dead && record != nil && record.Status != types.ProviderLeaving {
			honest = honest.Add(record.Bond)
		}
	}
	return honest.SubRaw(1).QuoRaw(2)
}

// wealth is all that the two sides own, in unil.
type wealth struct{ own, providers int64 }

func (a *adversary) wealth() (w wealth) {
	s := a.stage
	add := func(address string, amount math.Int) {
		switch name := s.Name(address); {
		case a.Owns(address) || strings.HasPrefix(name, stage.Opponent):
			w.own += amount.Int64()
		case strings.HasPrefix(name, "provider-"):
			w.providers += amount.Int64()
		}
	}
	ctx, keepers := s.Chain.Context(), s.Chain.App().Keepers
	keepers.BankKeeper.IterateAllBalances(ctx, func(address sdk.AccAddress, coin sdk.Coin) bool {
		add(address.String(), coin.Amount)
		return false
	})
	g, err := keepers.NilstoreKeeper.ExportGenesis(ctx)
	if err != nil {
		s.Fail(check.Exported, "%v", err)
		return w
	}
	for _, p := range g.Providers {
		add(p.Address, p.Locked())
	}
	for _, d := range g.Deals {
		// The query takes off the escrow what providers have earned.
		if now, err := s.Chain.Nilstore.Deal(ctx, &types.QueryDealRequest{DealId: uint64(d.Id)}); err == nil {
			add(d.Owner, now.Deal.Locked())
		}
	}
	for _, b := range g.RenewalBalances {
		add(b.Owner, b.Balance)
	}
	for _, name := range g.Names {
		add(name.Owner, name.Deposit)
	}
	for _, demand := range g.Demands {
		add(demand.Sender, math.NewIntFromUint64(demand.Bond))
	}
	for _, sweep := range g.Sweeps {
		add(sweep.Provider, sweep.Pay)
	}
	for _, b := range g.ReadingBalances {
		add(b.Owner, math.NewIntFromUint64(b.Balance))
	}
	for _, key := range g.ReadingKeys {
		add(key.Owner, math.NewIntFromUint64(key.Deposit))
	}
	return w
}
