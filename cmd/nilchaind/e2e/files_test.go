package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// fileDeal is a deal as put, ls and status print it.
type fileDeal struct {
	DealID  uint64 `json:"deal_id"`
	CID     string
	Size    int
	MDUs    int
	Status  string
	Expires time.Time
	Created bool
	Slots   []struct {
		Provider        string
		LastProofHeight int64 `json:"last_proof_height"`
	}
}

func (n *network) fileStatus(cid string) fileDeal {
	n.t.Helper()
	var status struct{ Deals []fileDeal }
	n.json(&status, "status", cid)
	require.Len(n.t, status.Deals, 1)
	return status.Deals[0]
}

// awaitFileDeal waits until the one deal of some content is as wanted.
func (n *network) awaitFileDeal(content []byte, what string, holds func(*types.Deal) bool) *types.Deal {
	n.t.Helper()
	cid, err := piece.Sum(bytes.NewReader(content))
	require.NoError(n.t, err)
	var deal *types.Deal
	n.waitFor(what, func() bool {
		response, err := n.chain.Nilstore().Deals(n.t.Context(), &types.QueryDealsRequest{Cid: cid.String()})
		if err != nil || len(response.Deals) != 1 {
			return false
		}
		deal = &response.Deals[0]
		return holds(deal)
	})
	return deal
}

func TestFilesPutAndGet(t *testing.T) {
	n := sharedDevnet(t)
	path, content := n.randomFile("a file", mdu.UserBytes+1000)
	put := n.run("put", path, "--duration", "2 days", "--output", "json")
	require.Zero(t, put.code, put.stderr)
	require.Regexp(t, `^Storing 7.9 MiB for 2d\w* costs \d+unil`, put.stderr)
	require.NotContains(t, put.stderr, "\r", "a progress bar was drawn on a pipe")
	var stored fileDeal
	require.NoError(t, json.Unmarshal([]byte(put.stdout), &stored))
	cid, err := piece.Sum(bytes.NewReader(content))
	require.NoError(t, err)
	require.Equal(t, []any{cid.String(), len(content), 2, "active", true}, []any{stored.CID, stored.Size, stored.MDUs, stored.Status, stored.Created})
	require.WithinDuration(t, time.Now().Add(48*time.Hour), stored.Expires, 10*time.Minute)

	out := filepath.Join(t.TempDir(), "copy")
	require.Empty(t, n.ok("get", stored.CID, out))
	n.requireFile(out, content)
	require.True(t, string(content) == n.ok("get", cid.V1(), "-", "--output", "json"))
	require.Equal(t, string(content[1<<20:][:10]), n.ok("get", stored.CID, "/dev/stdout", "--offset", "1MiB", "--length", "10"))
	n.ok("get", stored.CID, os.DevNull)
	require.Contains(t, n.fails("get", stored.CID, "-", "--offset", "1GiB"), "beyond the end")

	again := n.runWithInput(bytes.NewReader(content), "put", "-", "--duration", "2d")
	require.Equal(t, stored.CID+"\n", again.stdout, again.stderr)
	require.Contains(t, again.stderr, "nothing was charged")

	require.Regexp(t, fmt.Sprintf(`(?m)^%d +%s +7.9 MiB +active +1\d/12 +in \dd.* put$`, stored.DealID, stored.CID),
		n.ok("ls"))
	require.Regexp(t, `(?m)^11 +nil1\w+ +(held|filling) `, n.ok("status", stored.CID))
	n.waitFor("status shows a proof", func() bool {
		n.waitBlocks(4)
		return n.fileStatus(stored.CID).Slots[0].LastProofHeight > 0
	})
	require.Contains(t, n.ok("status"), `"latest_block_height"`)
}

