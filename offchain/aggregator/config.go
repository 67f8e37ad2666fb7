package aggregator

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"path/filepath"
	"strings"
	"time"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Name is the worker's name: its settings are <home>/aggregator.toml, its key
// <home>/aggregator.key and its access token <home>/aggregator.token.
const Name = "aggregator"

const (
	defaultPort = 26691
	// MaxFileSize is the most that any aggregator takes as one file.
	MaxFileSize = 32 << 20
)

// Config is an aggregator's settings.
type Config struct {
	worker.ChainConfig
	worker.ServerConfig

	Store string `toml:"store" doc:"The folder of the pack store, which has waiting files and receipts."`

	MaxFileSize    worker.Size `toml:"max-file-size" doc:"The largest file that is taken: at most half of seal-size."`
	MaxUploads     int         `toml:"max-uploads" doc:"The most files being received at once. Each is held in memory."`
	MaxQueue       worker.Size `toml:"max-queue" doc:"The most bytes that may wait for a deal. A file counts as at least 4KiB."`
	FilesPerMinute int         `toml:"files-per-minute" doc:"The most files that one remote address may send in a minute."`

	SealSize      worker.Size     `toml:"seal-size" doc:"The padded size of a full deal, a power of two. One is sealed as soon as it can be filled."`
	SealAge       worker.Duration `toml:"seal-age" doc:"How long a file waits for others before a smaller deal is sealed."`
	Term          worker.Duration `toml:"term" doc:"How long each deal lasts."`
	Renew         bool            `toml:"renew" doc:"Whether the chain renews each deal from the renewal balance of the aggregator's key."`
	Slots         int             `toml:"slots" doc:"How many providers share each deal, from 12 to 32. A file that asks for more is refused."`
	CommitLocally bool            `toml:"commit-locally" doc:"Whether to compute all commitments here. Otherwise providers do, where that is faster, and theirs are checked."`
	MaxPrice      uint64          `toml:"max-price" doc:"The most unil that one deal's term may cost. 0 accepts the chain's price."`
	DailyBudget   uint64          `toml:"daily-budget" doc:"The most unil that new deals, extensions and the renewal balance may take in one day, by UTC. 0 sets no limit."`

	worker.RefusalConfig
	worker.LogConfig
}

// DefaultConfig returns the settings of an aggregator that has changed none.
func DefaultConfig() Config {
	return Config{
		ServerConfig:   worker.DefaultServerConfig(defaultPort),
		Store:          "aggregator-store",
		MaxFileSize:    4 << 20,
		MaxUploads:     32,
		MaxQueue:       1 << 30,
		FilesPerMinute: 1200,
		SealSize:       32 << 20,
		SealAge:        worker.Duration(time.Minute),
		Term:           worker.Duration(client.DefaultTerm),
		Slots:          mdu.Slots,
		LogConfig:      worker.DefaultLogConfig(),
	}
}

// Settings reads and writes <home>/aggregator.toml.
func Settings() worker.Settings[Config] {
	return worker.Settings[Config]{Name: Name, Defaults: DefaultConfig}
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	switch {
	case c.Store == "":
		return errors.New("store is empty; it must name a folder")
	case bits.OnesCount64(uint64(c.SealSize)) != 1:
		return fmt.Errorf("seal-size is %s; it must be a power of two", c.SealSize)
	}
	const day = worker.Duration(24 * time.Hour)
	return cmp.Or(
		c.ChainConfig.Validate(), c.ServerConfig.Validate(), c.LogConfig.Validate(),
		worker.Within("seal-size", c.SealSize, 64<<10, 1<<30),
		worker.Within("max-file-size", c.MaxFileSize, 1, min(c.SealSize/2, MaxFileSize)),
		worker.Within("max-uploads", c.MaxUploads, 2, 1<<16),
		worker.Within("max-queue", c.MaxQueue, c.SealSize, 16<<30),
		worker.Within("files-per-minute", c.FilesPerMinute, 1, 1<<24),
		worker.Within("seal-age", c.SealAge, 0, 7*day),
		worker.CheckSlots(cmp.Or(c.Slots, mdu.Slots)),
		worker.CheckTerm(c.Term),
	)
}

// tokenPath returns the place of the token that clients must show.
func tokenPath(home string) string { return filepath.Join(home, Name+".token") }

// ReadToken reads the access token. If there is none, the error matches fs.ErrNotExist.
func ReadToken(home string) (string, error) {
	data, err := textfile.ReadAtMost(tokenPath(home), 1)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(string(data))
	if err := httpapi.CheckToken(token); err != nil {
		return "", fmt.Errorf("%s: %w; delete it to get a new one", tokenPath(home), err)
	}
	return token, nil
}

// EnsureToken is ReadToken, but makes a random token if there is none.
func EnsureToken(home string) (string, error) {
	token, err := ReadToken(home)
	if !errors.Is(err, fs.ErrNotExist) {
		return token, err
	}
	token = rand.Text()
	return token, atomicfile.Write(tokenPath(home), []byte(token+"\n"), 0o600)
}
