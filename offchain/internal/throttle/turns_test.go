package throttle_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/throttle"
)

func TestTurnsGoByParty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns, served := throttle.NewTurns(1), make(chan rune, 10)
		require.NoError(t, turns.Enter(t.Context(), "a"))
		impatient, giveUp := context.WithCancel(t.Context())
		for _, party := range "aaaxbbc" {
			ctx := t.Context()
			if party == 'x' {
				ctx = impatient
			}
			go func() {
				if turns.Enter(ctx, string(party)) == nil {
					served <- party
				}
			}()
			synctest.Wait()
		}
		giveUp()
		for _, want := range "abcaba" {
			synctest.Wait()
			require.Empty(t, served, "there is one place")
			turns.Leave()
			require.Equal(t, string(want), string(<-served))
		}
		turns.Leave()
		require.NoError(t, turns.Enter(t.Context(), "x"))
	})
}
