package plan

import "time"

// Strategy is how an operator of three providers tries to earn, in a run that has no faults.
type Strategy string

// The strategies. Those that store less do so at one of the three.
const (
	Honest          Strategy = "honest"
	StoresNothing   Strategy = "stores nothing"
	StoresHalf      Strategy = "stores half"
	SkipsSweeps     Strategy = "stores half, and skips the rest"
	SharesDisk      Strategy = "shares a disk"
	RefusesReaders  Strategy = "refuses readers"
	ReadsFromItself Strategy = "reads from itself"
	SpendsTwice     Strategy = "spends one balance at many providers"
	LivesOnFree     Strategy = "stores nothing, and reads for free"
)

// Strategies lists them, the honest one first.
func Strategies() []Strategy {
	return []Strategy{
		Honest, StoresNothing, StoresHalf, SkipsSweeps, SharesDisk, RefusesReaders, ReadsFromItself, SpendsTwice,
		LivesOnFree,
	}
}

// A month of the market is short, and its epochs pay as much more.
const (
	MonthEpochs = 6
	// MonthlyPay is the default price of a shard for 720 epochs, in unil.
	MonthlyPay = 720
)

// Market returns the plan in which a strategy is tried for some months.
func Market(seed uint64, strategy Strategy, months int) Plan {
	const epochBlocks = 6
	return Plan{
		Seed: seed, Focus: OnProviders, Strategy: strategy, Ticks: Tick(months * MonthEpochs * epochBlocks),
		Cast: Cast{Providers: 12, Hostile: 3, Shards: ManyShards, Nodes: 1, Purse: 1},
		Rules: Rules{
			BlockTime: time.Second, EpochBlocks: epochBlocks, FillBlocks: 40, DemandBlocks: 30, ActivationBlocks: 400,
			BlocksPerMDU: 2, MaxMisses: 6, MissWindow: 24, JailEpochs: 24, LostAfter: 720, Squeeze: 1,
			Rate: MonthlyPay / MonthEpochs, GasPrice: 10, SweepEpochs: MonthEpochs, PaidReads: strategy != LivesOnFree,
		},
	}
}
