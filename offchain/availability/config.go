package availability

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/pack"
	nilstore "github.com/nilchain/nilchain/x/nilstore/types"
)

// Name is the worker's name: its settings are <home>/da.toml and its key <home>/da.key.
const Name = "da"

const defaultPort = 26690

// Config is a worker's settings.
type Config struct {
	worker.ChainConfig
	worker.ServerConfig

	Fisherman bool     `toml:"fisherman" doc:"Whether to check every candidate's encoding and prove fraud."`
	Mirror    bool     `toml:"mirror" doc:"Whether to keep and serve every payload whole."`
	Mirrors   []string `toml:"mirrors" doc:"The URLs of mirrors, to ask when the backers fail."`

	Store     string      `toml:"store" doc:"The folder of the pack store."`
	ChunkSize worker.Size `toml:"chunk-size" doc:"The size of the store's files. Collection needs about two of them spare."`
	CacheSize worker.Size `toml:"cache-size" doc:"The memory for encodings whose pieces are being handed out. Each takes up to four times its payload."`

	ScrubRate     worker.Size     `toml:"scrub-rate" doc:"The bytes a second read to find damaged pieces. 0 turns that off."`
	ScrubInterval worker.Duration `toml:"scrub-interval" doc:"The pause before each pass over the pieces."`

	MaxUploads         int         `toml:"max-uploads" doc:"The most payloads being backed at once. Each takes up to four times its size in memory."`
	MaxUnpaid          worker.Size `toml:"max-unpaid" doc:"The most payload that is backed but has not reached the chain."`
	MaxUnpaidPerSender worker.Size `toml:"max-unpaid-per-sender" doc:"The same for one submitter."`

	SkipEndpointCheck bool `toml:"skip-endpoint-check" doc:"Whether /healthz does without calling the registered endpoint, for a machine that cannot reach its own public address."`

	worker.LogConfig
}

// DefaultConfig returns the settings of a worker that has changed none.
func DefaultConfig() Config {
	return Config{
		ServerConfig:       worker.DefaultServerConfig(defaultPort),
		Store:              "da-store",
		ChunkSize:          pack.DefaultChunkSize,
		CacheSize:          512 << 20,
		ScrubRate:          16 << 20,
		ScrubInterval:      worker.Duration(5 * time.Minute),
		MaxUploads:         8,
		MaxUnpaid:          4 << 30,
		MaxUnpaidPerSender: 256 << 20,
		LogConfig:          worker.DefaultLogConfig(),
	}
}

// Settings reads and writes <home>/da.toml.
func Settings() worker.Settings[Config] {
	return worker.Settings[Config]{Name: Name, Defaults: DefaultConfig}
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	for _, mirror := range c.Mirrors {
		if err := nilstore.ValidateEndpoint(mirror); err != nil {
			return fmt.Errorf("mirrors: %s", err.Error())
		}
	}
	switch {
	case c.Store == "":
		return errors.New("store is empty; it must name a folder")
	case min(c.MaxUnpaid, c.MaxUnpaidPerSender) < MaxPayload:
		return errors.New("max-unpaid and max-unpaid-per-sender must be at least 64MiB, the largest payload")
	}
	const second, year = worker.Duration(time.Second), worker.Duration(365 * 24 * time.Hour)
	return cmp.Or(
		c.ChainConfig.Validate(), c.ServerConfig.Validate(), c.LogConfig.Validate(),
		worker.Within("chunk-size", c.ChunkSize, 1<<20, pack.MaxChunkSize),
		worker.Within("max-uploads", c.MaxUploads, 1, 1024),
		worker.Within("scrub-rate", c.ScrubRate, 0, 1<<40),
		worker.Within("scrub-interval", c.ScrubInterval, second, year),
	)
}
