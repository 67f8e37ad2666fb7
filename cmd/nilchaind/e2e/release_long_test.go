//go:build long

package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	govv1 "github.com/cosmos/cosmos-sdk/x/gov/types/v1"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var sourceTree = flag.Bool("source-tree", false, "after the upgrade, keep Go's source tree for three terms")

// releaseVariable names a binary of the last release, which is then not built.
const releaseVariable = "NILCHAIND_RELEASE"

// buildRelease builds the last release from the repository's history, once.
var buildRelease = sync.OnceValues(func() (string, error) {
	if path := os.Getenv(releaseVariable); path != "" {
		return filepath.Abs(path)
	}
	source, path := filepath.Join(scratch, "release"), filepath.Join(scratch, "nilchaind-release")
	build := exec.Command("go", "build", "-tags", "pebbledb", "-buildvcs=false", "-ldflags", "-w", "-o", path, "./cmd/nilchaind")
	build.Dir = source
	for _, cmd := range []*exec.Cmd{exec.Command("../../../scripts/release-source.sh", source), build} {
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w\n%s", cmd, err, out)
		}
	}
	return path, nil
})

// asRelease is the same command line, run by the last release.
func (c cli) asRelease() cli {
	c.t.Helper()
	var err error
	c.program, err = buildRelease()
	require.NoError(c.t, err)
	return c
}

// voteForUpgrade has the devnet's only validator pass an upgrade, and waits until its node has stopped there.
func (n *network) voteForUpgrade(name string) (height int64) {
	validator := n.process("validator-0")
	key := devnetKey(n.t, validator.Home)
	key.KeyName = "operator"
	signer, err := n.chain.NewSigner(key)
	require.NoError(n.t, err)
	height = n.waitBlocks(1) + upgradeLead
	unsigned := n.at(validator.Home).ok("tx", "upgrade", "software-upgrade", name, "--upgrade-height", fmt.Sprint(height),
		"--no-validate", "--title", name, "--summary", "The next release", "--deposit", "10000000unil", "--generate-only")
	proposal, err := app.NewEncoding().TxConfig.TxJSONDecoder()([]byte(unsigned))
	require.NoError(n.t, err)
	// In the same transaction, the vote is in time however slow the machine.
	vote := &govv1.MsgVote{ProposalId: 1, Voter: signer.Address(), Option: govv1.OptionYes}
	_, err = signer.Send(n.t.Context(), append(proposal.GetMsgs(), vote)...)
	require.NoError(n.t, err)
	n.waitFor("the node has halted", func() bool {
		_, err := os.Stat(filepath.Join(validator.Home, "data", "upgrade-info.json"))
		return err == nil
	})
	return height
}

// A devnet with quickVote decides within upgradeLead blocks.
const (
	quickVote   = "--param=gov.voting_period=2s"
	upgradeLead = 60
)

// switchTo restarts a process with another program.
func (n *network) switchTo(program, name string) {
	if alive(n.process(name).PID) {
		n.kill(name)
	}
	n.process(name).Command[0] = program
	n.restart(name)
}

// migrationHeights returns the first blocks of state formats 2 and 3, or 0 for one that the chain began with.
func (n *network) migrationHeights() (format2, format3 int64) {
	archive, err := n.chain.Nilstore().History(n.t.Context(), &types.QueryHistoryRequest{})
	require.NoError(n.t, err)
	return archive.MigrationHeight, archive.Format3Height
}

func TestGovernanceUpgradesTheRelease(t *testing.T) {
	old := newCLI(t).asRelease().startDevnet(append(legacyFlags, quickVote)...)
	before := storeLegacy(old, "before")
	before.addFormat2(old)

	t.Log("the node is upgraded, and the release's client and workers go on")
	height := old.voteForUpgrade("format-3")
	old.switchTo(binary, "validator-0")
	old.waitFor("the chain goes on", func() bool { return old.waitBlocks(1) > height })
	require.Contains(t, old.ok("query", "upgrade", "applied", "format-3"), fmt.Sprint(height))
	before.requireServed(old)
	after := storeLegacy(old, "after")
	after.addFormat2(old)
	after.requireKept(old, height)
	after.addWaiting(old)
	backup := after.tree(t, "backup")
	old.ok("put", backup, "--encrypt", "--name", "backup")

	t.Log("the rest are updated, but for two providers, as some operators will be late")
	n, late := &network{cli{t: t, home: old.home}, old.devnetRun, old.chain}, []string{"provider-0", "provider-1"}
	for _, p := range n.Processes {
		if p.Role != "validator" && !slices.Contains(late, p.Name) {
			n.switchTo(binary, p.Name)
		}
	}
	updated := n.waitBlocks(1)
	before.requireServed(n)
	after.requireServed(n)
	before.requireKept(n, updated)
	after.requireS3Recovers(n)
	after.requireVersionsApart(n)
	n.reviseBackup(old, backup)
	n.restoreAcross(n.newNode(), height)

	if *sourceTree {
		n.rollBackGoSourceTree()
	}
	// What the release stored has lived through all that.
	before.requireServed(old)
}

