package gateway

import (
	"cmp"
	"fmt"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/aggregator"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Name is the worker's name: its settings are <home>/gateway.toml and its key <home>/gateway.key.
const Name = "gateway"

const defaultPort = 26670

// Config is a gateway's settings.
type Config struct {
	worker.ChainConfig
	worker.ServerConfig

	TrustedProxies worker.List `toml:"trusted-proxies" doc:"The IP addresses or networks of proxies whose X-Forwarded-For and X-Forwarded-Prefix are believed."`

	MaxDownloads int             `toml:"max-downloads" doc:"The most downloads at once. Each takes half a MiB of memory, and one remote address gets at most half of them."`
	ReadAhead    worker.Size     `toml:"read-ahead" doc:"How much all downloads together may fetch ahead of their readers. It takes up to 2.5 times that much memory."`
	CacheSize    worker.Size     `toml:"cache-size" doc:"The memory for where files lie, small files and folders' manifests. A manifest may have an eighth of it."`
	StallTimeout worker.Duration `toml:"stall-timeout" doc:"How long a client may take over 128KiB of a download or an upload."`

	Token            string          `toml:"token" doc:"What a client must show to upload, at least 16 characters. If empty, uploads are off."`
	MaxUploadSize    worker.Size     `toml:"max-upload-size" doc:"The largest upload. It is kept on disk, in the home, until it is stored."`
	MaxUploads       int             `toml:"max-uploads" doc:"The most uploads at once. Each can take as much memory as put."`
	UploadsPerMinute int             `toml:"uploads-per-minute" doc:"The most uploads that one remote address may begin in a minute."`
	DailyBudget      uint64          `toml:"daily-budget" doc:"The most unil that new deals, their deposits, extensions, the renewal balance and reads may take in one day, by UTC."`
	Term             worker.Duration `toml:"term" doc:"How long an upload is stored, unless it asks for less."`
	Renew            bool            `toml:"renew" doc:"Whether the chain renews uploads that name no duration, from the renewal balance of the gateway's key."`
	Slots            int             `toml:"slots" doc:"How many providers share an upload, from 12 to 32, unless it asks for another number."`
	CommitLocally    bool            `toml:"commit-locally" doc:"Whether to compute all commitments here. Otherwise providers do, where that is faster, and theirs are checked."`

	Aggregator      string      `toml:"aggregator" doc:"The URL of an aggregator for small uploads. If empty, each gets a deal of its own."`
	AggregatorToken string      `toml:"aggregator-token" doc:"That aggregator's access token."`
	SmallFileSize   worker.Size `toml:"small-file-size" doc:"The largest upload that goes to the aggregator."`

	worker.RefusalConfig
	worker.LogConfig
}

// DefaultConfig returns the settings of a gateway that has changed none.
func DefaultConfig() Config {
	return Config{
		ServerConfig:     worker.DefaultServerConfig(defaultPort),
		MaxDownloads:     512,
		ReadAhead:        64 << 20,
		CacheSize:        128 << 20,
		StallTimeout:     worker.Duration(time.Minute),
		MaxUploadSize:    4 << 30,
		MaxUploads:       4,
		UploadsPerMinute: 120,
		DailyBudget:      100_000_000,
		Term:             worker.Duration(client.DefaultTerm),
		Slots:            mdu.Slots,
		SmallFileSize:    256 << 10,
		LogConfig:        worker.DefaultLogConfig(),
	}
}

// Settings reads and writes <home>/gateway.toml.
func Settings() worker.Settings[Config] {
	return worker.Settings[Config]{Name: Name, Defaults: DefaultConfig}
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	if err := httpapi.CheckToken(c.Token); c.Token != "" && err != nil {
		return fmt.Errorf("token: %w", err)
	}
	if _, err := aggregator.ParseURL(c.Aggregator); c.Aggregator != "" && err != nil {
		return fmt.Errorf("aggregator: %w", err)
	}
	if _, err := httpapi.ParseProxies(c.TrustedProxies.Items()); err != nil {
		return err
	}
	const second, day = worker.Duration(time.Second), worker.Duration(24 * time.Hour)
	return cmp.Or(
		c.ChainConfig.Validate(), c.ServerConfig.Validate(), c.LogConfig.Validate(),
		worker.Within("max-downloads", c.MaxDownloads, 1, 1<<20),
		worker.Within("read-ahead", c.ReadAhead, 0, 1<<40),
		worker.Within("cache-size", c.CacheSize, 8<<20, 1<<40),
		worker.Within("stall-timeout", c.StallTimeout, second, day),
		worker.Within("max-upload-size", c.MaxUploadSize, 1, 1<<50),
		worker.Within("max-uploads", c.MaxUploads, 1, 1024),
		worker.Within("uploads-per-minute", c.UploadsPerMinute, 1, 1<<24),
		worker.CheckTerm(c.Term),
		worker.CheckSlots(cmp.Or(c.Slots, mdu.Slots)),
		worker.Within("small-file-size", c.SmallFileSize, 0, aggregator.MaxFileSize),
	)
}
