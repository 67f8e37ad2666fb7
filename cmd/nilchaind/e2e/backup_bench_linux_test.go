package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// loopbackBytes counts all that has crossed the loopback interface, whoever sent it.
func loopbackBytes(b *testing.B) float64 {
	table, err := os.ReadFile("/proc/net/dev")
	require.NoError(b, err)
	_, row, found := bytes.Cut(table, []byte(" lo:"))
	require.True(b, found)
	received, err := strconv.ParseFloat(string(bytes.Fields(row)[0]), 64)
	require.NoError(b, err)
	return received
}

// BenchmarkBackup stores a private folder of 1 GiB in 10,000 files, changes one, stores it again, and updates
// a copy of the first version. A price is all that leaves the account, fees and deposits too.
func BenchmarkBackup(b *testing.B) {
	const files, size = 10_000, 1 << 30
	n := startDevnet(b, "--providers", "12", "--param", "archive_depth=1000000")
	dir, copied, random := b.TempDir(), filepath.Join(b.TempDir(), "copy"), rand.NewChaCha8([32]byte{})
	write := func(i int) {
		path, data := filepath.Join(dir, fmt.Sprintf("folder-%02d/file-%04d.dat", i/100, i)), make([]byte, size/files+1)
		_, _ = random.Read(data)
		require.NoError(b, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(b, os.WriteFile(path, data, 0o600))
	}
	for i := range files {
		write(i)
	}
	balance := func() float64 {
		var answer struct{ Balance struct{ Amount json.Number } }
		key := string(bytes.TrimSpace([]byte(n.ok("config", "get", "keyring-default-keyname"))))
		n.json(&answer, "query", "bank", "balance", key, "unil")
		amount, err := answer.Balance.Amount.Float64()
		require.NoError(b, err)
		return amount
	}
	var price, took, moved []float64
	for version, flags := range [][]string{nil, {"--update"}} {
		if version > 0 {
			write(files / 2)
		}
		before := balance()
		took = append(took, n.measure(0, "put", dir, "--encrypt", "--name", "work", "--renew").seconds)
		price = append(price, before-balance())
		before = loopbackBytes(b)
		got := n.measure(0, slices.Concat([]string{"get", "work", copied, "--decrypt"}, flags)...)
		moved = append(moved, loopbackBytes(b)-before)
		b.Logf("version %d: put %.1f s and %.0f unil, get %.1f s and %.1f MiB",
			version+1, took[version], price[version], got.seconds, moved[version]/(1<<20))
	}
	require.Equal(b, n.ok("cid", dir), n.ok("cid", copied))
	b.ReportMetric(100*price[1]/price[0], "%price")
	b.ReportMetric(100*took[1]/took[0], "%time")
	b.ReportMetric(100*moved[1]/moved[0], "%update-bytes")
}
