package store

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/pack"
)

func run(t *testing.T, home string, args ...string) (string, error) {
	t.Helper()
	var out bytes.Buffer
	root := &cobra.Command{Use: "nilchaind", SilenceUsage: true, SilenceErrors: true}
	root.PersistentFlags().String("home", "", "")
	root.AddCommand(Commands()...)
	root.SetOut(&out)
	root.SetErr(io.Discard)
	root.SetArgs(append([]string{"store", "--home", home}, args...))
	err := root.ExecuteContext(t.Context())
	return out.String(), err
}

func runJSON[T any](t *testing.T, home string, args ...string) (result T, err error) {
	t.Helper()
	out, err := run(t, home, append(args, "--output", "json")...)
	require.NoError(t, json.Unmarshal([]byte(out), &result), "%v", err)
	return result, err
}

const hostileKey = "kept\x1b[2J"

// stocked returns a home whose running writer holds one object and has deleted another.
func stocked(t *testing.T) (string, *pack.Store) {
	t.Helper()
	home := t.TempDir()
	s, err := pack.Open(filepath.Join(home, "store"), pack.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	var puts, deletes pack.Batch
	puts.Put([]byte(hostileKey), []byte("the kept value"))
	puts.Put([]byte("gone"), make([]byte, 1<<20))
	deletes.Delete([]byte("gone"))
	require.NoError(t, s.Commit(&puts))
	require.NoError(t, s.Commit(&deletes))
	return home, s
}

// damage changes the last occurrence of text in the store's log.
func damage(t *testing.T, home, text string) {
	t.Helper()
	logs, err := filepath.Glob(filepath.Join(home, "store", "*.log"))
	require.NoError(t, err)
	data, err := os.ReadFile(logs[0])
	require.NoError(t, err)
	data[bytes.LastIndex(data, []byte(text))]++
	require.NoError(t, os.WriteFile(logs[0], data, 0o600))
}

func TestBesideARunningWriter(t *testing.T) {
	home, _ := stocked(t)
	stats, err := runJSON[map[string]any](t, home, "stat")
	require.NoError(t, err)
	require.EqualValues(t, 1, stats["objects"])
	require.Greater(t, stats["dead_bytes"], float64(1<<20))

	out, err := run(t, t.TempDir(), "stat", "--dir", filepath.Join(home, "store"))
	require.NoError(t, err)
	require.Contains(t, out, "dead     1.0 MiB")

	out, err = run(t, home, "check", "-o", " JSON ")
	require.NoError(t, err)
	require.JSONEq(t, `{"objects":1,"bytes":14,"damaged":0,"damage":[]}`, out)

	_, err = run(t, home, "gc")
	require.ErrorContains(t, err, "collects by itself")
	_, err = run(t, home, "check", "--repair")
	require.ErrorContains(t, err, "repairs it by itself")
}

func TestGC(t *testing.T) {
	home, s := stocked(t)
	require.NoError(t, s.Close())
	out, err := run(t, home, "gc", "--from", "0")
	require.NoError(t, err)
	require.Equal(t, "nothing to collect\n", out)

	stats, err := runJSON[pack.CollectStats](t, home, "gc", "--rate", "100 MiB/s", "--dead-ratio", "0")
	require.NoError(t, err)
	require.Greater(t, stats.BytesFreed, int64(1<<20))
	_, err = run(t, home, "check")
	require.NoError(t, err)
}

func TestCheckNamesADamagedObject(t *testing.T) {
	home, _ := stocked(t)
	damage(t, home, "the kept value")
	result, err := runJSON[checkResult](t, home, "check")
	require.ErrorIs(t, err, pack.ErrCorrupt)
	require.Len(t, result.Damage, 1)
	require.Equal(t, hex.EncodeToString([]byte(hostileKey)), result.Damage[0].Key)

	out, err := run(t, home, "check")
	require.ErrorIs(t, err, pack.ErrCorrupt)
	require.Contains(t, out, "object 0x6b657074")
	require.NotContains(t, out, "\x1b")
}

func TestCheckRepairs(t *testing.T) {
	home, s := stocked(t)
	require.NoError(t, s.Close())
	damage(t, home, hostileKey) // in the last leaf
	out, err := run(t, home, "check")
	require.ErrorIs(t, err, pack.ErrCorrupt)
	require.Contains(t, out, "keys from the start to the end")

	require.NoError(t, os.Remove(filepath.Join(home, "store", "control")))
	_, err = run(t, home, "stat")
	require.ErrorContains(t, err, "check --repair")
	result, err := runJSON[checkResult](t, home, "check", "--repair")
	require.NoError(t, err)
	require.Equal(t, &pack.RepairStats{Nodes: 1, Objects: 1}, result.Repair)
}

func TestMistakesAreNamedAndCreateNothing(t *testing.T) {
	home := t.TempDir()
	for _, tc := range []struct {
		args []string
		want string
	}{
		{[]string{"stat"}, "there is no store"},
		{[]string{"check", "--repair"}, "there is no store"},
		{[]string{"gc"}, "there is no store"},
		{[]string{"gc", "--rate", "fast"}, "--rate"},
		{[]string{"gc", "--dead-ratio", "20"}, "between 0 and 1"},
		{[]string{"stat", "--output", "yaml"}, "text or json"},
		{[]string{"stats"}, "unknown command"},
	} {
		_, err := run(t, home, tc.args...)
		require.ErrorContains(t, err, tc.want)
	}
	entries, err := os.ReadDir(home)
	require.NoError(t, err)
	require.Empty(t, entries)
}

func TestArchiveIsReadBack(t *testing.T) {
	home, archive := t.TempDir(), t.TempDir()
	s, err := pack.Open(filepath.Join(home, "store"), pack.Options{ArchiveDir: archive})
	require.NoError(t, err)
	for _, pair := range [][2]string{{"shard/7/0", "first"}, {"shard/7/0", "second"}, {"../up", "hostile"}, {"rotten", "will be damaged"}} {
		var put, remove pack.Batch
		put.Put([]byte(pair[0]), []byte(strings.Repeat(pair[1], 1000)))
		remove.Delete([]byte(pair[0]))
		require.NoError(t, errors.Join(s.Commit(&put), s.Commit(&remove)))
	}
	_, err = s.CollectNow(t.Context())
	require.NoError(t, errors.Join(err, s.Close(), os.RemoveAll(home)))

	out, err := run(t, home, "archive", "ls", archive, "--prefix", "shard/", "-o", "json")
	require.NoError(t, err)
	require.Equal(t, `{"name":"shard-7-0","size":5000}`+"\n"+`{"name":"shard-7-0","size":6000}`+"\n", out)

	files, err := filepath.Glob(filepath.Join(archive, "*", "*"))
	require.NoError(t, err)
	for _, file := range files {
		data, err := os.ReadFile(file)
		require.NoError(t, errors.Join(err, os.WriteFile(file, bytes.Replace(data, []byte("will be"), []byte("has got"), 1), 0o600)))
	}
	target := filepath.Join(t.TempDir(), "out")
	result, err := runJSON[extraction](t, home, "archive", "extract", archive, target)
	require.ErrorIs(t, err, pack.ErrCorrupt)
	require.Equal(t, extraction{Values: 3, Bytes: 18000, Damaged: 1}, result)
	for name, want := range map[string]string{"shard-7-0": "first", "shard-7-0.1": "second", "hex.2e2e2f7570": "hostile"} {
		got, err := os.ReadFile(filepath.Join(target, name))
		require.NoError(t, err)
		require.Equal(t, strings.Repeat(want, 1000), string(got))
	}
	_, err = run(t, home, "archive", "ls", target)
	require.ErrorContains(t, err, "not an archive folder")
}
