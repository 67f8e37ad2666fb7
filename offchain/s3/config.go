package s3

import (
	"cmp"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/s3/internal/api"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Name is the worker's name: its settings are <home>/s3.toml and its key <home>/s3.key. It is also the
// label of the name on chain that points at its head.
const Name = "s3"

const (
	defaultPort = 26692

	ackDisk, ackNetwork = "disk", "network"
)

// Config is an S3 worker's settings.
type Config struct {
	worker.ChainConfig
	worker.ServerConfig

	Domains     []string `toml:"domains" doc:"The host names under which BUCKET.NAME means a bucket. A bucket can always be named in the path."`
	MaxRequests int      `toml:"max-requests" doc:"The most requests being worked on at once; others wait. One remote address gets half."`

	TrustedProxies []string `toml:"trusted-proxies" doc:"The addresses or networks of the proxies whose X-Forwarded-For and X-Forwarded-Proto are believed."`

	Store   string      `toml:"store" doc:"The folder of the index and of the writes that are not sealed yet."`
	MinFree worker.Size `toml:"min-free" doc:"What uploads leave free on that folder's disk."`
	Ack     string      `toml:"ack" doc:"When a write is acknowledged: disk, once it is synced here, or network, once it is sealed."`

	SealSize       worker.Size     `toml:"seal-size" doc:"The size of a full deal. Sealing starts as soon as that much is waiting."`
	SealAge        worker.Duration `toml:"seal-age" doc:"How long a write waits for others before less is sealed."`
	MaxUnsealed    worker.Size     `toml:"max-unsealed" doc:"The most bytes that may wait to be sealed, and so also the largest single request."`
	MaxUnsealedAge worker.Duration `toml:"max-unsealed-age" doc:"Writes are refused while one has waited longer than this to be sealed."`

	Term          worker.Duration `toml:"term" doc:"How long each deal is paid for at a time. The chain renews it."`
	Slots         int             `toml:"slots" doc:"How many providers share each new deal, from 12 to 32."`
	CommitLocally bool            `toml:"commit-locally" doc:"Whether to compute all commitments here. Otherwise providers do, where that is faster, and theirs are checked."`
	DailyBudget   uint64          `toml:"daily-budget" doc:"The most unil that new deals and the renewal balance may take in one day, by UTC."`

	worker.LogConfig
}

// DefaultConfig returns the settings of a worker that has changed none.
func DefaultConfig() Config {
	return Config{
		ServerConfig:   worker.DefaultServerConfig(defaultPort),
		Domains:        []string{"localhost"},
		MaxRequests:    256,
		Store:          "s3-store",
		MinFree:        128 << 20,
		Ack:            ackDisk,
		SealSize:       256 << 20,
		SealAge:        worker.Duration(30 * time.Second),
		MaxUnsealed:    8 << 30,
		MaxUnsealedAge: worker.Duration(6 * time.Hour),
		Term:           worker.Duration(client.DefaultTerm),
		Slots:          mdu.Slots,
		DailyBudget:    1_000_000_000,
		LogConfig:      worker.DefaultLogConfig(),
	}
}

// Settings reads and writes <home>/s3.toml.
func Settings() worker.Settings[Config] {
	return worker.Settings[Config]{Name: Name, Defaults: DefaultConfig}
}

func (c Config) ack() string { return strings.ToLower(strings.TrimSpace(c.Ack)) }

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	switch {
	case c.Store == "":
		return errors.New("store is empty; it must name a folder")
	case c.ack() != ackDisk && c.ack() != ackNetwork:
		return fmt.Errorf("ack is %.64q; it must be %s or %s", c.Ack, ackDisk, ackNetwork)
	case c.Operator != "":
		return errors.New(
			"operator must be empty: the S3 worker's key owns its deals, so that it alone can recover them")
	}
	for _, domain := range c.Domains {
		if domain == "" || strings.ContainsAny(domain, ":/* ") {
			return fmt.Errorf("domains has %.64q; each must look like s3.example.org", domain)
		}
	}
	if _, err := httpapi.ParseProxies(c.TrustedProxies); err != nil {
		return err
	}
	const day = worker.Duration(24 * time.Hour)
	return cmp.Or(
		c.ChainConfig.Validate(), c.ServerConfig.Validate(), c.LogConfig.Validate(),
		worker.Within("max-requests", c.MaxRequests, 2, 1<<16),
		worker.Within("min-free", c.MinFree, 1<<20, 1<<50),
		worker.Within("seal-size", c.SealSize, 1<<20, 4<<30),
		worker.Within("max-unsealed", c.MaxUnsealed, 1<<20, 64<<30),
		worker.Within("seal-age", c.SealAge, 0, 7*day),
		worker.Within("max-unsealed-age", c.MaxUnsealedAge, max(c.SealAge, worker.Duration(time.Second)), 365*day),
		worker.CheckSlots(c.Slots),
		worker.CheckTerm(c.Term),
	)
}

// Keys are what a client signs its requests with. The access key is the user's name.
type Keys struct {
	AccessKey string `json:"access_key"`
	SecretKey string `json:"secret_key,omitempty"`
}

// FirstKeys returns those of the user that the worker of a home starts with. They follow from its key.
func FirstKeys(home string) (Keys, error) {
	key, err := worker.LoadKey(home, Name)
	if err != nil {
		return Keys{}, err
	}
	return firstKeys(key), nil
}

func firstKeys(key worker.Key) Keys {
	return Keys{string(api.FirstUser), hex.EncodeToString(derive(key, "first user")[:20])}
}

func derive(key worker.Key, purpose string) []byte {
	secret, _ := hkdf.Key(sha256.New, key.Key, nil, "nilstore/s3/v1/"+purpose, 32) // It fails only for a longer key.
	return secret
}
