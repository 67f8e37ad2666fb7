package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// packedResult is what put prints of a folder, or of a file sent to an aggregator.
type packedResult struct {
	DealID  uint64 `json:"deal_id"`
	CID     string
	Size    int64
	MDUs    int64
	Created bool
	Receipt string
	Skipped []string
	Deals   []json.RawMessage
	Files   []struct{ Path, CID string }
}

// describeTree says all that a restore keeps, by path.
func describeTree(t *testing.T, dir string) map[string]string {
	tree := map[string]string{}
	require.NoError(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		var detail []byte
		switch {
		case err != nil:
			return err
		case info.Mode().IsRegular():
			detail, err = os.ReadFile(path)
			detail = fmt.Appendf(nil, "%x %o", sha256.Sum256(detail), info.Mode()&0o100)
		case info.Mode().Type() == fs.ModeSymlink:
			var target string
			target, err = os.Readlink(path)
			detail = []byte(target)
		}
		tree[strings.TrimPrefix(path, dir)] = fmt.Sprintf("%s %s", info.Mode().Type(), detail)
		return err
	}))
	return tree
}

func (n *network) dealsWith(request *types.QueryDealsRequest) []types.Deal {
	response, err := n.chain.Nilstore().Deals(n.t.Context(), request)
	require.NoError(n.t, err)
	return response.Deals
}

func (n *network) recordsOf(cid string) []types.Inclusion {
	response, err := n.chain.Nilstore().Inclusions(n.t.Context(), &types.QueryInclusionsRequest{Cid: cid})
	require.NoError(n.t, err)
	return response.Inclusions
}

func TestFolderRoundTrip(t *testing.T) {
	n := sharedDevnet(t)
	dir, out := t.TempDir(), t.TempDir()
	var bare packedResult
	n.json(&bare, "put", dir)
	n.ok("get", bare.CID, filepath.Join(out, "bare"))
	require.Equal(t, describeTree(t, dir), describeTree(t, filepath.Join(out, "bare")))

	_, photo := n.randomFile("photo", 300_000)
	lookAlike := []byte("\x89nilstore folder\r\n\x00\x01" + strings.Repeat("x", 100))
	for path, content := range map[string][]byte{
		"with space/föto 日本.jpg": photo, "with space/copy": photo, "-dash": []byte("dash\x00\x00"), "line\nbreak\x1b[0m": []byte("escape"),
		"empty": nil, "look-alike": lookAlike,
	} {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(dir, path), content, 0o600))
	}
	require.NoError(t, os.Mkdir(filepath.Join(dir, "empty folder"), 0o700))
	require.NoError(t, os.Chmod(filepath.Join(dir, "-dash"), 0o700))
	require.NoError(t, os.Symlink("../outside", filepath.Join(dir, "link")))
	want := describeTree(t, dir)
	require.NoError(t, syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o600))

	require.Contains(t, n.fails("put", dir, "--max-price", "1"), "highest price")
	var stored, again packedResult
	n.json(&stored, "put", dir)
	require.Equal(t, []string{"pipe"}, stored.Skipped)
	cids := map[string]string{}
	for _, file := range stored.Files {
		cids[file.Path] = file.CID
	}
	require.Len(t, cids, 6)

	n.ok("get", stored.CID, filepath.Join(out, "folder"))
	require.Equal(t, want, describeTree(t, filepath.Join(out, "folder")))
	require.Contains(t, n.fails("get", stored.CID, dir), "not an empty folder")
	require.Contains(t, n.fails("get", stored.CID, "-"), "--raw")
	manifest, err := piece.Sum(strings.NewReader(n.ok("get", stored.CID, "-", "--raw")))
	require.NoError(t, err)
	require.Equal(t, stored.CID, manifest.String())

	photoCID, err := piece.ParseCID(cids["with space/copy"])
	require.NoError(t, err)
	require.Equal(t, string(photo[200_000:200_010]), n.ok("get", photoCID.V1(), "-", "--offset", "200000", "--length", "10"))
	require.Equal(t, string(lookAlike), n.ok("get", cids["look-alike"], "-"))
	require.Empty(t, n.ok("get", cids["empty"], "-"))

	require.Empty(t, n.recordsOf(cids["-dash"]))
	n.json(&again, "put", dir, "--record")
	require.True(t, stored.Created && !again.Created)
	require.Equal(t, stored.DealID, again.DealID)
	require.Len(t, n.recordsOf(cids["-dash"]), 1)
}

// The deal stays pending and its bad shard is never sent, as its providers would void it themselves.
func TestVoidDeal(t *testing.T) {
	n := sharedDevnet(t)
	path, content := n.randomFile("named", 2*mdu.BlobUserBytes)
	require.NoError(t, os.Truncate(path, mdu.UserBytes+1))
	named, committed := new(mdu.MDU), new(mdu.MDU)
	require.NoError(t, named.Encode(msm.New(), content))
	content[mdu.BlobUserBytes] ^= 1
	require.NoError(t, committed.Encode(msm.New(), content))
	committed.Header.BlobRoots = named.Header.BlobRoots

	cid, encoded := strings.TrimSpace(n.ok("cid", path)), filepath.Join(t.TempDir(), "mdus")
	n.ok("mdu", "encode", path, "--out", encoded)
	text, err := json.Marshal(committed.Header)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(encoded, "mdu-000000", "header.json"), text, 0o600))
	deals := func() []types.Deal { return n.dealsWith(&types.QueryDealsRequest{Cid: cid}) }
	n.ok("tx", "nilstore", "create-deal", path, "--yes")
	n.waitFor("the deal exists", func() bool { return len(deals()) == 1 })
	id := fmt.Sprint(uint64(deals()[0].Id))
	n.ok("tx", "nilstore", "commit-mdu", id, encoded, "--yes")
	n.waitFor("it is committed", func() bool { return deals()[0].CommittedMdus == 2 })

	header, err := committed.Header.MarshalBinary()
	require.NoError(t, err)
	for slot, holder := range deals()[0].Slots {
		if slot == 1 {
			continue
		}
		url := fmt.Sprintf("%s/v1/deals/%s/mdus/0/slots/%d", n.process(holder.Provider).Endpoint, id, slot)
		n.waitFor("the provider takes its shard", func() bool {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodPut, url, bytes.NewReader(append(header, committed.Shards[slot].Bytes()...)))
			require.NoError(t, err)
			response, err := http.DefaultClient.Do(request)
			return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusNoContent
		})
	}
	require.Contains(t, n.fails("tx", "nilstore", "void-deal", id, "0", "0", "--yes"), "matches its blob root")
	n.ok("tx", "nilstore", "void-deal", id, "0", "1", "--yes")
	n.waitFor("the deal is void", func() bool { return deals()[0].Status == types.DealVoid })
}
