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

// placesAt returns how many places a provider names for a file, or -1 if it cannot say.
func (n *network) placesAt(provider, cid string) int {
	response, err := http.Get(n.process(provider).Endpoint + "/v1/files/" + cid + "/places")
	if err != nil {
		return -1
	}
	defer response.Body.Close()
	var answer struct{ Places []json.RawMessage }
	if json.NewDecoder(response.Body).Decode(&answer) != nil || response.StatusCode != http.StatusOK {
		return -1
	}
	return len(answer.Places)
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

func TestAggregatesOutliveTheirWorkers(t *testing.T) {
	t.Parallel()
	n := startDevnet(t, "--param", "epoch_blocks=10", "--param", "max_misses=9")
	restartAggregator(t, n)
	replaceProviders(t, n)
}

// replaceProviders finds a built aggregate's file after a repair, a restart and four deaths.
func replaceProviders(t *testing.T, n *network) {
	first, content := n.randomFile("first", 700)
	second, _ := n.randomFile("second", 3000)
	out := filepath.Join(t.TempDir(), "packed")
	n.ok("aggregate", "build", first, second, "--size", "8KiB", "--unaligned", "--index-entries", "8", "--receipts", "--out", out)
	var stored packedResult
	n.json(&stored, "put", filepath.Join(out, "deal.data"))
	cid := strings.TrimSpace(n.ok("cid", first))
	require.Equal(t, string(content), n.ok("get", cid, "-"))

	deal := func() types.Deal { return n.dealsWith(&types.QueryDealsRequest{Cid: stored.CID})[0] }
	leaver := deal().Slots[0].Provider
	n.waitFor("the first provider lists the file", func() bool { return n.placesAt(leaver, cid) == 1 })
	n.at(n.process(leaver).Home).ok("tx", "nilstore", "leave", "--yes")
	n.waitFor("its slot has moved", func() bool { slot := deal().Slots[0]; return slot.Provider != leaver && slot.Attested })
	n.waitFor("its successor lists the file", func() bool { return n.placesAt(deal().Slots[0].Provider, cid) == 1 })
	n.waitFor("it has forgotten the file", func() bool { return n.placesAt(leaver, cid) == 0 })

	slots := deal().Slots
	n.kill(slots[11].Provider)
	require.NoError(t, os.RemoveAll(filepath.Join(n.process(slots[11].Provider).Home, "catalog")))
	for _, slot := range slots[:4] {
		n.kill(slot.Provider)
	}
	n.restart(slots[11].Provider)
	n.waitFor("a provider that lost its catalog lists the file", func() bool { return n.placesAt(slots[11].Provider, cid) == 1 })
	require.Equal(t, string(content), n.ok("get", cid, "-"))

	n.ok("aggregate", "record", filepath.Join(out, "receipts", "000000.json"))
	require.Len(t, n.recordsOf(cid), 1)
}

// restartAggregator kills it at each step, and sees no file lost and no deal paid for twice.
func restartAggregator(t *testing.T, n *network) {
	worker := *n.process("aggregator-0")
	paid := func() int { return len(n.dealsWith(&types.QueryDealsRequest{Owner: worker.Address})) }
	path, content := n.randomFile("note", 1000)
	require.Contains(t, n.fails("put", path, "--aggregator", n.Aggregator, "--aggregator-token", "wrong"), "token")
	require.Contains(t, n.fails("put", t.TempDir(), "--aggregator", n.Aggregator), "one small file")
	require.Zero(t, paid())

	// A file that is acknowledged once, and never sent again.
	_, early := n.randomFile("early", 50)
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, n.Aggregator+"/v1/files", bytes.NewReader(early))
	require.NoError(t, err)
	request.Header.Set("Authorization", "Bearer "+n.AggregatorToken)
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	var taken packedResult
	require.NoError(t, json.NewDecoder(response.Body).Decode(&taken))
	response.Body.Close()
	n.kill(worker.Name)
	n.restart(worker.Name)

	// It dies once it has paid, and later again as if it had never saved the receipts.
	n.waitFor("it has paid", func() bool { return paid() == 1 })
	n.kill(worker.Name)
	store, saved := filepath.Join(worker.Home, "aggregator-store"), filepath.Join(t.TempDir(), "store")
	require.NoError(t, os.CopyFS(saved, os.DirFS(store)))
	n.restart(worker.Name)
	n.waitFor("the deal is active", func() bool { return n.dealsWith(&types.QueryDealsRequest{Owner: worker.Address})[0].Status.Readable() })
	n.kill(worker.Name)
	require.NoError(t, os.RemoveAll(store))
	require.NoError(t, os.CopyFS(store, os.DirFS(saved)))
	n.restart(worker.Name)
	require.Equal(t, string(early), n.ok("get", taken.CID, "-"))

	var stored, again packedResult
	n.json(&stored, "put", "--aggregator", n.Aggregator, path)
	require.Equal(t, string(content), n.ok("get", stored.CID, "-"))
	n.json(&again, "put", "--aggregator", n.Aggregator, path, "--record")
	require.Equal(t, stored.DealID, again.DealID)
	require.Len(t, n.recordsOf(stored.CID), 1)
	require.Equal(t, 2, paid())

	require.Contains(t, n.ok("aggregate", "verify", stored.Receipt, "--file", path), "is active")
	text, err := os.ReadFile(stored.Receipt)
	require.NoError(t, err)
	moved := bytes.Replace(text, fmt.Appendf(nil, `"deal_id": %d`, stored.DealID), fmt.Appendf(nil, `"deal_id": %d`, stored.DealID-1), 1)
	require.NoError(t, os.WriteFile(stored.Receipt, moved, 0o600))
	require.Contains(t, n.fails("aggregate", "verify", stored.Receipt), "does not hold")
	require.Contains(t, n.ok("aggregate", "verify", stored.Receipt, "--offline"), "Not checked")
}

func TestVoidDeal(t *testing.T) {
	n := sharedDevnet(t)
	path, content := n.randomFile("named", 2*mdu.BlobUserBytes)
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
	n.waitFor("it is committed", func() bool { return deals()[0].CommittedMdus == 1 })

	header, err := committed.Header.MarshalBinary()
	require.NoError(t, err)
	for slot, holder := range deals()[0].Slots {
		url := fmt.Sprintf("%s/v1/deals/%s/mdus/0/slots/%d", n.process(holder.Provider).Endpoint, id, slot)
		n.waitFor("the provider takes its shard, unless that has the bad blob", func() bool {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodPut, url, bytes.NewReader(append(header, committed.Shards[slot].Bytes()...)))
			require.NoError(t, err)
			response, err := http.DefaultClient.Do(request)
			return err == nil && response.Body.Close() == nil && (response.StatusCode == http.StatusNoContent || slot == 1)
		})
	}
	n.waitFor("the deal is active", func() bool { return deals()[0].Status.Readable() })

	require.Contains(t, n.fails("get", cid, filepath.Join(t.TempDir(), "out")), "nilchaind tx nilstore void-deal "+id+" 0 1)")
	require.Contains(t, n.fails("tx", "nilstore", "void-deal", id, "0", "0", "--yes"), "matches its blob root")
	n.ok("tx", "nilstore", "void-deal", id, "0", "1", "--yes")
	n.waitFor("the deal is void", func() bool { return deals()[0].Status == types.DealVoid })
}
