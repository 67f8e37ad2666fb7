package gateway

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/aggregator"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/archiver"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// ask sends a request with those headers, as names and values, and follows no redirect.
func ask(t testing.TB, method, url, body string, headers ...string) (*http.Response, string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	require.NoError(t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	require.NoError(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response, string(answer)
}

// site is where a worker is going to run. Its port stays taken until then.
type site struct {
	t                 *testing.T
	home, listen, url string
	port              net.Listener
}

func newSite(t *testing.T) site {
	port, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { port.Close() })
	return site{t, t.TempDir(), port.Addr().String(), "http://" + port.Addr().String(), port}
}

func start[C any](s site, run runFunc[C], config C) {
	require.NoError(s.t, s.port.Close())
	runWorker(s.t, s.t.Output(), run, s.home, config, s.listen)
}

// awaitHealth waits for 503 with that cause, or for 200 if there is none.
func (s site) awaitHealth(cause string) {
	s.t.Helper()
	require.EventuallyWithT(s.t, func(c *assert.CollectT) {
		response, answer := ask(s.t, http.MethodGet, s.url+"/healthz", "")
		assert.Equal(c, cause == "", response.StatusCode == http.StatusOK, answer)
		assert.Contains(c, answer, cause)
	}, 2*time.Minute, 50*time.Millisecond)
}

func send(t *testing.T, c *chaintest.Chain, from chaintest.Account, msg sdk.Msg) {
	_, err := c.Signer(from).Send(t.Context(), msg)
	require.NoError(t, err)
}

func fund(s site, c *chaintest.Chain, name string, amount int64) {
	key, err := worker.LoadKey(s.home, name)
	require.NoError(s.t, err)
	rich, coins := c.Accounts[0], sdk.NewCoins(sdk.NewInt64Coin(types.Denom, amount))
	send(s.t, c, rich, banktypes.NewMsgSend(rich.AccAddress(), key.Address(), coins))
}

func TestWorkersAreHealthyOnlyWithMoneyAndANode(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{BlockTime: 200 * time.Millisecond, MinGasPrices: "0.001unil"})
	operator, sites := c.Signer(c.Validator), map[string]site{}
	for _, name := range []string{Name, aggregator.Name, altda.Name, archiver.Name, availability.Name} {
		sites[name] = newSite(t)
	}
	front, packer, rollups := DefaultConfig(), aggregator.DefaultConfig(), altda.DefaultConfig()
	front.Node, front.Listen, front.Token = c.RPC, sites[Name].listen, fuzzToken
	start(sites[Name], Run, front)
	packer.Node, packer.Listen = c.RPC, sites[aggregator.Name].listen
	start(sites[aggregator.Name], aggregator.Run, packer)
	rollups.Node, rollups.Listen = c.RPC, sites[altda.Name].listen
	start(sites[altda.Name], altda.Run, rollups)

	s, history := sites[archiver.Name], archiver.DefaultConfig()
	history.Node, history.Listen, history.Operator = c.RPC, s.listen, c.Validator.Address
	_, err := archiver.Enrol(t.Context(), c.Client, operator, s.home, history, math.OneInt())
	require.NoError(t, err)
	start(s, archiver.Run, history)
	s, da := sites[availability.Name], availability.DefaultConfig()
	da.Node, da.Listen, da.Operator, da.AllowPrivate = c.RPC, s.listen, c.Validator.Address, true
	_, err = availability.Enrol(t.Context(), c.Client, operator, s.home, da, s.url, math.OneInt())
	require.NoError(t, err)
	start(s, availability.Run, da)

	// Those that only read need no money.
	readers := []site{newSite(t), newSite(t)}
	front.Listen, front.Token, rollups.Listen, rollups.ReadOnly = readers[0].listen, "", readers[1].listen, true
	start(readers[0], Run, front)
	start(readers[1], altda.Run, rollups)

	for name, s := range sites {
		s.awaitHealth("too little money")
		fund(s, c, name, 1_000_000_000)
	}
	for _, s := range sites {
		readers = append(readers, s)
	}
	for _, s := range readers {
		s.awaitHealth("")
	}
	c.Stop()
	for _, s := range readers {
		s.awaitHealth("its node does not answer")
	}
}

func TestProviderIsHealthyOnlyAsItIsRegistered(t *testing.T) {
	t.Parallel()
	s, stranger := newSite(t), httptest.NewServer(http.NotFoundHandler())
	defer stranger.Close()
	c := chaintest.Start(t, chaintest.Config{Providers: []string{stranger.URL}, Capacity: 100 << 40})
	p, config := c.Providers[0], provider.DefaultConfig()
	config.Node, config.Listen, config.Operator, config.AllowPrivate = c.RPC, s.listen, p.Address, true
	writeKey(t, s.home, provider.Name, p.Worker)
	proofs := sdk.MsgTypeURL(&types.MsgSubmitProof{})
	send(t, c, p.Account, &authz.MsgRevoke{Granter: p.Address, Grantee: p.Worker.Address, MsgTypeUrl: proofs})
	enrol := func(terms provider.Terms) {
		_, err := provider.Enrol(t.Context(), c.Client, c.Signer(p.Account), s.home, config, terms)
		require.NoError(t, err)
	}
	start(s, provider.Run, config)

	s.awaitHealth("has not granted its key " + proofs)
	s.awaitHealth("over twice what its disks can hold")
	enrol(provider.Terms{Capacity: 1 << 30})
	s.awaitHealth("cannot reach itself at its endpoint " + stranger.URL)
	enrol(provider.Terms{Endpoint: s.url})
	s.awaitHealth("")
}

func TestAvailabilityWorkerIsHealthyOnlyAsItIsRegistered(t *testing.T) {
	t.Parallel()
	s, c, config := newSite(t), chaintest.Start(t, chaintest.Config{}), availability.DefaultConfig()
	config.Node, config.Listen, config.Operator, config.AllowPrivate = c.RPC, s.listen, c.Validator.Address, true
	enrol := func(endpoint string) {
		operator := c.Signer(c.Validator)
		_, err := availability.Enrol(t.Context(), c.Client, operator, s.home, config, endpoint, math.OneInt())
		require.NoError(t, err)
	}
	_, err := worker.EnsureKey(s.home, availability.Name)
	require.NoError(t, err)
	start(s, availability.Run, config)

	s.awaitHealth("its key is not registered")
	enrol(s.url + "/elsewhere")
	s.awaitHealth("cannot reach itself")
	enrol(s.url)
	s.awaitHealth("")
}
