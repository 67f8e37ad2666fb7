//go:build long

package e2e

import (
	"archive/zip"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/devnet"
)

// testdata/devnet-v1.zip and devnet-v2.zip are the homes of devnets that the releases of those state formats have
// run and stopped. They must never change. Each also has these files.
const (
	legacyFile = "legacy.json"
	exportFile = "exported.json"
)

// samplePort is their base port, which their chains know. It is the first above those that reservePorts gives out.
const samplePort = 20_000

var sampleFormat = flag.Int("sample", 0, "write the sample of the release, which has this state format")

func TestWriteSample(t *testing.T) {
	if *sampleFormat == 0 {
		t.Skip(`"make sample" runs it, once for each release`)
	}
	claimSamplePorts(t)
	home := newCLI(t).asRelease()
	// The fewer blocks and proofs, the smaller the sample.
	slow := []string{"--block-time=1s", "--param=epoch_blocks=50", "--param=segment_max_blocks=30"}
	n := home.devnet(slices.Concat(legacyFlags, slow, []string{fmt.Sprint("--base-port=", samplePort)})...)
	stored := storeLegacy(n, "sample")
	if *sampleFormat > 1 {
		stored.addFormat2(n)
		stored.addWaiting(n)
		for _, worker := range []string{"aggregator-0", "alt-da-0", s3Worker} {
			n.kill(worker)
		}
	}
	n.stop()
	contents, err := json.MarshalIndent(stored, "", "  ")
	require.NoError(t, err)
	exported := validatorIn(home).ok("export")
	writeTree(t, home.home, map[string]string{legacyFile: string(contents), exportFile: exported})
	for _, p := range n.Processes {
		require.NoError(t, os.Remove(p.Log))
	}

	file, err := os.OpenFile(samplePath("devnet", *sampleFormat), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	require.NoError(t, err)
	archive := zip.NewWriter(file)
	require.NoError(t, archive.AddFS(os.DirFS(home.home)))
	require.NoError(t, archive.Close())
	require.NoError(t, file.Close())
}

// claimSamplePorts waits until no other run of the tests has them.
func claimSamplePorts(t *testing.T) {
	stopSharedDevnet()
	cli{t: t}.waitFor("the samples' ports are free", func() bool {
		claim, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", samplePort+devnet.PortRange-1))
		if err == nil {
			t.Cleanup(func() { claim.Close() })
		}
		return err == nil
	})
}

// openSample returns the home of a devnet that is ready to be resumed.
func openSample(t *testing.T, format int) (cli, *legacy) {
	claimSamplePorts(t)
	home, stored := cli{t: t, home: unzipSample(t, "devnet", format)}, new(legacy)
	require.NoError(t, filepath.WalkDir(home.home, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(entry.Name(), ".key") {
			err = os.Chmod(path, 0o600)
		}
		return err
	}))
	(&soloNode{cli: validatorIn(home)}).edit("config.toml", `timeout_commit = ".*"`, `timeout_commit = "150ms"`)
	contents, err := os.ReadFile(filepath.Join(home.home, legacyFile))
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(contents, stored))
	return home, stored
}

func validatorIn(home cli) cli { return home.at(filepath.Join(home.home, "devnet", "validator-0")) }

func TestDevnetResumesASampleOfTheFirstRelease(t *testing.T) {
	home, stored := openSample(t, 1)
	n := home.devnet()
	format2, format3 := n.migrationHeights()
	require.Positive(t, format3)
	require.Equal(t, format3, format2)
	stored.requireServed(n)
	stored.requireKept(n, format3)
	// That release kept no record of which deals a folder has.
	stored.requireVersionsApart(n)
	keepFile(n, "later", 1000).requireReadable()

	require.Contains(t, n.ok("query", "ibc", "client", "params"), "allowed_clients")
	require.Contains(t, n.ok("query", "ibc-transfer", "params"), "receive_enabled: true")
	// No operator has had to grant its worker anything.
	require.Contains(t, n.ok("query", "authz", "grants-by-granter", n.process("provider-5").Address), "MsgAnswerDemand")
}

func TestDevnetResumesASampleOfTheRelease(t *testing.T) {
	home, stored := openSample(t, 2)
	n := home.devnet()
	format2, format3 := n.migrationHeights()
	require.Zero(t, format2)
	require.Positive(t, format3)
	stored.requireServed(n)
	stored.requireKept(n, format3)
	stored.requireS3Recovers(n)
	stored.requireVersionsApart(n)
}

func TestRestoreCrossesTheMigrationsOfTheReleaseAndThisOne(t *testing.T) {
	home, stored := openSample(t, 1)
	// This stands for a node that the first release has restored as far as it can.
	behind := newCLI(t)
	require.NoError(t, os.CopyFS(behind.home, os.DirFS(validatorIn(home).home)))
	old := home.asRelease().devnet()
	old.waitBlocks(3)
	old.stop()

	n := home.devnet()
	format2, format3 := n.migrationHeights()
	require.Positive(t, format2)
	require.Greater(t, format3, format2)
	stored.requireServed(n)
	n.requireRestoreRefused(n.newNode(), 1, format2)
	n.restoreAcross(behind, format3)
}

// The migration from format 1 adds stores, which a node must be able to take back and add again.
func TestNodeUndoesAndRepeatsItsMigrationFromASample(t *testing.T) {
	for format := 1; format <= 2; format++ {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) {
			home, _ := openSample(t, format)
			undoAndRepeatMigration(validatorIn(home))
		})
	}
}

func undoAndRepeatMigration(node cli) {
	t := node.t
	nextHeight := func(flags ...string) int64 {
		var genesis struct {
			InitialHeight int64 `json:"initial_height"`
		}
		require.NoError(t, json.Unmarshal([]byte(node.ok(append([]string{"export"}, flags...)...)), &genesis))
		return genesis.InitialHeight
	}
	migration := nextHeight()
	migrate := func() (appHash string) {
		cmd := node.command("start", "--halt-height", fmt.Sprint(migration+1))
		cmd.Stderr = t.Output()
		require.NoError(t, cmd.Start())
		var info struct {
			Result struct {
				Response struct {
					Height  int64  `json:"last_block_height,string"`
					AppHash string `json:"last_block_app_hash"`
				}
			}
		}
		node.waitFor("the node has migrated", func() bool {
			answer, err := node.tryFetch("GET", fmt.Sprint("http://127.0.0.1:", samplePort, "/abci_info"), nil)
			return err == nil && json.Unmarshal(answer.body, &info) == nil && info.Result.Response.Height == migration
		})
		require.NoError(t, cmd.Process.Kill())
		require.Error(t, cmd.Wait())
		return info.Result.Response.AppHash
	}

	first := migrate()
	require.Contains(t, node.ok("export"), "allowed_clients")
	require.Equal(t, migration, nextHeight("--height", fmt.Sprint(migration-1)))
	node.ok("rollback")
	if nextHeight() > migration {
		// The node had stored the block that it halted at, which must go first.
		node.ok("rollback", "--hard")
		node.ok("rollback")
	}
	require.Equal(t, migration, nextHeight())
	require.Equal(t, first, migrate())
}
