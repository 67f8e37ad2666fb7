package altda

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Name is the worker's name: its settings are <home>/alt-da.toml, and its key is <home>/alt-da.key.
const Name = "alt-da"

const defaultPort = 26693

// Config is an Alt-DA server's settings.
type Config struct {
	worker.ChainConfig
	worker.ServerConfig

	ReadOnly    bool        `toml:"read-only" doc:"Whether to refuse every put. The server then uses no key and no store."`
	Mirrors     []string    `toml:"mirrors" doc:"The URLs of availability mirrors, to ask when the backers fail."`
	MaxInFlight worker.Size `toml:"max-in-flight" doc:"The most bytes of payloads being put at once, and again of those being read. Others wait."`

	Store    string          `toml:"store" doc:"The folder of the payloads that are not in a deal yet."`
	MaxQueue worker.Size     `toml:"max-queue" doc:"Puts are refused while this many bytes wait for a deal."`
	SealSize worker.Size     `toml:"seal-size" doc:"The padded size of a full deal, a power of two. One is sealed as soon as it can be filled."`
	SealAge  worker.Duration `toml:"seal-age" doc:"How long a payload waits for others before a smaller deal is sealed. A quarter of the validators' retention is used if that is shorter."`

	Term          worker.Duration `toml:"term" doc:"How long each deal is paid for at a time. The chain renews it."`
	Slots         int             `toml:"slots" doc:"How many providers share each new deal, from 12 to 32."`
	CommitLocally bool            `toml:"commit-locally" doc:"Whether to compute all commitments here. Otherwise providers do, where that is faster, and theirs are checked."`
	DailyBudget   uint64          `toml:"daily-budget" doc:"The most unil that availability fees, new deals and the renewal balance may take in one day, by UTC."`

	worker.LogConfig
}

// DefaultConfig returns the settings of a server that has changed none.
func DefaultConfig() Config {
	return Config{
		ServerConfig: worker.DefaultServerConfig(defaultPort),
		MaxInFlight:  256 << 20,
		Store:        "alt-da-store",
		MaxQueue:     4 << 30,
		SealSize:     256 << 20,
		SealAge:      worker.Duration(30 * time.Minute),
		Term:         worker.Duration(client.DefaultTerm),
		Slots:        mdu.Slots,
		DailyBudget:  10_000_000_000,
		LogConfig:    worker.DefaultLogConfig(),
	}
}

// Settings reads and writes <home>/alt-da.toml.
func Settings() worker.Settings[Config] {
	return worker.Settings[Config]{Name: Name, Defaults: DefaultConfig}
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	switch {
	case c.Store == "":
		return errors.New("store is empty; it must name a folder")
	case c.Operator != "":
		return errors.New("operator must be empty: the Alt-DA server's own key pays for payloads and owns their deals")
	case bits.OnesCount64(uint64(c.SealSize)) != 1:
		return fmt.Errorf("seal-size is %s; it must be a power of two", c.SealSize)
	}
	const day = worker.Duration(24 * time.Hour)
	return cmp.Or(
		c.ChainConfig.Validate(), c.ServerConfig.Validate(), c.LogConfig.Validate(),
		worker.Within("max-in-flight", c.MaxInFlight, availability.MaxPayload, 16<<30),
		worker.Within("max-queue", c.MaxQueue, 1<<20, 16<<30),
		worker.Within("seal-size", c.SealSize, 64<<10, 1<<30),
		worker.Within("seal-age", c.SealAge, 0, 7*day),
		worker.CheckSlots(c.Slots),
		worker.CheckTerm(c.Term),
	)
}
