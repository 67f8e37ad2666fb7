package types

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestValidateEndpoint(t *testing.T) {
	for _, endpoint := range []string{"https://store.example", "http://127.0.0.1:8080", "https://[2001:db8::1]:443/nil/", "http://my_host"} {
		require.NoError(t, ValidateEndpoint(endpoint))
	}
	for _, endpoint := range []string{
		"", "store.example", "ftp://store.example", "https://", "https://user:pass@store.example", "https://store.example:0",
		"https://store.example:65536", "https://store.example/?q", "https://store.example/#f", "https://store.example/<b>", "https://store.example\n",
	} {
		require.ErrorIs(t, ValidateEndpoint(endpoint), ErrInvalid, endpoint)
	}
}

func TestWindowLiesInsideItsEpoch(t *testing.T) {
	for _, blocks := range []uint64{4, 5, 20, 3600, 1 << 24} {
		for _, phase := range []uint16{0, 1, 1 << 15, 1<<16 - 1} {
			epoch := EpochState{StartHeight: 1000, Blocks: blocks}
			open, deadline := epoch.Window(phase)
			require.GreaterOrEqual(t, open, epoch.StartHeight)
			require.EqualValues(t, blocks/2, deadline-open)
			require.Less(t, deadline, epoch.End())
		}
	}
}

func TestDefaultPrices(t *testing.T) {
	p := DefaultParams()
	require.NoError(t, p.Validate())
	require.EqualValues(t, 720, p.EpochsFor(30*24*time.Hour))
	require.EqualValues(t, 1, p.EpochsFor(time.Second))
	mdus, cost, err := p.Quote(1<<30, 720)
	require.NoError(t, err)
	require.EqualValues(t, 130, mdus)
	require.EqualValues(t, 130*12*720, cost.Int64())
	require.EqualValues(t, 1024_000_000, p.RequiredBond(1<<40).Int64())
}