// rollBackGoSourceTree stores Go's source under a name, changes it, and points the name back at the first version.
// Three terms later that must be whole, and the second version gone.
func (n *network) rollBackGoSourceTree() {
	t, source := n.t, copyGoSourceTree(n.t)
	put := []string{"put", source, "--name", "go", "--renew", "--duration=48s"}
	var first, second packedResult
	n.json(&first, put...)
	changed := filepath.Join(source, "fmt", "print.go")
	original, err := os.ReadFile(changed)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(changed, []byte("package fmt\n"), 0o600))
	n.json(&second, put...)
	n.ok("name", "set", "go", first.CID)
	require.NoError(t, os.WriteFile(changed, original, 0o600))

	kept, dropped := &keptFile{DealID: first.DealID, net: n}, &keptFile{DealID: second.DealID, net: n}
	require.NotEqual(t, kept.DealID, dropped.DealID)
	require.False(t, dropped.deal().Renews())
	require.True(t, kept.deal().Renews())
	rolledBack, term := n.epoch(), types.Epoch(kept.deal().Renewal.Epochs)
	for epoch := rolledBack; epoch <= rolledBack+3*term; epoch++ {
		n.waitFor("the epoch has ended", func() bool { return n.epoch() > epoch })
	}
	n.requireTree(source, "go")
	require.True(t, kept.deal().Renews())
	n.fails("get", second.CID+"/fmt/print.go", "-")
	t.Logf("%d files of %d bytes in %d deals came back whole", len(first.Files), first.Size, len(first.Deals))
}

func (n *network) epoch() types.Epoch {
	now, err := n.chain.Nilstore().Epoch(n.t.Context(), &types.QueryEpochRequest{})
	require.NoError(n.t, err)
	return now.Epoch.Number
}

func TestDevnetResumesValidatorsOfTheRelease(t *testing.T) {
	home := newCLI(t)
	old := home.asRelease().startDevnet("--validators=4", "--providers=0")
	// One validator is some blocks behind the others.
	old.kill("validator-3")
	height := old.waitBlocks(3)
	lagging := old.process("validator-3").Home
	old.stop()
	require.Contains(t, home.at(lagging).fails("start"), "the state has format 2")

	n := home.devnet()
	_, migration := n.migrationHeights()
	require.Greater(t, migration, height)
	goal := n.waitBlocks(1)
	for _, v := range n.withRole("validator") {
		n.waitFor(v.Name+" follows the chain", func() bool { return syncInfo(t, v.Endpoint).LatestBlockHeight >= goal })
	}
	n.stop()
	require.Contains(t, home.asRelease().fails("devnet"), "has format 3")
	home.devnet().waitBlocks(1)
}

// newNode returns a node's home that has only the devnet's genesis.
func (n *network) newNode() cli {
	fresh := &soloNode{cli: newCLI(n.t)}
	fresh.ok("init", "restored")
	fresh.copyConfig(&soloNode{cli: n.at(n.process("validator-0").Home)}, "genesis.json")
	return fresh.cli
}

func (n *network) restoreCommand() []string {
	return []string{"history", "restore", "--node", n.RPC, "--allow-private-endpoints"}
}

// requireRestoreRefused checks that this build leaves a format's blocks to its release, and returns the setting
// with which that stops after the last of them.
func (n *network) requireRestoreRefused(node cli, format int, end int64) (halt string) {
	halt, refusal := fmt.Sprint("NILCHAIN_HALT_HEIGHT=", end), node.fails(n.restoreCommand()...)
	require.Contains(n.t, refusal, fmt.Sprint("a release with state format ", format))
	require.Contains(n.t, refusal, halt)
	return halt
}

// restoreAcross brings a node up from providers, as docs/operate/upgrading.md says to for a chain that left format 2.
func (n *network) restoreAcross(node cli, migration int64) {
	t := n.t
	n.waitFor("the migration is archived", func() bool { return n.history().RetainHeight > migration+1 })
	earlier := node.asRelease().command(n.restoreCommand()...)
	earlier.Env = append(earlier.Env, n.requireRestoreRefused(node, 2, migration))
	out, err := earlier.CombinedOutput()
	require.Error(t, err)
	require.Contains(t, string(out), fmt.Sprint("stopped after block ", migration-1))

	var done struct {
		Height  int64
		AppHash string `json:"app_hash"`
	}
	node.json(&done, n.restoreCommand()...)
	require.Greater(t, done.Height, migration)
	// The validators may have pruned that block.
	var next struct {
		Block struct {
			Header struct {
				AppHash string `json:"app_hash"`
			}
		}
	}
	n.waitFor("the next block is archived", func() bool { return n.history().RetainHeight > done.Height+1 })
	n.json(&next, "history", "get", fmt.Sprint(done.Height+1))
	require.Equal(t, strings.ToUpper(next.Block.Header.AppHash), done.AppHash)
}

// reviseBackup stores a new version of a private folder that the release has stored.
func (n *network) reviseBackup(release *network, dir string) {
	var revised packedResult
	n.json(&revised, "put", writeTree(n.t, dir, map[string]string{"new": "note"}), "--encrypt", "--name", "backup")
	require.Len(n.t, revised.Deals, 2)
	require.Less(n.t, revised.Size, int64(mdu.UserBytes))
	n.requireTree(dir, "backup", "--decrypt")
	require.Contains(n.t, release.fails("get", "backup", filepath.Join(n.t.TempDir(), "out"), "--decrypt"), "its version is 2")
}
