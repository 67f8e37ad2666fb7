package client_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mismatch"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestAggregates(t *testing.T) {
	n := newNetwork(t, 12, chaintest.Config{}, func(c *provider.Config) { c.AllowPrivate = true })
	t.Run("folder", n.testFolder)
	t.Run("false entries, dead and lying providers", n.testFalseEntries)
	t.Run("records and receipts", n.testRecords)
	t.Run("searches", n.testSearches)
}

func (c call) isLookUp() bool { return strings.HasSuffix(c.URL.Path, "/places") }

func v1Of(t *testing.T, data []byte) piece.Name {
	name, err := piece.ParseName(cidOf(t, data).V1())
	require.NoError(t, err)
	return name
}

func (n *network) testFolder(t *testing.T) {
	dir, c, ctx := t.TempDir(), n.client(t, patient), t.Context()
	files := map[string][]byte{"small": content(t, 500), "a": sparse(t, 6<<20), "b": sparse(t, 6<<20+1), "c": sparse(t, 6<<20+2)}
	for name, data := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	tree, err := folder.Scan(ctx, dir, nil)
	require.NoError(t, err)
	plan, err := tree.Plan(folder.Extended)
	require.NoError(t, err)
	require.Len(t, plan.Deals, 2)

	// The first copy of the manifest to be found is in a deal without the files.
	n.put(t, plan.Manifest.Bytes())

	options := client.PutOptions{Term: time.Hour}
	quote, err := c.QuoteFolder(ctx, n.owner.Address(), plan, options)
	require.NoError(t, err)
	options.MaxPrice = new(quote.Cost.SubAmount(math.OneInt()))
	_, err = c.PutFolder(ctx, n.owner, plan, options)
	require.ErrorContains(t, err, "highest price")

	options.MaxPrice = &quote.Cost
	stored, err := c.PutFolder(ctx, n.owner, plan, options)
	require.NoError(t, err)
	require.True(t, stored[0].Created && stored[1].Created)
	require.Less(t, stored[0].Deal.Id, stored[1].Deal.Id)
	options.MaxPrice = new(types.Coin(math.ZeroInt()))
	again, err := c.PutFolder(ctx, n.owner, plan, options)
	require.NoError(t, err)
	require.False(t, again[0].Created || again[1].Created)

	target, copies := filepath.Join(t.TempDir(), "restored"), 0
	require.NoError(t, c.Find(ctx, plan.CID.Name(), func(found *client.Copy) error {
		copies++
		manifest, err := found.Manifest(ctx)
		require.NoError(t, err)
		_, err = c.Restore(ctx, manifest, found, target, nil)
		return err
	}))
	require.Equal(t, 2, copies)
	for name, want := range files {
		got, err := os.ReadFile(filepath.Join(target, name))
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, got), name)
	}

	var asked atomic.Int64
	n.during(t, func(c call) {
		if strings.Contains(c.URL.Path, "/slots/") {
			first, last := 0, mdu.ShardSize-1
			_, _ = fmt.Sscanf(c.Header.Get("Range"), "bytes=%d-%d", &first, &last)
			asked.Add(int64(last + 1 - first))
		}
		c.pass()
	})
	// Providers may still be reading the index, and on a loaded machine a read may hedge.
	for try := 1; asked.Swap(0) != kzg.BlobSize; try++ {
		require.Less(t, try, 20, "a small file takes one blob")
		n.requireGet(t, cidOf(t, files["small"]).Name(), files["small"])
	}
}

// forged is a deal of 64 KiB with a file at a padded offset, and any index.
func forged(t *testing.T, file []byte, offset uint64, entries []aggregate.Entry) ([]byte, aggregate.Layout) {
	const size, places = 64 << 10, 128
	deal, index := make([]byte, aggregate.Unpadded(size)), make([]byte, places*aggregate.EntrySize)
	copy(deal[aggregate.Unpadded(offset):], file)
	for i, entry := range entries {
		encoded := entry.Bytes()
		copy(index[i*aggregate.EntrySize:], encoded[:])
	}
	require.NoError(t, fr32.Unpack(deal[aggregate.Unpadded(size-uint64(len(index))):], index))
	return deal, aggregate.Layout{IndexEntries: places}
}

func (n *network) putAggregate(t *testing.T, data []byte, layout aggregate.Layout) client.Deal {
	stored, err := n.client(t, patient).Put(t.Context(), n.owner, bytes.NewReader(data), int64(len(data)), client.PutOptions{Term: time.Hour, Layout: layout})
	require.NoError(t, err)
	return stored.Deal
}

