//go:build long && linux

package e2e

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/log"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/types/query"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/retry"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var (
	chaosSeed   = flag.Uint64("seed", 1, "the seed of the faults and the load")
	chaosFaults = flag.Int("faults", 300, "how many faults to inflict")
)

// campaign is a network under load and faults.
type campaign struct {
	*hostNetwork
	// operators are the validators' accounts.
	operators []string

	mu       sync.Mutex
	promises []promise
	tally    map[string]int
}

// standing is what no fault within the tolerances may change.
type standing struct {
	supply string
	// stakes has each validator's tokens and each provider's bond, and says who is jailed.
	stakes map[string]string
}

// TestChaos keeps one validator's host and two other hosts faulty at a time. That leaves 3/4 of the
// stake, and the 10 of a deal's 12 providers that an upload needs.
func TestChaos(t *testing.T) {
	if !isolate(t) {
		return
	}
	// Without inflation, the supply must not move at all.
	edits := append(slices.Clone(quickGenesis), `"segment_max_blocks": "40"`, `"segment_max_blocks": "60"`, `"(inflation\w*)": "[^"]*"`, `"$1": "0"`)
	c := &campaign{hostNetwork: startHosts(t, 16, edits...), tally: map[string]int{}}
	for _, v := range c.validators {
		v.stop("da", syscall.SIGTERM)
		v.start("da", "NILCHAIN_DA_SCRUB_INTERVAL=5s")
	}
	c.startProviders("http", "--chunk-size=4MiB", "--scrub-interval=30s", "--repair-delay=5s")
	c.startFront()
	for _, v := range c.validators {
		c.operators = append(c.operators, strings.TrimSpace(v.ok("keys", "show", "operator", "--address")))
	}
	before, began, firstHeight := c.standing(), time.Now(), c.waitBlocks(1)
	c.storm()
	if t.Failed() {
		return
	}
	t.Logf("the faults took %s and %d blocks", time.Since(began).Round(time.Second), c.waitBlocks(1)-firstHeight)

	c.requireRecovery()
	for i, p := range c.promises {
		c.read(p, i)
	}
	c.requireAgreement()
	require.Equal(t, before, c.standing())
	c.report()
	c.requireBooksBalance()
	for _, kind := range []string{"put", "small file", "payload"} {
		require.Positive(t, c.tally[kind+": acknowledged"], kind)
	}
}

func (c *campaign) storm() {
	var load, lanes sync.WaitGroup
	calm, end := context.WithCancel(c.t.Context())
	defer load.Wait()
	defer end()
	for i, steady := range []struct {
		do    func(*rand.Rand)
		pause time.Duration
	}{{c.putFile, 5 * time.Second}, {c.putSmallFiles, 10 * time.Second}, {c.submitPayload, 5 * time.Second}, {c.readAny, 2 * time.Second}} {
		load.Go(func() {
			for random := rand.New(rand.NewPCG(*chaosSeed, uint64(i))); retry.Pause(calm, steady.pause); {
				steady.do(random)
			}
		})
	}
	// Validators take longest to come back, so they get a fifth of the faults.
	half, share := len(c.providers)/2, *chaosFaults*2/5
	for i, lane := range []struct {
		hosts []*host
		count int
	}{{c.validators, *chaosFaults - 2*share}, {c.providers[:half], share}, {append([]*host{c.front}, c.providers[half:]...), share}} {
		lanes.Go(func() { c.torment(rand.New(rand.NewPCG(*chaosSeed, uint64(100+i))), lane.hosts, lane.count) })
	}
	lanes.Wait()
}

func (c *campaign) standing() standing {
	ctx, s := c.t.Context(), standing{stakes: map[string]string{}}
	supply, err := banktypes.NewQueryClient(c.chain).TotalSupply(ctx, &banktypes.QueryTotalSupplyRequest{})
	require.NoError(c.t, err)
	s.supply = supply.Supply.String()
	validators, err := stakingtypes.NewQueryClient(c.chain).Validators(ctx, &stakingtypes.QueryValidatorsRequest{})
	require.NoError(c.t, err)
	for _, v := range validators.Validators {
		s.stakes[v.Description.Moniker] = fmt.Sprint(v.Tokens, v.Jailed)
	}
	for _, p := range c.providerRecords() {
		s.stakes[p.Moniker] = fmt.Sprint(p.Bond, p.Status)
	}
	require.Len(c.t, s.stakes, len(c.validators)+len(c.providers))
	return s
}

