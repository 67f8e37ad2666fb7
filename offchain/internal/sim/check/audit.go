package check

import (
	"cmp"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	minttypes "github.com/cosmos/cosmos-sdk/x/mint/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var minter = authtypes.NewModuleAddress(minttypes.ModuleName).String()

const (
	// fullMempoolGas is what 4,000 transactions of 32 MiB in all cost before their messages run.
	fullMempoolGas = 4000*80_000 + 32<<20*10
	// mostAllocs is several times what it takes to check a plain transaction again.
	mostAllocs = 3000
)

// checkWork bounds what a block costs every node and nobody pays for.
func checkWork(s *stage.Stage, b *node.Block) {
	if !s.Within(Bounded, float64(b.HookGas), app.BlockGasLimit) {
		s.Fail(Bounded, "the block's hooks took %d gas, more than all its transactions may", b.HookGas)
	}
	if !s.Within(Bounded, float64(b.RecheckGas), fullMempoolGas) {
		s.Fail(Bounded, "checking the mempool again took %d gas", b.RecheckGas)
	}
	if b.RecheckAllocs > mostAllocs {
		s.Fail(Bounded, "checking a waiting message again, which nobody pays for, took over %d allocations", mostAllocs)
	}
}

// Audit reads the whole state. What it finds does not go away, so it need not run after every block.
func (c *Checker) Audit() {
	s := c.stage
	ctx, keepers := s.Chain.Context(), s.Chain.App().Keepers
	storage, storageErr := keepers.NilstoreKeeper.ExportGenesis(ctx)
	availability, availabilityErr := keepers.AvailabilityKeeper.ExportGenesis(ctx)
	if err := cmp.Or(storageErr, availabilityErr); err != nil {
		s.Fail(Exported, "the state cannot be exported: %v", err)
		return
	}
	if err := cmp.Or(storage.Validate(), availability.Validate()); err != nil {
		s.Fail(Exported, "the exported state is not valid: %v", err)
	}
	if len(storage.Deals) != len(s.State.Deals) || len(storage.Holdings) != len(s.State.Holdings) {
		s.Fail(Exported, "the export and the simulator's mirror have different records")
	}
	for module, locked := range map[string]math.Int{
		types.ModuleName: storage.Locked(), datypes.ModuleName: availability.Locked(),
	} {
		has := keepers.BankKeeper.GetBalance(ctx, authtypes.NewModuleAddress(module), app.Denom)
		if !has.Amount.Equal(locked) {
			s.Fail(Conserved, "the account of %s has %s, and its records lock %s", module, has, locked)
		}
	}
	total := math.ZeroInt()
	keepers.BankKeeper.IterateAllBalances(ctx, func(_ sdk.AccAddress, coin sdk.Coin) bool {
		total = total.Add(coin.Amount)
		return false
	})
	if !total.Equal(c.money.supply) {
		s.Fail(Conserved, "the balances add up to %s, and the supply is %s", total, c.money.supply)
	}
	checkUnpaid(s, storage)
}

// checkUnpaid finds a record that locks less than a deposit, belongs to no deal, and has no day on which it goes.
func checkUnpaid(s *stage.Stage, g *types.GenesisState) {
	owners := map[string]bool{}
	for _, d := range g.Deals {
		owners[d.Owner] = true
	}
	for _, name := range g.Names {
		owners[name.Owner] = true
	}
	forEver := func(what, whose string) {
		s.Fail(Bounded, "%s of %s stays for good with no deposit", what, s.Name(whose))
	}
	// due reports whether a record has a day on which it goes, and the queue has not let that pass by far.
	due := func(epoch types.Epoch) bool { return epoch != 0 && s.State.Epoch.Number < epoch+50 }
	for _, count := range g.DealCounts {
		if !owners[count.Owner] {
			forEver("the count of deals", count.Owner)
		}
	}
	for _, pin := range g.Pins {
		if !owners[pin.Owner] && pin.State != types.PinUpdating {
			forEver("a pin", pin.Owner)
		}
	}
	for _, b := range g.RenewalBalances {
		if b.Balance.LT(g.Params.DealDeposit) && !due(b.ReturnEpoch) && !owners[b.Owner] {
			forEver("the renewal balance", b.Owner)
		}
	}
	for _, p := range g.Providers {
		if p.Locked().IsZero() && !due(p.ForgetEpoch) && p.Used == 0 && p.DueEpoch == 0 {
			forEver("the provider's record", p.Address)
		}
	}
}
