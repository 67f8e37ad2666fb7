package availability_test

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	require.Eventually(t, holds, 3*time.Minute, 50*time.Millisecond, what)
}

// startWorker enrols the chain's one validator and runs its worker until the test ends.
func startWorker(t *testing.T, c *chaintest.Chain) {
	t.Helper()
	port, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	home, config := t.TempDir(), availability.DefaultConfig()
	config.Node, config.Listen, config.ChunkSize = c.RPC, port.Addr().String(), 1<<20
	enrol := func(as chaintest.Account, endpoint string) (*availability.Enrolment, error) {
		return availability.Enrol(t.Context(), c.Client, c.Signer(as), home, config, endpoint, math.NewInt(1_000_000))
	}
	_, err = enrol(c.Accounts[0], "http://"+config.Listen)
	require.ErrorIs(t, err, types.ErrUnauthorized)
	done, err := enrol(c.Validator, "http://"+config.Listen)
	require.NoError(t, err)
	require.Len(t, done.Changes, 2+len(types.WorkerMessages()))
	config, err = availability.Settings().Load(home, nil)
	require.NoError(t, err)
	done, err = enrol(c.Validator, "")
	require.NoError(t, err)
	require.Empty(t, done.Changes)

	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	require.NoError(t, port.Close())
	go func() { ended <- availability.Run(ctx, home, config, slog.New(slog.NewTextHandler(t.Output(), nil))) }()
	t.Cleanup(func() {
		cancel()
		require.NoError(t, <-ended)
	})
	eventually(t, "the worker listens", func() bool {
		conn, err := net.Dial("tcp", config.Listen)
		return err == nil && conn.Close() == nil
	})
	c.WaitBlocks(1)
}

func TestOneValidatorFromEnrolmentToReading(t *testing.T) {
	c := chaintest.Start(t, chaintest.Config{})
	ctx, key := t.Context(), chain.SignerConfig{Keyring: c.Keyring, KeyName: c.Accounts[0].Name}
	da := availability.NewClient(c.Client, availability.Options{AllowPrivate: true})
	defer da.Close()
	submitter, err := da.NewSubmitter(key)
	require.NoError(t, err)
	_, err = submitter.Submit(ctx, nil)
	require.ErrorContains(t, err, "no validator has registered a worker")

	startWorker(t, c)
	var printed strings.Builder
	require.NoError(t, postAndRead(ctx, c.RPC, key, &printed))
	require.Equal(t, "batch 1: alice pays bob\n", printed.String())

	var root availability.Root
	for _, payload := range [][]byte{{}, bytes.Repeat([]byte{0xff}, 3<<20+1)} {
		receipt, err := submitter.Submit(ctx, payload)
		require.NoError(t, err)
		root = receipt.Root
		got, err := da.Get(ctx, root)
		require.NoError(t, err)
		require.True(t, bytes.Equal(payload, got))
	}
	guarded := availability.NewClient(c.Client, availability.Options{})
	defer guarded.Close()
	_, err = guarded.Get(ctx, root)
	require.ErrorContains(t, err, "private addresses are not allowed")
	_, err = submitter.Submit(ctx, make([]byte, availability.MaxPayload+1))
	require.ErrorContains(t, err, "64 MiB")
	submitter.MaxCost = 1
	_, err = submitter.Submit(ctx, nil)
	require.ErrorContains(t, err, "above the limit")
	_, err = da.Get(ctx, availability.Root{})
	require.ErrorIs(t, err, availability.ErrUnknown)
}
