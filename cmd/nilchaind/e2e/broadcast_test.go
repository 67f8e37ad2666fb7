package e2e

import (
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
)

// The commands sign the very same bytes, so they meet both a taken number and the mempool's cache.
func TestTransactionsOfOneKeyTakeFreeSequenceNumbers(t *testing.T) {
	n := sharedDevnet(t)
	sender := strings.TrimSpace(n.ok("config", "get", "keyring-default-keyname"))
	receiver := sdk.AccAddress("receiver of a race..").String()

	// With a limit of gas a command only broadcasts. Without one it simulates first.
	limits := []string{"200000", "200000", "200000", "auto", "auto", "auto"}
	outcomes := make([]outcome, len(limits))
	var commands sync.WaitGroup
	for i, gas := range limits {
		commands.Go(func() { outcomes[i] = n.run("tx", "bank", "send", sender, receiver, "1unil", "--gas", gas, "--yes") })
	}
	commands.Wait()
	for _, got := range outcomes {
		require.Zero(t, got.code, got.stderr)
	}
	n.waitFor("every coin has arrived", func() bool {
		balance, err := n.chain.Balance(t.Context(), receiver)
		require.NoError(t, err)
		return balance.Int64() == int64(len(limits))
	})
}
