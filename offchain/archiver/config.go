package archiver

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/pack"
)

// Name is the worker's name: its settings are <home>/archiver.toml and its key <home>/archiver.key.
const Name = "archiver"

const (
	defaultPort = 26681
	modeRolling = "rolling"
	modeArchive = "archive"
)

// Config is an archiver's settings.
type Config struct {
	worker.ChainConfig
	worker.ServerConfig

	Mode      string      `toml:"mode" doc:"Either rolling, to delete a segment's copy once providers hold it, or archive, to keep every copy."`
	Store     string      `toml:"store" doc:"The folder of the pack store."`
	ChunkSize worker.Size `toml:"chunk-size" doc:"The size of the store's files. Collection needs about two of them spare."`

	worker.LogConfig
}

// DefaultConfig returns the settings of an archiver that has changed none.
func DefaultConfig() Config {
	return Config{
		ServerConfig: worker.DefaultServerConfig(defaultPort),
		Mode:         modeRolling,
		Store:        "segments",
		ChunkSize:    pack.DefaultChunkSize,
		LogConfig:    worker.DefaultLogConfig(),
	}
}

// Settings reads and writes <home>/archiver.toml.
func Settings() worker.Settings[Config] {
	return worker.Settings[Config]{Name: Name, Defaults: DefaultConfig}
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	switch {
	case !c.rolling() && !strings.EqualFold(c.Mode, modeArchive):
		return fmt.Errorf("mode is %.64q; it must be %s or %s", c.Mode, modeRolling, modeArchive)
	case c.Store == "":
		return errors.New("store is empty; it must name a folder")
	case c.ChunkSize < 1<<20 || c.ChunkSize > pack.MaxChunkSize:
		return fmt.Errorf("chunk-size is %s; it must be from 1MiB to %s", c.ChunkSize, worker.Size(pack.MaxChunkSize))
	}
	return cmp.Or(c.ChainConfig.Validate(), c.ServerConfig.Validate(), c.LogConfig.Validate())
}

func (c Config) rolling() bool { return strings.EqualFold(c.Mode, modeRolling) }
