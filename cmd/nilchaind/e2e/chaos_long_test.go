//go:build long && linux

package e2e

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

var (
	chaosSeed   = flag.Uint64("seed", 1, "the seed of the faults and the load")
	chaosFaults = flag.Int64("faults", 700, "how many faults to inflict, at least")
)

const (
	chaosProviders = 20
	// chaosEpoch is in blocks. A provider has half of it to get its proof in.
	chaosEpoch = 16
	// chaosRetention is in blocks. It outlasts the longest time for which no deal can be made.
	chaosRetention = 300
	// chaosBond is three times the least, so that a slashed provider can resume without topping it up.
	chaosBond = 300_000_000
	// providerLanes is how many providers have a brief fault at once.
	providerLanes = 4
)

// chaosGenesis has only parameters that the release knows. Without inflation, the supply must not move at all.
var chaosGenesis = append(slices.Clone(quickGenesis),
	`"epoch_blocks": "\d+"`, fmt.Sprintf(`"epoch_blocks": "%d"`, chaosEpoch),
	`"max_misses": "\d+"`, fmt.Sprintf(`"max_misses": "%d"`, missLimit-1),
	`"retention_blocks": \d+`, fmt.Sprintf(`"retention_blocks": %d`, chaosRetention),
	`"miss_window_epochs": "\d+"`, `"miss_window_epochs": "6"`,
	`"jail_epochs": "\d+"`, `"jail_epochs": "1"`,
	`"fill_blocks": "\d+"`, `"fill_blocks": "90"`,
	`"activation_blocks": "\d+"`, `"activation_blocks": "200"`,
	`"answer_blocks": \d+`, `"answer_blocks": 100`,
	`"segment_max_blocks": "\d+"`, `"segment_max_blocks": "60"`,
	`"voting_period": "\w+"`, `"voting_period": "15s"`,
	`"expedited_voting_period": "\w+"`, `"expedited_voting_period": "10s"`,
	`"(inflation\w*)": "[^"]*"`, `"$1": "0"`,
)

var chaosProviderFlags = []string{fmt.Sprint("--bond=", chaosBond, "unil"), "--chunk-size=4MiB", "--scrub-interval=45s", "--repair-delay=5s"}

// campaign is a network under load and faults. It starts on the last release.
type campaign struct {
	*hostNetwork
	// nodes lists all four, for --node.
	nodes string
	// height is that of the last block whose events have been read.
	height   atomic.Int64
	faults   atomic.Int64
	upgraded atomic.Bool
	s3       s3User
	// rotting providers are the only ones whose stores are corrupted. Damage cannot heal while a deal is
	// stalled, so on all of them it would add up to more than the code can bear.
	rotting []*host

	// mu guards the rest, and the list of providers.
	mu sync.Mutex
	// seized hosts have a fault. Only whoever seized a host touches its services.
	seized map[*host]bool
	// joined counts the providers that came later.
	joined   int
	promises []promise
	ledger   ledger
	tally    map[string]int
	// findings are the ways in which the network has failed its users.
	findings []string
}

func TestChaos(t *testing.T) {
	c := startCampaign(t)
	if c == nil {
		return
	}
	defer c.report()
	c.startS3AndAltDA()
	before, began := c.standing(), time.Now()
	c.storm()
	if t.Failed() {
		return
	}
	t.Logf("the faults took %s and %d blocks", time.Since(began).Round(time.Second), c.height.Load())

	c.awaitRecovery()
	c.readAll()
	c.judgeSlashes()
	c.searchLogs()
	require.Empty(t, c.findings)
	c.requireAgreement()
	require.Equal(t, before, c.standing())
	c.requireBondsAddUp()
	c.requireBooksBalance()
	for _, w := range workloads {
		require.Positive(t, c.tally["acknowledged: "+w.kind], w.kind)
	}
	for _, what := range []string{"full blocks", "ProofMissed", "ProviderSlashed", "SlotProved", "DealStalled", "DealExtended"} {
		require.Positive(t, c.tally["chain: "+what], "the campaign was too mild: it saw no %s", what)
	}
}

// With fewer than 8 providers left no file can be read, which the campaign's checks must report.
func TestChaosCatchesALostFile(t *testing.T) {
	c := startCampaign(t)
	if c == nil {
		return
	}
	defer c.report()
	random := c.random("loss")
	c.waitFor("a file is acknowledged", func() bool {
		c.work(workloads[0], random)
		return len(c.inForce()) > 0
	})
	c.readAll()
	require.Empty(t, c.findings)

	for _, h := range c.living()[mdu.DataSlots-1:] {
		c.seizeHost(random, h).stop("provider", syscall.SIGKILL)
	}
	c.readAll()
	require.Regexp(t, `acknowledged file \S+ is lost`, strings.Join(c.findings, "\n"))
}

