package gate_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	storetypes "cosmossdk.io/store/types"

	"github.com/nilchain/nilchain/app/internal/gate"
)

// spin is a query that never ends by itself. It starts a step, which it then holds up.
func spin(g *gate.Gate, stepped chan<- struct{}) (ok bool) {
	defer func() { _ = recover() }()
	go func() {
		done := g.Step()
		stepped <- struct{}{}
		done()
	}()
	for meter := g.Meter(storetypes.NewInfiniteGasMeter()); ; time.Sleep(time.Millisecond) {
		meter.ConsumeGas(1, "spinning")
	}
}

func TestQueryGivesWayToAStepAndRunsAgain(t *testing.T) {
	g, stepped, runs := new(gate.Gate), make(chan struct{}, 1), 0
	require.NoError(t, g.Query(func() bool {
		runs++
		return len(stepped) == 1 || spin(g, stepped)
	}))
	require.Equal(t, 2, runs)
}

func TestEndlessQueryIsRefused(t *testing.T) {
	g, stepped := new(gate.Gate), make(chan struct{}, 100)
	require.ErrorIs(t, g.Query(func() bool { return spin(g, stepped) }), gate.ErrBusy)
}

func TestFailedQueryRunsOnce(t *testing.T) {
	runs := 0
	require.NoError(t, new(gate.Gate).Query(func() bool { runs++; return false }))
	require.Equal(t, 1, runs)
}
