//go:build long && linux

package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// disaster is a fault that lasts for epochs. It returns when it is over.
type disaster func(*campaign, *rand.Rand)

// Each of disasterLanes has one disaster at a time. Those that destroy shards share a lane.
var disasterLanes = [][]disaster{
	{(*campaign).halfAway, (*campaign).haltChain, (*campaign).fillBlocks},
	{(*campaign).die, (*campaign).loseDisk, (*campaign).dropShards},
	{(*campaign).oneAway, (*campaign).loseFrontDisks, (*campaign).slowLink},
	{(*campaign).lie, (*campaign).withhold, (*campaign).swallow},
}

// afflict goes through the disasters in a random order, once and then while more says so.
func (c *campaign) afflict(random *rand.Rand, disasters []disaster, more func() bool) {
	for first := true; first || more(); first = false {
		for _, i := range random.Perm(len(disasters)) {
			if c.t.Failed() || !first && !more() {
				return
			}
			c.awaitBlocks(1 + random.Int64N(2*chaosEpoch))
			disasters[i](c, random)
		}
	}
}

// oneAway lasts long enough for others to take over slots.
func (c *campaign) oneAway(random *rand.Rand) { c.outage(random, "one provider away", 1, missLimit+5) }

func (c *campaign) halfAway(random *rand.Rand) {
	// Meanwhile these cannot heal a shard that their challenge samples.
	for _, h := range c.rotting {
		defer c.excuse(h)()
	}
	c.outage(random, "half of the providers away", chaosProviders/2, missLimit+2)
}

// outage kills, stops or cuts off some providers for that many epochs. Their disks stay whole.
func (c *campaign) outage(random *rand.Rand, name string, providers int, epochs int64) {
	var names []string
	for range providers {
		h := c.seizeProvider(random)
		defer c.release(h)
		defer c.excuse(h)()
		defer c.awaitWell(h)
		defer briefFaults[random.IntN(3)].harm(h, "provider", random)()
		names = append(names, h.name)
	}
	c.fault(name, fmt.Sprint(names))
	c.awaitBlocks(epochs * chaosEpoch)
	c.logf("%s are back", names)
}

// haltChain kills two to four validators' nodes, for longer than two epochs would take.
func (c *campaign) haltChain(random *rand.Rand) {
	down, lasts := 2+random.IntN(3), 40*time.Second+upTo(random, 30*time.Second)
	for _, v := range c.validators {
		defer c.release(c.seizeHost(random, v))
	}
	c.fault("halted chain", fmt.Sprintf("%d nodes for %.0fs", down, lasts.Seconds()))
	victims := random.Perm(len(c.validators))[:down]
	for _, i := range victims {
		c.validators[i].stop("node", os.Kill)
	}
	time.Sleep(lasts)
	for _, i := range victims {
		c.validators[i].start("node")
	}
	c.awaitBlocks(2)
}

// fillBlocks offers more gas than blocks take, at five times the workers' price.
func (c *campaign) fillBlocks(random *rand.Rand) {
	const perBlock, price = 20, 5
	v := c.seizeHost(random, c.validators[random.IntN(len(c.validators))])
	sender, rpc := c.rawSender(v.home), cometRPC(c.t, v.url("node"))
	c.release(v)
	c.fault("full blocks", "through "+v.name)
	defer c.eachBlock(rpc, func(ctx context.Context, now time.Time) {
		for range perBlock + perBlock/4 {
			_, _ = rpc.BroadcastTxSync(ctx, sender.sign(now.Add(30*time.Second), app.BlockGasLimit/perBlock, price)) // The node may be down.
		}
	})()
	c.awaitBlocks(missLimit * chaosEpoch)
}

// slowLink gives a provider round trips of 0.3 s and drops a twentieth of its packets. It can still prove.
func (c *campaign) slowLink(random *rand.Rand) {
	h := c.seizeProvider(random)
	defer c.release(h)
	c.fault("slow link", h.name)
	defer h.degradeLink(150*time.Millisecond, 0.05, random.Uint64())()
	c.awaitBlocks((missLimit + 1) * chaosEpoch)
}

// seizeExpendable returns a provider whose shards can be destroyed within the design's assumptions: every deal
// has enough on other, sound disks.
func (c *campaign) seizeExpendable(random *rand.Rand) *host {
	h := c.seizeProvider(random)
	c.awaitDeals("every deal can do without "+h.name, func(d types.Deal) bool {
		needed := mdu.DataSlots
		if d.History {
			needed = len(d.Slots) / 2
		}
		return c.keptSlots(d, append(slices.Clone(c.rotting), h)...) >= needed
	})
	return h
}