// startCampaign returns nil outside the test's own namespaces.
func startCampaign(t *testing.T) *campaign {
	release, err := buildRelease()
	require.NoError(t, err)
	if t.Setenv(releaseVariable, release); !isolate(t) {
		return nil
	}
	c := &campaign{
		hostNetwork: startHosts(t, release, chaosProviders, chaosGenesis...),
		seized:      map[*host]bool{}, tally: map[string]int{}, ledger: ledger{excuses: map[string][]*excuse{}},
	}
	var nodes []string
	for _, v := range c.validators {
		v.stop("da", syscall.SIGTERM)
		v.start("da", "NILCHAIN_DA_SCRUB_INTERVAL=5s")
		nodes = append(nodes, v.url("node"))
	}
	c.startProviders("http", chaosProviderFlags...)
	c.startFront()
	c.rotting = slices.Clone(c.providers[:2])

	c.nodes = strings.Join(nodes, ",")
	first := c.chain
	c.chain, err = chain.Dial(t.Context(), c.nodes)
	require.NoError(t, err)
	first.Close()
	var watching sync.WaitGroup
	watching.Go(c.watch)
	watching.Go(func() {
		for retry.Pause(t.Context(), 5*time.Second) {
			c.resumeJailed()
		}
	})
	t.Cleanup(watching.Wait)
	return c
}

// random returns a source that depends only on the seed and the name.
func (c *campaign) random(name string) *rand.Rand {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(*chaosSeed, " ", name))
	return rand.New(rand.NewChaCha8(seed))
}

// storm runs the load and the faults. It lasts until there have been enough, and each disaster has struck.
func (c *campaign) storm() {
	var load, brief, long sync.WaitGroup
	calm, end := context.WithCancel(c.t.Context())
	defer load.Wait()
	defer end()
	steadily := func(name string, pause time.Duration, do func(*rand.Rand)) {
		load.Go(func() {
			for random := c.random(name); retry.Pause(calm, pause); {
				do(random)
			}
		})
	}
	for _, w := range workloads {
		steadily(w.kind, w.pause, func(random *rand.Rand) { c.work(w, random) })
	}
	steadily("read", 3*time.Second, c.readAny)
	steadily("audit", 20*time.Second, c.auditAny)

	var struck atomic.Bool
	defer brief.Wait()
	defer struck.Store(true)
	tooFew := func() bool { return c.faults.Load() < *chaosFaults }
	lane := func(name string, among func() []*host) {
		brief.Go(func() { c.torment(c.random(name), among, func() bool { return tooFew() || !struck.Load() }) })
	}
	// One validator at a time leaves 3/4 of the stake. The worst weather is kept for this build.
	lane("validators", func() []*host { return c.validators })
	lane("providers", c.unharried)
	c.awaitBlocks(3 * chaosEpoch)
	c.upgrade(c.random("upgrade"))
	lane("front", func() []*host { return append(c.unharried(), c.front, c.front, c.front, c.front) })
	for i := range providerLanes - 1 {
		lane(fmt.Sprint("providers ", i), c.unharried)
	}
	// The first disasters find data of every kind.
	c.awaitBlocks(2 * chaosEpoch)
	for i, disasters := range disasterLanes {
		long.Go(func() { c.afflict(c.random(fmt.Sprint("disasters ", i)), disasters, tooFew) })
	}
	long.Wait()
}

// unharried lists the providers, or none while few are left without a fault. Brief faults would follow each
// other on those so closely as to be an outage. The caller holds the lock.
func (c *campaign) unharried() []*host {
	if free := slices.DeleteFunc(slices.Clone(c.providers), func(h *host) bool { return c.seized[h] }); len(free) > chaosProviders/4 {
		return free
	}
	return nil
}

// seize waits for one of some hosts to have no fault, and keeps other faults away from it.
func (c *campaign) seize(random *rand.Rand, among func() []*host) (h *host) {
	pick := random.Uint32()
	c.waitFor("a host has no fault", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		if free := slices.DeleteFunc(slices.Clone(among()), func(h *host) bool { return c.seized[h] }); len(free) > 0 {
			h = free[int(pick)%len(free)]
			c.seized[h] = true
		}
		return h != nil
	})
	return h
}

func (c *campaign) seizeProvider(random *rand.Rand) *host {
	return c.seize(random, func() []*host { return c.providers })
}

func (c *campaign) seizeHost(random *rand.Rand, h *host) *host {
	return c.seize(random, func() []*host { return []*host{h} })
}

func (c *campaign) release(hosts ...*host) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range hosts {
		delete(c.seized, h)
	}
}

// living lists the providers that have not died for good.
func (c *campaign) living() []*host {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.providers)
}

// awaitBlocks has patience for each block, as the chain may halt meanwhile.
func (c *campaign) awaitBlocks(blocks int64) {
	for goal := c.height.Load() + blocks; c.height.Load() < goal; {
		seen := c.height.Load()
		c.waitFor("there is another block", func() bool { return c.height.Load() > seen })
	}
}

func (c *campaign) logf(format string, args ...any) {
	c.t.Logf("%s #%d: %s", time.Now().Format(time.TimeOnly), c.height.Load(), fmt.Sprintf(format, args...))
}

func (c *campaign) count(what string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tally[what]++
}

func (c *campaign) fault(name, detail string) {
	c.faults.Add(1)
	c.count("fault: " + name)
	c.logf("%s: %s", name, detail)
}
