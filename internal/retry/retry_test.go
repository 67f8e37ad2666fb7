package retry

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestBackOffDoublesUpToItsLimit(t *testing.T) {
	b := BackOff{First: 3, Longest: 20}
	require.Equal(t, []time.Duration{3, 6, 12, 20, 20}, []time.Duration{b.Next(), b.Next(), b.Next(), b.Next(), b.Next()})
	b.Reset()
	require.EqualValues(t, 3, b.Next())
}

func TestPauseEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	require.True(t, Pause(ctx, 0))
	cancel()
	require.False(t, Pause(ctx, time.Hour))
}