func (c *campaign) providerRecords() []types.Provider {
	got, err := c.chain.Nilstore().Providers(c.t.Context(), &types.QueryProvidersRequest{})
	require.NoError(c.t, err)
	return got.Providers
}

// requireRecovery waits until all that the faults undid has been redone.
func (c *campaign) requireRecovery() {
	ctx, calmHeight := c.t.Context(), c.waitBlocks(1)
	for _, p := range c.providers {
		passes := c.metric(p.url("provider"), "nilstore_provider_scrub_passes_total")
		defer c.waitFor(p.name+" has scrubbed and healed its store", func() bool {
			return c.metric(p.url("provider"), "nilstore_provider_scrub_passes_total") > passes+1 && c.healthy(p.url("provider")) &&
				c.metric(p.url("provider"), "nilstore_provider_shards_damaged")+c.metric(p.url("provider"), "nilstore_provider_shards_missing") == 0
		})
	}
	c.waitFor("every deal that became active has all its slots", func() bool {
		got, err := c.chain.Nilstore().Deals(ctx, &types.QueryDealsRequest{Pagination: &query.PageRequest{Limit: 1000}})
		require.NoError(c.t, err)
		return !slices.ContainsFunc(got.Deals, func(d types.Deal) bool { return d.Status != types.DealPending && d.Attested() < len(d.Slots) })
	})
	c.waitFor("every challenge has closed", func() bool {
		got, err := datypes.NewQueryClient(c.chain).Workers(ctx, &datypes.QueryWorkersRequest{})
		require.NoError(c.t, err)
		return !slices.ContainsFunc(got.Workers, func(w datypes.Worker) bool { return len(w.Challenges) > 0 })
	})
	c.waitFor("the campaign's blocks are archived", func() bool { return c.history().RetainHeight > calmHeight })
}

// requireAgreement compares every block on every node, and a sample with the providers' archive. A
// block's hash covers the app hash of the one before.
func (c *campaign) requireAgreement() {
	archived, last := c.history().RetainHeight, c.waitBlocks(3)-2
	hashes := map[int64]string{}
	for _, v := range c.validators {
		rpc := cometRPC(c.t, v.url("node"))
		c.waitFor(v.name+" has the last block", func() bool { return syncInfo(c.t, v.url("node")).LatestBlockHeight >= last })
		for height := int64(1); height <= last; height++ {
			got, err := rpc.Header(c.t.Context(), &height)
			require.NoError(c.t, err)
			hashes[height] = cmp.Or(hashes[height], got.Header.Hash().String())
			require.Equal(c.t, hashes[height], got.Header.Hash().String(), "block %d on %s", height, v.name)
		}
	}
	for height := int64(1); height < archived; height += 40 {
		var got struct{ Hash string }
		c.json(&got, "history", "get", fmt.Sprint(height))
		require.Equal(c.t, hashes[height], got.Hash)
	}
}

// requireBooksBalance imports the exported state. That checks that the balances add up to the
// supply, and that each module holds just what its records lock.
func (c *campaign) requireBooksBalance() {
	v := c.validators[0]
	require.Zero(c.t, v.stop("node", syscall.SIGTERM))
	exported, err := genutiltypes.AppGenesisFromReader(strings.NewReader(v.ok("export")))
	require.NoError(c.t, err)
	imported, err := app.New(log.NewNopLogger(), dbm.NewMemDB(), app.Options{Home: c.t.TempDir()}, baseapp.SetChainID(hostsChainID))
	require.NoError(c.t, err)
	params := exported.Consensus.Params.ToProto()
	_, err = imported.InitChain(&abci.RequestInitChain{
		ChainId: hostsChainID, InitialHeight: exported.InitialHeight, ConsensusParams: &params, AppStateBytes: exported.AppState,
	})
	require.NoError(c.t, err)
}

func (c *campaign) report() {
	for _, p := range c.providerRecords() {
		c.tally["proofs: accepted"] += int(p.ProofsAccepted)
		c.tally["proofs: missed"] += int(p.ProofsMissed)
	}
	c.tally["segments"] = int(c.history().Secured)
	for _, what := range slices.Sorted(maps.Keys(c.tally)) {
		c.t.Logf("%5d %s", c.tally[what], what)
	}
}
