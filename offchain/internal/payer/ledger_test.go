package payer

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestBudgetOutlivesRestartsAndEndsWithTheDay(t *testing.T) {
	path, evening := filepath.Join(t.TempDir(), "spending.json"), time.Date(2030, 1, 1, 23, 59, 0, 0, time.UTC)
	open := func() *ledger {
		l, err := openLedger(path, 100)
		require.NoError(t, err)
		return l
	}
	// This is all that the file had before it listed deals.
	require.NoError(t, os.WriteFile(path, []byte(`{"version":1,"day":"2030-01-01","spent":20}`+"\n"), 0o600))
	charged, err := open().charge(evening, 40, nil)
	require.NoError(t, err)
	require.EqualValues(t, 40, open().left(evening))
	require.NoError(t, open().refund(charge{charged.Day, 10}))
	require.EqualValues(t, 50, open().left(evening))

	morning := evening.Add(time.Minute)
	require.EqualValues(t, 100, open().left(morning))
	_, err = open().charge(morning, 101, nil)
	require.NoError(t, err)
	require.NoError(t, open().refund(charged))
	require.Zero(t, open().left(morning), "yesterday's sum came back today")

	require.NoError(t, os.WriteFile(path, []byte(`{"version": 2}`), 0o600))
	_, err = openLedger(path, 100)
	require.ErrorContains(t, err, "version 1")
}
