//go:build long

package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// describeBackup is describeTree with modes, and times to the second.
func describeBackup(t *testing.T, dir string) map[string]string {
	tree := describeTree(t, dir)
	delete(tree, "")
	for path := range tree {
		info, err := os.Lstat(dir + path)
		require.NoError(t, err)
		if tree[path] += info.Mode().String(); !info.IsDir() {
			tree[path] += fmt.Sprint(info.ModTime().Unix())
		}
	}
	return tree
}

func TestPrivateFolderAsANightlyBackup(t *testing.T) {
	n := startDevnet(t, "--providers", "12", "--param", "archive_depth=1000000")
	_, film := n.randomFile("film", mdu.UserBytes)
	dir := writeTree(t, t.TempDir(), map[string]string{
		"films/a film": string(film), "notes/monday": "a confession", "notes/old": "old", "cache/x": "x", "-x\n.log": "odd",
	})
	require.NoError(t, os.Chtimes(filepath.Join(dir, "films/a film"), time.Time{}, time.Unix(1e9, 0)))
	nightly := []string{"put", dir, "--encrypt", "--name", "work", "--renew", "--exclude", "cache/"}
	var rehearsed, first, second packedResult
	n.json(&rehearsed, append(slices.Clone(nightly), "--dry-run")...)
	require.Contains(t, n.fails("name", "versions", "work"), "has no name")
	n.json(&first, nightly...)
	require.Equal(t, rehearsed.CID, first.CID)
	require.NoError(t, os.RemoveAll(filepath.Join(dir, "cache")))
	monday, copied := describeBackup(t, dir), filepath.Join(t.TempDir(), "copy")
	n.ok("get", "work", copied, "--decrypt")
	require.Equal(t, monday, describeBackup(t, copied))

	require.NoError(t, os.Rename(filepath.Join(dir, "films"), filepath.Join(dir, "-moved\nfilms")))
	require.NoError(t, os.Remove(filepath.Join(dir, "notes/old")))
	n.json(&second, slices.Replace(slices.Clone(nightly), 1, 2, writeTree(t, dir, map[string]string{"notes/tuesday": "more"}))...)
	require.Equal(t, first.MDUs+1, second.MDUs)
	tuesday := describeBackup(t, dir)
	require.Regexp(t, second.CID+`.*private folder +work`, n.ok("ls"))

	var listed struct {
		Files []struct {
			Path, Mode string
			Size       int
		}
	}
	n.json(&listed, "ls", "work/notes", "--decrypt")
	require.Equal(t, "[{monday 0600 12} {tuesday 0600 4}]", fmt.Sprint(listed.Files))
	require.Contains(t, n.ok("ls", "work", "--decrypt"), `"-moved\nfilms/a film"`)
	require.Contains(t, n.fails("ls", "work"), "--decrypt")
	require.Equal(t, string(film[9:19]), n.ok("get", "work/-moved\nfilms/a film", "-", "--decrypt", "--offset=9", "--length=10"))
	single := t.TempDir()
	n.ok("get", "work/-moved\nfilms/a film", filepath.Join(single, "film"), "--decrypt")
	require.Equal(t, tuesday["/-moved\nfilms/a film"], describeBackup(t, single)["/film"])

	var updated struct {
		Update struct {
			Fetched int
			Left    []string
		}
	}
	writeTree(t, copied, map[string]string{"mine": "unsaved"})
	require.Contains(t, n.fails("get", second.CID, copied, "--decrypt"), "--update")
	n.json(&updated, "get", second.CID, copied, "--decrypt", "--update")
	require.Equal(t, "{4 [mine]}", fmt.Sprint(updated.Update))
	n.ok("get", "work", copied, "--decrypt", "--update", "--delete")
	require.Equal(t, tuesday, describeBackup(t, copied))

	var history struct{ Versions []struct{ CID string } }
	n.json(&history, "name", "versions", "work")
	require.Equal(t, fmt.Sprintf("[{%s} {%s}]", second.CID, first.CID), fmt.Sprint(history.Versions))
	n.ok("get", first.CID, copied, "--decrypt", "--update")
	require.Equal(t, monday, describeBackup(t, copied))

	n.openWithStockTools(tuesday)
	n.skipAFileThatGrows()
}

// openWithStockTools runs the script in docs/guide/backups.md, and the pipe that needs only tar.
func (n *network) openWithStockTools(want map[string]string) {
	t := n.t.(*testing.T)
	page, err := os.ReadFile("../../../docs/guide/backups.md")
	require.NoError(t, err)
	_, recipe, _ := strings.Cut(string(page), "```bash\n")
	recipe, _, _ = strings.Cut(recipe, "```")
	stranger, err := exec.Command("age-keygen").Output()
	require.NoError(t, err)
	for _, script := range []string{
		recipe,
		`mkdir out && nilchaind get work - --decrypt -i stranger.txt -i - <key.txt | tar xp -C out`,
	} {
		dir := writeTree(t, t.TempDir(), map[string]string{"key.txt": n.ok("identity"), "stranger.txt": string(stranger)})
		shell := exec.Command("bash", "-ec", `nilchaind() { "$BINARY" "$@" --home "$CLIENT"; }`+"\n"+script)
		shell.Dir, shell.Env = dir, append(os.Environ(), "BINARY="+binary, "CLIENT="+n.home)
		out, err := shell.CombinedOutput()
		require.NoError(t, err, string(out))
		require.Equal(t, want, describeBackup(t, filepath.Join(dir, "out")))
	}
}

// skipAFileThatGrows changes a file when put has scanned it, and says what it will cost.
func (n *network) skipAFileThatGrows() {
	t := n.t
	// Its deal is complete before that of the small files is begun.
	large := append([]byte(t.Name()), make([]byte, folder.LargeFileBytes)...)
	dir := writeTree(t, t.TempDir(), map[string]string{"large": string(large), "log": "begun", "note": "steady"})
	var stdout strings.Builder
	put := n.command("put", dir, "--skip-errors", "--name", "busy", "--output", "json")
	put.Stdout = &stdout
	pipe, err := put.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, put.Start())
	stderr := bufio.NewReader(pipe)
	line, err := stderr.ReadString('\n')
	require.NoError(t, err)
	require.Contains(t, line, "Storing 3 files")
	writeTree(t, dir, map[string]string{"log": "begun, and grown"})
	rest, err := io.ReadAll(stderr)
	require.NoError(t, err)
	require.Error(t, put.Wait())
	require.Equal(t, 3, put.ProcessState.ExitCode(), string(rest))
	require.Contains(t, string(rest), `Left out "log"`)

	var stored struct{ Files, Failed []struct{ Path string } }
	require.NoError(t, json.Unmarshal([]byte(stdout.String()), &stored))
	require.Equal(t, "{[{large} {note}] [{log}]}", fmt.Sprint(stored))
	require.NoError(t, os.Remove(filepath.Join(dir, "log")))
	n.requireTree(dir, "busy")
	isPending := func(d types.Deal) bool { return d.Status == types.DealPending }
	require.False(t, slices.ContainsFunc(n.dealsWith(&types.QueryDealsRequest{}), isPending))
}
