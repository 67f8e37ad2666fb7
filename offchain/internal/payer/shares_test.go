package payer

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// anySize is as likely to have few digits as many.
func anySize(random *rand.Rand, bits int) uint64 { return random.Uint64N(1 << random.IntN(bits)) }

func randomPayer(random *rand.Rand) *Payer {
	params := types.DefaultParams()
	params.Price = math.NewIntFromUint64(1 + anySize(random, 16))
	config := Config{
		DailyBudget: anySize(random, 32), CountDeposits: random.IntN(2) == 0, DealSize: 32 << 20,
		Term: time.Duration(1+random.IntN(1000)) * time.Hour, Slots: mdu.Slots + random.IntN(20),
	}
	return &Payer{
		config: config, ledger: &ledger{limit: config.DailyBudget},
		backlog: Load{Bytes: anySize(random, 28), Deals: uint64(random.IntN(3))},
		funds: &funds{
			params: params, gasPrice: math.LegacyNewDecWithPrec(int64(random.IntN(3)), 3),
			balance: int64(anySize(random, 32)), renewals: int64(anySize(random, 26)),
			perEpoch: int64(anySize(random, 14)),
		},
	}
}

func TestRenewalsNeverTakeWhatDataNeeds(t *testing.T) {
	random, filled := rand.New(rand.NewPCG(1, 1)), 0
	for range 20_000 {
		p := randomPayer(random)
		f, next := p.funds, Load{Bytes: 6, Deals: 1}
		owed := p.config.price(f, p.backlog)
		// An idle worker looks again and again.
		for range 8 {
			tookNext := p.Check(NewData, next) == nil
			amount, _ := p.refill()
			if amount == 0 {
				break
			}
			filled++
			f.balance, f.renewals = f.balance-amount-f.fee(gasPerTransfer), f.renewals+amount
			p.ledger.state = ledgerState{Day: dayOf(time.Now()), Spent: p.ledger.state.Spent + uint64(amount)}
			require.GreaterOrEqual(t, f.balance, owed.money+f.fee(spareGas))
			require.GreaterOrEqual(t, int64(p.Left()), owed.budget)
			if tookNext && uint64(p.config.price(f, next).budget) <= p.config.DailyBudget/2 {
				require.NoError(t, p.Check(NewData, next))
			}
		}
		amount, _ := p.refill()
		require.Zero(t, amount, "it goes on paying in for ever")
	}
	require.Greater(t, filled, 500)
}

func TestEachUseLeavesWhatThoseBeforeItNeed(t *testing.T) {
	random, afforded := rand.New(rand.NewPCG(2, 2)), map[Use]int{}
	for range 20_000 {
		p := randomPayer(random)
		f, load := p.funds, Load{Bytes: anySize(random, 28), Deals: 1}
		urgent, wanted := p.config.renewalTargets(f)
		for use, target := range map[Use]int64{NewData: urgent, Compaction: wanted} {
			if p.Check(use, load) != nil {
				continue
			}
			afforded[use]++
			price, owed := p.config.price(f, load), p.config.price(f, p.backlog)
			lacking := max(target-f.renewals, 0)
			require.GreaterOrEqual(t, f.balance, price.money+owed.money+lacking+f.fee(spareGas))
			require.GreaterOrEqual(t, int64(p.Left()), price.budget+owed.budget+lacking)
			require.NoError(t, p.Check(Acknowledged, load))
		}
	}
	require.Greater(t, afforded[Compaction], 200)
	require.Greater(t, afforded[NewData], afforded[Compaction])
}

func TestPaymentUnderWayDoesNotHoldUpAcknowledgedData(t *testing.T) {
	deal := Load{Bytes: 6, Deals: 1}
	p := &Payer{
		config: Config{DailyBudget: plenty, Term: time.Hour}, ledger: &ledger{limit: plenty},
		payments: map[*payment]bool{},
		funds:    &funds{params: types.DefaultParams(), gasPrice: math.LegacyZeroDec(), balance: 11_000_000},
	}
	require.NoError(t, p.Admit(deal))
	_, _, err := p.begin(NewData, sum{money: 10_000_000}, nil)
	require.NoError(t, err)
	require.ErrorIs(t, p.Check(NewData, Load{Deposits: 10}), ErrFunds)
	p.funds.balance -= 10_000_000
	require.NoError(t, p.Check(Acknowledged, deal))
}

func TestLoadCostsNoMoreThanItsPrice(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for range 5000 {
		p := randomPayer(random)
		params, load, locked := p.funds.params, Load{}, math.ZeroInt()
		for range 1 + random.IntN(5) {
			size := anySize(random, 30)
			offer, err := params.Offer(size, params.EpochsFor(p.config.Term), p.config.Slots)
			require.NoError(t, err)
			load, locked = load.Plus(Load{Bytes: size, Deals: 1}), locked.Add(offer.Cost).Add(offer.Refundable)
		}
		p.funds.gasPrice = math.LegacyZeroDec()
		price := p.config.price(p.funds, load).money
		require.GreaterOrEqual(t, price, locked.Int64())
		if load.Deals == 1 {
			require.Equal(t, locked.Int64(), price)
		}
	}
}
