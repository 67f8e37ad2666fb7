package offline_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/offline"
)

const (
	emptyCID   = "bafkzcibcp4bdomn3tgwgrh3g532zopskstnbrd2n3sxfqbze7rxt7vqn7veigmy"
	emptyCIDV1 = "baga6ea4seaqdomn3tgwgrh3g532zopskstnbrd2n3sxfqbze7rxt7vqn7veigmy"
	content    = "some bytes worth keeping"
)

func run(t *testing.T, stdin string, args ...string) (stdout, stderr string, err error) {
	t.Helper()
	root := &cobra.Command{Use: "nilchaind", SilenceUsage: true, SilenceErrors: true}
	root.AddCommand(offline.Commands()...)
	var out, errOut bytes.Buffer
	root.SetArgs(args)
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&errOut)
	err = root.ExecuteContext(t.Context())
	return out.String(), errOut.String(), err
}

func succeed(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	stdout, _, err := run(t, stdin, args...)
	require.NoError(t, err)
	return stdout
}

// encoded works in a new folder that has "file" and its encoding, "dir".
func encoded(t *testing.T) (cid string) {
	t.Helper()
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile("file", []byte(content), 0o600))
	return strings.TrimSpace(succeed(t, "", "mdu", "encode", "file", "--out", "dir"))
}

func removeShard(t *testing.T, slot int) {
	t.Helper()
	require.NoError(t, os.Remove(fmt.Sprintf("dir/mdu-000000/shard-%02d", slot)))
}

func TestCID(t *testing.T) {
	require.Equal(t, emptyCID+"\n", succeed(t, "", "cid", "-"))
	require.JSONEq(t, fmt.Sprintf(`{"cid":%q,"cid_v1":%q,"size":0,"mdus":1}`, emptyCID, emptyCIDV1),
		succeed(t, "", "cid", "-", "--output", "JSON"))

	want := encoded(t) + "\n"
	require.Equal(t, want, succeed(t, "", "cid", "file"))
	require.Equal(t, want, succeed(t, content, "cid", "-"))
	require.Equal(t, want, succeed(t, content, "mdu", "encode", "-", "--out", "piped/"))
}

func TestCIDStopsWhileInputStalls(t *testing.T) {
	stalled, feed := io.Pipe()
	defer feed.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	cmd := offline.Commands()[0]
	cmd.SetArgs([]string{"-"})
	cmd.SetIn(stalled)
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	require.ErrorIs(t, cmd.ExecuteContext(ctx), context.Canceled)
}

func TestVerifyAndDecodeAsShardsAreLost(t *testing.T) {
	cid := encoded(t)
	require.Equal(t, cid+": 12 of 12 shards are good\n", succeed(t, "", "mdu", "verify", "dir"))
	require.Contains(t, succeed(t, "", "mdu", "verify", "dir", "-o", "json"), `"bad_shards":[]`)

	for slot := range 4 {
		removeShard(t, slot)
	}
	stdout, _, err := run(t, "", "mdu", "verify", "dir", "--output", "json")
	require.ErrorContains(t, err, "can still rebuild")
	var result struct {
		Bad []struct{ Path, Reason string } `json:"bad_shards"`
	}
	require.NoError(t, json.Unmarshal([]byte(stdout), &result))
	require.Len(t, result.Bad, 4)
	require.Equal(t, "mdu-000000/shard-03", result.Bad[3].Path)

	require.Equal(t, content, succeed(t, "", "mdu", "decode", "dir", "--out", "-", "--output", "json"))
	_, stderr, err := run(t, "", "mdu", "decode", "dir", "--out", "copy")
	require.NoError(t, err)
	require.Contains(t, stderr, "mdu-000000/shard-02: no such file")

	removeShard(t, 11)
	_, _, err = run(t, "", "mdu", "verify", "dir")
	require.ErrorContains(t, err, "fewer than 8 good shards")
	for _, out := range []string{"copy", "absent"} {
		_, _, err = run(t, "", "mdu", "decode", "dir", "--out", out)
		require.ErrorContains(t, err, "shard-03, shard-11")
	}
	left, err := filepath.Glob("*")
	require.NoError(t, err)
	require.Equal(t, []string{"copy", "dir", "file"}, left)
	kept, err := os.ReadFile("copy")
	require.NoError(t, err)
	require.Equal(t, content, string(kept))
}

func TestDecodeWritesThroughPipesAndLinks(t *testing.T) {
	encoded(t)
	require.NoError(t, syscall.Mkfifo("pipe", 0o600))
	pipe, err := os.OpenFile("pipe", os.O_RDONLY|syscall.O_NONBLOCK, 0)
	require.NoError(t, err)
	defer pipe.Close()
	succeed(t, "", "mdu", "decode", "dir", "--out", "pipe")
	got, err := io.ReadAll(pipe)
	require.NoError(t, err)
	require.Equal(t, content, string(got))

	require.NoError(t, os.WriteFile("target", nil, 0o600))
	require.NoError(t, os.Symlink("target", "link"))
	succeed(t, "", "mdu", "decode", "dir", "--out", "link")
	got, err = os.ReadFile("target")
	require.NoError(t, err)
	require.Equal(t, content, string(got))
}

func TestMistakesAreNamed(t *testing.T) {
	encoded(t)
	for args, cause := range map[string]string{
		"cid":                             "takes one file",
		"cid absent":                      "absent: no such file",
		"cid file --output yaml":          "use text or json",
		"mdu encrypt":                     "unknown command",
		"mdu encode file":                 "--out DIR",
		"mdu encode absent --out new":     "absent: no such file",
		"mdu encode file --out dir":       "is not empty",
		"mdu verify file":                 "is not a folder",
		"mdu verify dir/mdu-000000":       "has no manifest.json",
		"mdu decode dir":                  "--out FILE",
		"mdu decode dir --out dir":        "is a directory",
		"mdu decode dir --out absent/out": "cannot write absent/out",
	} {
		stdout, _, err := run(t, "", strings.Fields(args)...)
		require.ErrorContains(t, err, cause, args)
		require.NotContains(t, err.Error(), "\n")
		require.Empty(t, stdout)
	}
	require.NoDirExists(t, "new")
}