func TestFilesBadInput(t *testing.T) {
	n := sharedDevnet(t)
	path, content := n.randomFile("unstored", 10)
	cid, err := piece.Sum(bytes.NewReader(content))
	require.NoError(t, err)
	dir := t.TempDir()
	for want, args := range map[string][]string{
		"no such file":       {"put", filepath.Join(dir, "missing")},
		"is a folder":        {"tx", "nilstore", "create-deal", dir},
		"above the limit":    {"put", path, "--max-price", "1"},
		"is not an amount":   {"put", path, "--max-price", "3atom"},
		"--duration":         {"put", path, "--duration", "0s"},
		"invalid piece CID":  {"get", "hello", filepath.Join(dir, "out")},
		"no readable deal":   {"get", cid.String(), filepath.Join(dir, "out")},
		"no deal holds":      {"status", cid.String()},
		"cannot reach":       {"put", path, "--node", "unix://" + filepath.Join(dir, "none")},
		"DEAL_ID must be a ": {"tx", "nilstore", "commit-mdu", "first", path},
	} {
		require.Contains(t, n.fails(args...), want)
	}
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, left)
}

func TestFilesStepByStep(t *testing.T) {
	n := sharedDevnet(t)
	path, content := n.randomFile("file", 5000)
	other, _ := n.randomFile("other", 5000)
	// Generated transactions are not simulated, so this also checks their gas.
	signAndSend := func(args ...string) {
		unsigned, signed := filepath.Join(t.TempDir(), "unsigned"), filepath.Join(t.TempDir(), "signed")
		require.NoError(t, os.WriteFile(unsigned, []byte(n.ok(append(args, "--generate-only")...)), 0o600))
		n.ok("tx", "sign", unsigned, "--output-document", signed)
		n.ok("tx", "broadcast", signed)
	}
	signAndSend("tx", "nilstore", "create-deal", path, "--duration", "1h")
	deal := n.awaitFileDeal(content, "the deal exists", func(*types.Deal) bool { return true })
	id := fmt.Sprint(deal.Id)
	require.Contains(t, n.fails("tx", "nilstore", "commit-mdu", id, other, "--yes"), "is for "+deal.Cid)

	folder := filepath.Join(t.TempDir(), "mdus")
	n.ok("mdu", "encode", path, "--out", folder)
	require.Equal(t, n.ok("tx", "nilstore", "commit-mdu", id, path, "--generate-only"), n.ok("tx", "nilstore", "commit-mdu", id, folder, "--generate-only"))
	n.ok("tx", "nilstore", "commit-mdu", id, folder, "--yes")
	n.awaitFileDeal(content, "the MDU is committed", func(d *types.Deal) bool { return d.CommittedMdus == 1 })

	var stored fileDeal
	n.json(&stored, "put", path)
	require.EqualValues(t, deal.Id, stored.DealID)
	require.False(t, stored.Created)
	require.Equal(t, string(content), n.ok("get", stored.CID, "-"))
}

func TestFilesSurviveKills(t *testing.T) {
	t.Parallel()
	// No provider is spare, and none is evicted, so the slots stay as they are.
	n := startDevnet(t, "--providers", "12", "--param", "epoch_blocks=10000")
	path, content := n.randomFile("file", 2*mdu.UserBytes)
	for _, p := range n.withRole("provider")[:3] {
		n.kill(p.Name)
	}
	put := n.command("put", path, "--provider-timeout", "5m")
	require.NoError(t, put.Start())
	pending := n.awaitFileDeal(content, "put has begun", func(d *types.Deal) bool { return d.CommittedMdus > 0 })
	require.NoError(t, put.Process.Kill())
	require.Error(t, put.Wait())
	for _, p := range n.withRole("provider")[:3] {
		n.restart(p.Name)
	}
	var stored fileDeal
	n.json(&stored, "put", path)
	require.EqualValues(t, pending.Id, stored.DealID)
	deal := n.awaitFileDeal(content, "all have attested", func(d *types.Deal) bool { return d.Attested() == mdu.Slots })

	for _, slot := range deal.Slots[:4] {
		n.kill(slot.Provider)
	}
	dir := t.TempDir()
	out := filepath.Join(dir, "copy")
	got := n.run("get", stored.CID, out)
	require.Zero(t, got.code, got.stderr)
	n.requireFile(out, content)
	require.Contains(t, got.stderr, deal.Slots[3].Provider)

	n.kill(deal.Slots[4].Provider)
	require.NoError(t, os.Remove(out))
	failure := n.fails("get", stored.CID, out)
	for _, slot := range deal.Slots[:5] {
		require.Contains(t, failure, slot.Provider)
	}
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, left)
	n.fetch("GET", n.Gateway+"/piece/"+stored.CID, nil).requireRefusal(http.StatusBadGateway, deal.Slots[4].Provider)
}