// die ends a provider for good, and has a new one join.
func (c *campaign) die(random *rand.Rand) {
	h := c.seizeExpendable(random)
	c.fault("death", h.name)
	c.excuse(h)
	h.stop("provider", os.Kill)
	c.bury(h)
	c.join(random)
	c.awaitBlocks(missLimit * chaosEpoch)
}

// dropShards has a provider delete all that it holds and get nothing back, while its worker goes on.
func (c *campaign) dropShards(random *rand.Rand) {
	h := c.seizeExpendable(random)
	c.fault("dropped shards", h.name)
	c.excuse(h)
	h.stop("provider", os.Kill)
	for _, name := range []string{"store", "index", "catalog", "disks.json"} {
		require.NoError(c.t, os.RemoveAll(filepath.Join(h.disk, "provider", name)))
	}
	h.start("provider", "NILCHAIN_PROVIDER_ALLOW_PRIVATE_ENDPOINTS=false")
	c.bury(h)
	c.join(random)
	c.awaitBlocks((missLimit + 1) * chaosEpoch)
	h.stop("provider", os.Kill)
}

// bury stops counting on a seized provider, which is never released.
func (c *campaign) bury(h *host) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.providers = slices.DeleteFunc(slices.Clone(c.providers), func(p *host) bool { return p == h })
}

func (c *campaign) join(random *rand.Rand) {
	c.mu.Lock()
	number := chaosProviders + c.joined
	c.joined++
	c.mu.Unlock()
	h := newHost(c.t.(*testing.T), fmt.Sprint("provider", number), 100+number)
	h.newOperator(c.nodes)
	sponsor := c.seizeProvider(random)
	c.transact(sponsor.cli, "bank", "send", "operator", h.operator, "1000000000unil")
	c.release(sponsor)
	c.waitFor(h.name+" has registered", func() bool { return h.initProvider("http", chaosProviderFlags...).code == 0 })
	h.start("provider")
	c.awaitWell(h)
	c.count("providers that joined")
	c.mu.Lock()
	defer c.mu.Unlock()
	c.providers = append(slices.Clone(c.providers), h)
}

// loseDisk wipes a provider's disk under its running worker. Its operator then does what docs/operate/disks.md says.
func (c *campaign) loseDisk(random *rand.Rand) {
	h := c.seizeExpendable(random)
	defer c.release(h)
	c.fault("lost disk", h.name)
	defer c.excuse(h)()
	operator, store := h.at(h.disk+"/provider"), h.disk+"/provider/store"
	c.waitFor("the disk is wiped", func() bool { return os.RemoveAll(store) == nil })
	c.awaitBlocks(chaosEpoch)
	operator.ok("provider", "disk", "retire", store, "--lost")
	operator.ok("provider", "disk", "add", store)
	c.awaitProgress(h.name+" has rebuilt its disk", func() bool {
		return !strings.Contains(operator.ok("provider", "disk", "ls"), "lost") &&
			c.metric(h.url("provider"), "nilstore_provider_disk_problems")+c.metric(h.url("provider"), "nilstore_provider_shards_damaged") == 0
	})
}

// loseFrontDisks leaves the S3 worker and the Alt-DA server only their keys and settings.
func (c *campaign) loseFrontDisks(random *rand.Rand) {
	h := c.seizeHost(random, c.front)
	defer c.release(h)
	for _, role := range []string{"s3", "alt-da"} {
		c.fault("lost disk of a front worker", role)
		h.stop(role, syscall.SIGKILL)
		shell(c.t, filepath.Join(h.disk, role), `find . -mindepth 1 ! -name $1.key ! -name $1.toml -delete`, role)
		h.start(role)
	}
	c.awaitProgress("the front's workers are back", func() bool {
		_, s3 := c.tryFetch("GET", h.url("s3")+"/healthz", nil)
		_, altDA := c.tryFetch("GET", h.url("alt-da")+"/healthz", nil)
		require.True(c.t, h.services["s3"].running() && h.services["alt-da"].running(), "a worker that lost its disk has ended")
		return s3 == nil && altDA == nil
	})
}

// resumeJailed does what the operator of a provider that was slashed has to.
func (c *campaign) resumeJailed() {
	got, err := c.chain.Nilstore().Providers(c.t.Context(), &types.QueryProvidersRequest{})
	if err != nil {
		return
	}
	for _, h := range c.living() {
		if slices.ContainsFunc(got.Providers, func(p types.Provider) bool {
			return p.Address == h.operator && p.Status == types.ProviderJailed && !p.Suspect()
		}) {
			cli{t: c.t, home: h.home, within: h.within}.run("tx", "nilstore", "resume-provider", "--yes", "--node", c.nodes)
		}
	}
}
