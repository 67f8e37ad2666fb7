package e2e

import (
	"archive/zip"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// What testdata/stored-v1.zip holds. It was written by the first release and must never change; a
// later format gets an archive of its own. It has the data and keys of a devnet's node and of two
// of its workers, an export of that chain, an MDU folder and a receipt.
const (
	storedText    = "Written in format 1.\n"
	storedChainID = "nilchain-devnet-6xfhss"
)

func samplePath(name string, format int) string {
	return filepath.Join("testdata", fmt.Sprintf("%s-v%d.zip", name, format))
}

func unzipSample(t *testing.T, name string, format int) string {
	archive, err := zip.OpenReader(samplePath(name, format))
	require.NoError(t, err)
	defer archive.Close()
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, archive))
	return dir
}

func TestFormatsOfFilesStillOpen(t *testing.T) {
	t.Parallel()
	c, dir := newCLI(t), unzipSample(t, "stored", 1)
	c.ok("mdu", "verify", filepath.Join(dir, "file.mdu"))
	require.Equal(t, storedText, c.ok("mdu", "decode", filepath.Join(dir, "file.mdu"), "--out", "-"))

	n := newSoloNode(t)
	n.copyConfig(&soloNode{cli: c.at(filepath.Join(dir, "node"))}, "priv_validator_key.json")
	require.NoError(t, os.Rename(filepath.Join(dir, "exported.json"), n.config("genesis.json")))
	n.ok("config", "set", "chain-id", storedChainID)
	defer n.start(1)()
	require.Contains(t, n.ok("aggregate", "verify", filepath.Join(dir, "receipt.json")), "2")
	var listed struct{ Providers []struct{ Address string } }
	n.json(&listed, "query", "nilstore", "providers")
	require.Contains(t, n.ok("query", "authz", "grants-by-granter", listed.Providers[0].Address), "MsgAnswerDemand")
	require.Contains(t, n.rest("/nilchain/nilstore/v1/deals/1"), strings.TrimSpace(c.runWithInput(strings.NewReader(storedText), "cid", "-").stdout))
}

func TestFormatsOfAGenesisOfFormat2StillOpen(t *testing.T) {
	t.Parallel()
	archive, err := zip.OpenReader(samplePath("devnet", 2))
	require.NoError(t, err)
	defer archive.Close()
	n := newSoloNode(t)
	for name, stored := range map[string]string{
		"genesis.json": "exported.json", "priv_validator_key.json": "devnet/validator-0/config/priv_validator_key.json",
	} {
		content, err := fs.ReadFile(archive, stored)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(n.config(name), content, 0o600))
	}
	n.ok("genesis", "validate")
	defer n.start(1)()
	node, err := chain.Dial(t.Context(), n.address(0))
	require.NoError(t, err)
	defer node.Close()
	first, err := node.Nilstore().Deal(t.Context(), &types.QueryDealRequest{DealId: 1})
	require.NoError(t, err)
	pins, err := node.Nilstore().Pins(t.Context(), &types.QueryPinsRequest{Owner: first.Deal.Owner})
	require.NoError(t, err)
	var renewing []string
	for _, listed := range pins.Pins {
		if listed.Pin.RenewedDeals > 0 {
			renewing = append(renewing, listed.Pin.Label)
		}
	}
	require.ElementsMatch(t, []string{"", "sample-site", "sample-papers"}, renewing)
}

// Without its build tag, the first release kept a node's blocks in goleveldb.
func TestFormatsOfAGoLevelDBNodeStillOpen(t *testing.T) {
	t.Parallel()
	n := newSoloValidator(t)
	n.edit("config.toml", `db_backend = "pebbledb"`, `db_backend = "goleveldb"`)
	n.start(3)()
	require.FileExists(t, filepath.Join(n.home, "data", "blockstore.db", "LOG"))
	require.Contains(t, n.fails("start", "--db_backend", "pebbledb"), "was written by goleveldb")
	require.Contains(t, n.ok("rollback"), "Rolled back")
	n.start(5)()
}

func TestFormatsOfANodeAndWorkersStillOpen(t *testing.T) {
	t.Parallel()
	n, dir := newSoloNode(t), unzipSample(t, "stored", 1)
	for _, name := range []string{"genesis.json", "priv_validator_key.json"} {
		n.copyConfig(&soloNode{cli: n.at(filepath.Join(dir, "node"))}, name)
	}
	require.NoError(t, os.RemoveAll(filepath.Join(n.home, "data")))
	require.NoError(t, os.Rename(filepath.Join(dir, "node", "data"), filepath.Join(n.home, "data")))
	defer n.start(1)()
	node, err := chain.Dial(t.Context(), n.address(0))
	require.NoError(t, err)
	defer node.Close()
	deal, err := node.Nilstore().Deal(t.Context(), &types.QueryDealRequest{DealId: 1})
	require.NoError(t, err)
	history, err := node.Nilstore().Segment(t.Context(), &types.QuerySegmentRequest{})
	require.NoError(t, err)

	// The workers do not dial the chain's endpoints, which are on loopback.
	start := func(role string, port int) string {
		home := filepath.Join(dir, role)
		require.NoError(t, os.Chmod(filepath.Join(home, role+".key"), 0o600))
		cmd := n.at(home).command(role, "start", "--node", n.address(0), "--listen", n.address(port), "--allow-private-endpoints=false")
		require.NoError(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() })
		n.waitFor(role+" is up", func() bool { return n.answers("http://" + n.address(port)) })
		return "http://" + n.address(port)
	}
	started, url, holder := n.height(), start("provider", 10), history.Deal.Slots[0].Provider
	slot := slices.IndexFunc(deal.Deal.Slots, func(s types.Slot) bool { return s.Provider == holder })
	shard, err := os.ReadFile(filepath.Join(dir, "file.mdu", "mdu-000000", fmt.Sprintf("shard-%02d", slot)))
	require.NoError(t, err)
	n.fetch("GET", fmt.Sprint(url, "/v1/deals/1/mdus/0/slots/", slot), nil).requireBody(http.StatusOK, shard)

	header, err := history.Segment.Header.Parse()
	require.NoError(t, err)
	pieceURL := fmt.Sprint(url, "/v1/deals/", history.Deal.Id, "/pieces/0")
	piece, err := segment.ParsePieceHeader(n.fetch("GET", pieceURL+"/header", nil).body)
	require.NoError(t, err)
	require.NoError(t, segment.VerifyClaims(segment.Claim{Segment: header.Commitment, Header: piece}))
	first := (*kzg.Blob)(n.fetch("GET", pieceURL, nil).body)
	require.NoError(t, piece.Commitments.CheckBlobs(kzg.NewCommitter(), 0, []kzg.Blob{*first}))
	blocks, err := segment.Unpack(first)
	require.NoError(t, err)
	index, err := segment.ParseIndex(header, 1, blocks)
	require.NoError(t, err)
	_, _, err = index.Locate(header.LastHeight)
	require.NoError(t, err)

	n.fetch("GET", start("da", 11)+"/v1/candidates/1/payload", nil).requireBody(http.StatusOK, []byte(storedText))
	n.waitFor("the old shards are proved", func() bool {
		got, err := node.Nilstore().Provider(t.Context(), &types.QueryProviderRequest{Address: holder})
		return err == nil && got.Provider.LastProofHeight > started
	})
}
