package provider

import (
	"cmp"
	"errors"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/pack"
)

// Name is the worker's name: its settings are <home>/provider.toml and its key <home>/provider.key.
const Name = "provider"

const (
	defaultPort = 26680
	// defaultStoreSize keeps the repair of a store's map, which seeks to every shard, under 20 minutes.
	defaultStoreSize = 128 << 30
	// defaultReadCredit pays for about 1 GiB.
	defaultReadCredit = 100_000
)

// Config is a provider's settings.
type Config struct {
	worker.ChainConfig
	worker.ServerConfig

	Store           string      `toml:"store" doc:"The folder of the first disk. Others are added with provider disk add."`
	StoreSize       worker.Size `toml:"store-size" doc:"The size from which a pack store takes no more slots, and its disk gets another store."`
	ChunkSize       worker.Size `toml:"chunk-size" doc:"The size of a store's files. Collection needs about two of them spare on each disk."`
	CollectRate     worker.Size `toml:"collect-rate" doc:"The most bytes a second that collection reads. 0 means no limit."`
	ArchiveDir      string      `toml:"archive-dir" doc:"A folder to which collection moves what it would drop. If empty, it is dropped."`
	PreviousChainID string      `toml:"previous-chain-id" doc:"After the chain has been restarted under a new id, its old one. Otherwise a store of another chain is refused."`

	MaxUploads   int         `toml:"max-uploads" doc:"The most shards being received at once. Each takes 1 MiB of memory."`
	MaxDownloads int         `toml:"max-downloads" doc:"The most answers being sent at once. Each takes up to 1 MiB of memory."`
	MaxOffered   worker.Size `toml:"max-offered" doc:"The most bytes of shards that wait in the home for their MDUs to be committed. With 0, clients compute all commitments themselves."`

	FreeReads     worker.Size `toml:"free-reads" doc:"The bytes that it serves in a day to readers who do not pay, of which one remote address gets at most half. 0 means none."`
	MaxReadCredit uint64      `toml:"max-read-credit" doc:"The most unil that one reading key may owe before its vouchers are redeemed. Its deposit and its balance may allow less."`
	ReadBudget    uint64      `toml:"read-budget" doc:"The most unil that the worker's key pays in a day for reads from peers, to mend shards and to list aggregates."`

	RepairDelay worker.Duration `toml:"repair-delay" doc:"How long an owner's upload may pause before the slot is filled from peers."`
	MaxRepairs  int             `toml:"max-repairs" doc:"The most shards being rebuilt from peers at once."`

	FeeReserve         worker.Duration `toml:"fee-reserve" doc:"For how long the worker's key must be able to pay for proofs. It attests nothing that would leave it less."`
	RefillFromEarnings bool            `toml:"refill-from-earnings" doc:"Whether the worker moves earnings to its key when that runs low. A stolen key can then take the earnings. Run provider init after changing it."`

	ScrubRate     worker.Size     `toml:"scrub-rate" doc:"The most bytes a second that the search for damage reads. 0 turns it off."`
	ScrubInterval worker.Duration `toml:"scrub-interval" doc:"The least time from the start of one search for damage to the next."`

	SkipEndpointCheck bool `toml:"skip-endpoint-check" doc:"Whether /healthz does without calling the registered endpoint, for a machine that cannot reach its own public address."`

	worker.RefusalConfig
	worker.LogConfig
}

// DefaultConfig returns the settings of a provider that has changed none.
func DefaultConfig() Config {
	return Config{
		ServerConfig:  worker.DefaultServerConfig(defaultPort),
		Store:         "store",
		StoreSize:     defaultStoreSize,
		ChunkSize:     pack.DefaultChunkSize,
		CollectRate:   pack.DefaultCollectRate,
		MaxUploads:    64,
		MaxDownloads:  256,
		MaxOffered:    4 << 30,
		FreeReads:     64 << 30,
		MaxReadCredit: defaultReadCredit,
		ReadBudget:    100_000_000,
		RepairDelay:   worker.Duration(20 * time.Second),
		MaxRepairs:    4,
		FeeReserve:    worker.Duration(4 * 24 * time.Hour),
		ScrubRate:     16 << 20,
		ScrubInterval: worker.Duration(24 * time.Hour),
		LogConfig:     worker.DefaultLogConfig(),
	}
}

// Settings reads and writes <home>/provider.toml.
func Settings() worker.Settings[Config] {
	return worker.Settings[Config]{Name: Name, Defaults: DefaultConfig}
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	if c.Store == "" {
		return errors.New("store is empty; it must name a folder")
	}
	const year = worker.Duration(365 * 24 * time.Hour)
	return cmp.Or(
		c.ChainConfig.Validate(), c.ServerConfig.Validate(), c.LogConfig.Validate(),
		worker.Within("store-size", c.storeSize(), 1<<20, 1<<50),
		worker.Within("chunk-size", c.ChunkSize, 1<<20, pack.MaxChunkSize),
		worker.Within("collect-rate", c.CollectRate, 0, 1<<40),
		worker.Within("max-uploads", c.MaxUploads, 1, 1<<16),
		worker.Within("max-downloads", c.MaxDownloads, 1, 1<<20),
		worker.Within("max-offered", c.MaxOffered, 0, 1<<38),
		worker.Within("free-reads", c.FreeReads, 0, 1<<60),
		worker.Within("max-read-credit", c.MaxReadCredit, 0, 1<<50),
		worker.Within("read-budget", c.ReadBudget, 0, 1<<50),
		worker.Within("repair-delay", c.RepairDelay, 0, worker.Duration(24*time.Hour)),
		worker.Within("max-repairs", c.MaxRepairs, 1, 256),
		worker.Within("fee-reserve", c.FeeReserve, 0, year),
		worker.Within("scrub-rate", c.ScrubRate, 0, 1<<40),
		worker.Within("scrub-interval", c.ScrubInterval, worker.Duration(100*time.Millisecond), year),
	)
}

// storeSize takes zero for the default, as in a Config that a program has made without the field.
func (c Config) storeSize() worker.Size { return cmp.Or(c.StoreSize, defaultStoreSize) }
