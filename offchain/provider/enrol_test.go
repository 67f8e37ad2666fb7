package provider

import (
	"context"
	"log/slog"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestEnrol(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{MinGasPrices: "0.001unil"})
	ctx, home, operator := t.Context(), t.TempDir(), c.Signer(c.Accounts[0])
	config := DefaultConfig()
	config.Node = c.RPC
	terms := Terms{Endpoint: "https://store.example", Capacity: 200 << 30, FeeFunds: math.NewInt(1_000_000)}

	for want, bad := range map[string]Terms{"needs an endpoint": {Capacity: 1 << 30}, "must look like": {Endpoint: "store.example", Capacity: 1 << 30}} {
		_, err := Enrol(ctx, c.Client, operator, home, config, bad)
		require.ErrorContains(t, err, want)
		require.NoFileExists(t, Settings().Path(home))
	}
	small := terms
	small.Bond = math.NewInt(1)
	_, err := Enrol(ctx, c.Client, operator, home, config, small)
	require.ErrorIs(t, err, types.ErrBondTooSmall)

	first, err := Enrol(ctx, c.Client, operator, home, config, terms)
	require.NoError(t, err)
	require.Len(t, first.Changes, 2+len(types.ProviderWorkerMessages()))
	config, err = Settings().Load(home, nil)
	require.NoError(t, err)
	require.Equal(t, worker.ChainConfig{Node: c.RPC, ChainID: chaintest.ChainID, Operator: operator.Address()}, config.ChainConfig)
	files, err := os.ReadDir(home)
	require.NoError(t, err)
	require.Len(t, files, 2, "the settings and the worker's key")

	again, err := Enrol(ctx, c.Client, operator, home, config, Terms{FeeFunds: terms.FeeFunds})
	require.NoError(t, err)
	require.Empty(t, again.Changes)
	require.Equal(t, first.Worker, again.Worker)
	grown, err := Enrol(ctx, c.Client, operator, home, config, Terms{Capacity: 300 << 30})
	require.NoError(t, err)
	require.Equal(t, []string{"updated to 300GiB at https://store.example, with a bond of 300000000unil"}, grown.Changes)
	_, err = Enrol(ctx, c.Client, c.Signer(c.Accounts[1]), home, config, terms)
	require.ErrorContains(t, err, "is the home of provider "+operator.Address())

	status, err := ReadStatus(ctx, c.Client, operator.Address())
	require.NoError(t, err)
	require.Equal(t, []any{"active", uint64(300 << 30), "300000000"}, []any{status.Status, status.Capacity, status.Bond.String()})
	local, err := ReadWorker(ctx, c.Client, home, config)
	require.NoError(t, err)
	require.Equal(t, terms.FeeFunds, local.FeeBalance)

	// The worker's key can reach the module's handlers, but not the money.
	key, err := worker.LoadKey(home, Name)
	require.NoError(t, err)
	client, signer, err := config.Connect(ctx, key, slog.New(slog.DiscardHandler))
	require.NoError(t, err)
	defer client.Close()
	_, err = signer.Send(ctx, &types.MsgAttestSlot{Provider: operator.Address(), DealId: 1, Slots: []uint32{0}})
	require.ErrorIs(t, err, types.ErrDealNotFound)
	_, err = signer.Send(ctx, &types.MsgWithdraw{Provider: operator.Address()})
	require.ErrorContains(t, err, "authorization not found")
}

func TestRunNamesWhatStopsIt(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{})
	home, config, log := t.TempDir(), DefaultConfig(), slog.New(slog.DiscardHandler)
	config.Node, config.ChainID = c.RPC, "other"
	require.ErrorContains(t, Run(t.Context(), home, config, log), "provider init")
	_, err := worker.EnsureKey(home, Name)
	require.NoError(t, err)
	require.ErrorContains(t, Run(t.Context(), home, config, log), `chain-id is set to "other"`)

	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	config.ChainID, config.Listen = "", taken.Addr().String()
	require.ErrorContains(t, Run(t.Context(), home, config, log), "address already in use")

	// Waiting for a node is not a failure.
	c.Stop()
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	require.NoError(t, Run(ctx, home, config, log))
}