func (n *network) testFalseEntries(t *testing.T) {
	file, unstored := append(content(t, 199), 1), content(t, 201)
	cid := cidOf(t, file)
	var entries []aggregate.Entry
	for i := range uint64(101) {
		entries = append(entries, aggregate.Entry{Root: cid.Root, Offset: 256 * i, Size: 256})
	}
	data, layout := forged(t, content(t, 200), 0, []aggregate.Entry{entries[0], {Root: cidOf(t, unstored).Root, Size: 256}})
	decoy := n.putAggregate(t, data, layout)

	// Three take uploads and answer nothing else. The fourth lies about places and blobs.
	var bad []string
	for _, p := range n.Providers[:4] {
		bad = append(bad, p.Address)
	}
	n.during(t, func(c call) {
		switch i := slices.Index(bad, c.provider); {
		case i < 0 || c.isUpload() || strings.Count(c.URL.Path, "/") == 5 && strings.Contains(c.URL.Path, "/slots/"):
			c.pass()
		case i > 0:
			c.drop()
		case c.isLookUp():
			_ = json.NewEncoder(c.w).Encode(transfer.Places{Places: []transfer.Place{
				{Deal: 1 << 63, Size: 256}, {}, {Deal: 1, Size: 256}, {Deal: uint64(decoy.Id), Offset: 1 << 63, Size: 256}, {Deal: uint64(decoy.Id), Offset: 512, Size: 4096},
			}})
		default:
			c.lie()
		}
	})
	data, layout = forged(t, file, 256*100, entries)
	deal := n.putAggregate(t, data, layout)
	n.requireGet(t, cid.Name(), file)
	n.requireGet(t, v1Of(t, file), file)
	require.ErrorIs(t, n.client(t, patient).Get(t.Context(), cidOf(t, unstored).Name(), io.Discard), client.ErrNotFound)
	_, err := n.client(t, patient).ProveMismatch(t.Context(), deal.Id, 0, 0)
	require.ErrorIs(t, err, mismatch.ErrNoMismatch)

	fetch := func(path, ranges string) (code int, body []byte) {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, n.Providers[11].Endpoint+"/v1/files/"+path, nil)
		require.NoError(t, err)
		request.Header.Set("Range", ranges)
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		body, err = io.ReadAll(response.Body)
		require.NoError(t, err)
		return response.StatusCode, body
	}
	found := transfer.Places{Incomplete: true}
	for began := time.Now(); found.Incomplete || len(found.Places) < 2; {
		require.Less(t, time.Since(began), patient)
		_, body := fetch(cid.String()+"/places", "")
		require.NoError(t, json.Unmarshal(body, &found))
	}
	require.Equal(t, []transfer.Place{{Deal: uint64(decoy.Id), Size: 256}, {Deal: uint64(deal.Id), Offset: 256 * 100, Size: 256}}, found.Places)
	code, body := fetch(cid.String(), "bytes=10-19")
	require.Equal(t, http.StatusPartialContent, code)
	require.Equal(t, file[10:20], body)
	code, _ = fetch(cidOf(t, unstored).String(), "")
	require.Contains(t, []int{http.StatusNotFound, http.StatusServiceUnavailable}, code)
	code, _ = fetch("nonsense", "")
	require.Equal(t, http.StatusBadRequest, code)
}

func (n *network) testRecords(t *testing.T) {
	c, ctx := n.client(t, patient), t.Context()
	files, digests := make([][]byte, 1100), make([]aggregate.Digest, 1100)
	for i := range files {
		var err error
		files[i] = append(content(t, 100+i), 0)
		digests[i], err = aggregate.Sum(bytes.NewReader(files[i]), uint64(len(files[i])))
		require.NoError(t, err)
	}
	packed, err := aggregate.Build(digests, aggregate.Options{Size: 1 << 20, Layout: aggregate.Layout{IndexEntries: 2048, Unaligned: true}})
	require.NoError(t, err)
	data, err := io.ReadAll(packed.Reader(func(file int, p []byte, offset uint64) error {
		copy(p, files[file][offset:])
		return nil
	}))
	require.NoError(t, err)
	plain := n.put(t, data).Deal
	deal := n.putAggregate(t, data, packed.Layout())
	require.NotEqual(t, plain.Id, deal.Id, "a deal without the layout does not count")

	receipt, err := folder.NewReceipt(packed, 7, uint64(deal.Id))
	require.NoError(t, err)
	for id, want := range map[uint64]error{uint64(deal.Id): nil, 0: nil, uint64(plain.Id): folder.ErrInvalidReceipt, 1: folder.ErrInvalidReceipt, 999: client.ErrNotFound} {
		receipt.DealID = id
		checked, err := c.CheckReceipt(ctx, receipt)
		require.ErrorIs(t, err, want, "deal %d", id)
		require.Equal(t, want == nil, checked.Id == deal.Id)
	}

	n.during(t, func(c call) {
		if c.isLookUp() {
			c.drop()
		}
		c.pass()
	})
	err = c.Get(ctx, digests[0].CID.Name(), io.Discard)
	require.ErrorIs(t, err, client.ErrNotFound)
	require.ErrorContains(t, err, "12 of 12 providers")
	require.ErrorIs(t, err, client.ErrInconclusive)

	// As if an earlier run had sent the first batch.
	batch := make([]int, 512)
	for i := range batch {
		batch[i] = i
	}
	proof, err := packed.Prove(batch...)
	require.NoError(t, err)
	result, err := n.owner.Send(ctx, &types.MsgRecordInclusion{Sender: n.owner.Address(), DealId: deal.Id, Proof: proof.Bytes()})
	require.NoError(t, err)
	t.Logf("a batch uses %d gas", result.GasUsed)
	require.Less(t, result.GasUsed, int64(app.BlockGasLimit/4))
	require.NoError(t, c.RecordAggregate(ctx, n.owner, deal.Id, packed))
	for _, i := range []int{0, 512, 1023, 1024, 1099} {
		n.requireGet(t, digests[i].CID.Name(), files[i])
		n.requireGet(t, v1Of(t, files[i]), files[i])
	}
	require.NoError(t, c.RecordAggregate(ctx, nil, deal.Id, packed), "nothing is left to sign")
}
