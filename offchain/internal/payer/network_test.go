package payer_test

import (
	"context"
	"encoding/hex"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/genesis"
	"github.com/nilchain/nilchain/offchain/provider"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// patient is a time that nothing healthy takes, however loaded the machine.
	patient = 3 * time.Minute
	// termCost is the price of the default term for one MDU, and dealPrice a little more than all that its deal takes.
	termCost, dealPrice = 864_000, 1_000_000
)

// network is a real chain that charges fees, with real providers and a validator's availability worker. No epoch
// ends in a test's time.
type network struct {
	*chaintest.Chain
	client *client.Client
	bank   *chain.Signer
}

func newNetwork(t *testing.T) *network {
	config := chaintest.Config{BlockTime: 200 * time.Millisecond, MinGasPrices: "0.001unil"}
	config.Params = func(p *types.Params) {
		p.EpochBlocks, p.Price = uint64(time.Hour/p.BlockTime), p.Price.MulRaw(100)
	}
	config.Genesis = func(b *genesis.Builder) {
		genesis.Edit(b, datypes.ModuleName, func(g *datypes.GenesisState) { g.Params.Deposit = 50_000 })
	}
	// Each port stays taken until its worker is about to start.
	var ports []net.Listener
	for range mdu.Slots {
		ports = append(ports, listen(t))
		config.Providers = append(config.Providers, "http://"+ports[len(ports)-1].Addr().String())
	}
	n := &network{Chain: chaintest.Start(t, config)}
	n.client, n.bank = client.New(n.Client, client.Config{AllowPrivate: true}), n.Signer(n.Accounts[0])
	t.Cleanup(n.client.Close)
	for i, p := range n.Providers {
		home, config := t.TempDir(), provider.DefaultConfig()
		config.Node, config.Operator, config.Listen = n.RPC, p.Address, ports[i].Addr().String()
		config.ChunkSize, config.ScrubRate, config.AllowPrivate = 1<<20, 0, true
		writeKey(t, home, provider.Name, p.Worker.Key.Key)
		require.NoError(t, ports[i].Close())
		start(t, func(ctx context.Context, log *slog.Logger) error { return provider.Run(ctx, home, config, log) })
	}

	home, da, port := t.TempDir(), availability.DefaultConfig(), listen(t)
	da.Node, da.Listen = n.RPC, port.Addr().String()
	funds := math.NewInt(1_000_000_000)
	_, err := availability.Enrol(t.Context(), n.Client, n.Signer(n.Validator), home, da, "http://"+da.Listen, funds)
	require.NoError(t, err)
	da, err = availability.Settings().Read(home)
	require.NoError(t, err)
	require.NoError(t, port.Close())
	start(t, func(ctx context.Context, log *slog.Logger) error { return availability.Run(ctx, home, da, log) })
	return n
}

func listen(t *testing.T) net.Listener {
	port, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	return port
}

func writeKey(t *testing.T, home, name string, key []byte) {
	require.NoError(t, os.WriteFile(worker.KeyPath(home, name), []byte(hex.EncodeToString(key)), 0o600))
}

// start runs a worker until it is stopped or the test ends, and returns its URL once it serves. Its log is
// shown if the test fails.
func start(t *testing.T, run func(context.Context, *slog.Logger) error) (url string, stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	serving, stopped := make(chan string, 1), make(chan struct{})
	watch := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == "url" && len(serving) == 0 {
			serving <- a.Value.String()
		}
		return a
	}
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{ReplaceAttr: watch}))
	go func() {
		defer close(stopped)
		assert.NoError(t, run(ctx, log))
	}()
	stop = func() {
		cancel()
		<-stopped
	}
	t.Cleanup(stop)
	select {
	case <-stopped:
		t.FailNow()
	case url = <-serving:
	}
	return url, stop
}

// together runs subtests at once, however few CPUs there are, as they mostly wait for blocks.
func together(t *testing.T, tests map[string]func(*testing.T)) {
	var running sync.WaitGroup
	for name, test := range tests {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()
}

// account is a worker's key, which starts with nothing.
type account struct {
	*network
	t      *testing.T
	key    worker.Key
	signer *chain.Signer
}

func (n *network) newAccount(t *testing.T, home, name string) *account {
	key, err := worker.EnsureKey(home, name)
	require.NoError(t, err)
	signer, err := worker.ChainConfig{}.Signer(n.Client, key)
	require.NoError(t, err)
	return &account{network: n, t: t, key: key, signer: signer}
}

func (a *account) fund(amount int64) {
	coins := sdk.NewCoins(types.Coin(math.NewInt(amount)))
	msg := &banktypes.MsgSend{FromAddress: a.bank.Address(), ToAddress: a.signer.Address(), Amount: coins}
	_, err := a.bank.Send(a.t.Context(), msg)
	require.NoError(a.t, err)
}

func (a *account) balance() int64 {
	balance, err := a.Client.Balance(a.t.Context(), a.signer.Address())
	require.NoError(a.t, err)
	return balance.Int64()
}

func (a *account) renewalBalance() int64 {
	renewals, err := a.Client.Nilstore().Renewals(a.t.Context(), &types.QueryRenewalsRequest{Owner: a.signer.Address()})
	require.NoError(a.t, err)
	return renewals.Balance.Amount.Int64()
}

// strand moves all of the key's money but a few fees to its renewal balance, and returns how much that was.
func (a *account) strand() int64 {
	amount := a.balance() - 10_000
	if amount <= 0 {
		return 0
	}
	msg := &types.MsgFundRenewals{Sender: a.signer.Address(), Amount: types.Coin(math.NewInt(amount))}
	_, err := a.signer.Send(a.t.Context(), msg)
	if err != nil {
		// A transaction from before a crash has spent it first.
		require.ErrorContains(a.t, err, "insufficient funds")
		return 0
	}
	return amount
}

func (a *account) deals(status types.DealStatus) (deals []client.Deal) {
	all, err := a.client.DealsByOwner(a.t.Context(), a.signer.Address())
	require.NoError(a.t, err)
	for _, d := range all {
		if d.Status == status {
			deals = append(deals, d)
		}
	}
	return deals
}

// waitFor polls on the test's own goroutine, so that the condition may fail the test.
func waitFor(t *testing.T, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(100 * time.Millisecond) {
		require.Less(t, time.Since(began), patient, "waiting until %s", what)
	}
}

// ownConnections keeps a request from meeting a connection to a worker that has been stopped.
var ownConnections = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
