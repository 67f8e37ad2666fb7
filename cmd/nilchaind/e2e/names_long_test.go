//go:build long

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type namedResult struct {
	DealID   uint64      `json:"deal_id"`
	CID      string      `json:"cid"`
	Name     string      `json:"name"`
	EndEpoch types.Epoch `json:"end_epoch"`
	Expires  time.Time   `json:"expires"`
	Created  bool        `json:"created"`
	Renews   bool        `json:"renews"`
}

func writeTree(t testing.TB, dir string, files map[string]string) string {
	for name, content := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)))
	}
	return dir
}

// confirmed runs a tx command and waits for its transaction.
func (c cli) confirmed(args ...string) {
	c.t.Helper()
	var sent struct{ TxHash string }
	c.json(&sent, slices.Concat([]string{"tx"}, args, []string{"--yes"})...)
	c.ok("query", "wait-tx", sent.TxHash)
}

// newMachine is a home that knows the devnet's node and nothing else.
func (n *network) newMachine() cli {
	c := newCLI(n.t)
	for key, value := range map[string]string{"node": n.RPC, "chain-id": n.ChainID, "keyring-backend": "test", "keyring-default-keyname": "me", "allow-private-endpoints": "true"} {
		c.ok("config", "set", key, value)
	}
	return c
}

func TestPrivateFolderIsRestoredFromThePhraseThreeTermsLater(t *testing.T) {
	n := startDevnet(t, "--providers", "12", "--param", "epoch_blocks=12", "--param", "archive_depth=1000000", "--param", "miss_window_epochs=256", "--param", "max_misses=255")
	old, friend := n.newMachine(), n.newMachine()
	var key struct{ Address, Mnemonic string }
	old.json(&key, "keys", "add", "me")
	friend.ok("keys", "add", "me")
	n.confirmed("bank", "send", strings.TrimSpace(n.ok("config", "get", "keyring-default-keyname")), key.Address, "5000000unil")
	_, photo := n.randomFile("photo", 300_000)
	files := map[string]string{"diary/secret-entry.txt": "dear diary, a confession", "photo": string(photo), "empty": ""}
	dir := writeTree(t, t.TempDir(), files)

	old.confirmed("nilstore", "fund-renewals", "20000unil")
	var stored, again namedResult
	put := []string{"put", dir, "--encrypt", "--renew", "--name", "docs", "--duration", "12s", "--recipient", strings.TrimSpace(friend.ok("identity", "--recipient"))}
	old.json(&stored, put...)
	old.json(&again, put...)
	require.True(t, stored.Renews && stored.Created && !again.Created && again.CID == stored.CID)
	sealed := n.ok("get", stored.Name, "-")
	require.NotContains(t, sealed, "secret-entry")
	require.NotContains(t, sealed, "confession")
	require.Contains(t, n.fails("get", strings.TrimSpace(n.ok("cid", filepath.Join(dir, "photo"))), "-"), "no readable deal")
	out := filepath.Join(t.TempDir(), "out")
	require.Contains(t, n.fails("get", stored.Name, out, "--decrypt"), "not encrypted to this key")
	require.NoFileExists(t, out)
	require.Equal(t, string(photo[70_000:70_009]), friend.ok("get", stored.Name+"/photo", "-", "--decrypt", "--offset", "70000", "--length", "9"))

	// A changed copy is refused, and leaves nothing.
	tampered := []byte(sealed)
	tampered[100_000] ^= 1
	got := n.runWithInput(bytes.NewReader(tampered), "put", "-")
	require.Contains(t, old.fails("get", strings.TrimSpace(got.stdout), out, "--decrypt"), "tampered")
	require.NoDirExists(t, out)
	require.NoError(t, os.RemoveAll(old.home))

	f := &keptFile{DealID: stored.DealID, net: n}
	n.waitFor("three terms have passed", func() bool {
		now, err := n.chain.Nilstore().Epoch(t.Context(), &types.QueryEpochRequest{})
		return err == nil && now.Epoch.Number > f.deal().StartEpoch+3*types.Epoch(f.deal().Renewal.Epochs)
	})
	fresh := n.newMachine()
	require.Zero(t, fresh.runWithInput(strings.NewReader(key.Mnemonic+"\n"), "keys", "add", "me", "--recover").code)
	require.Contains(t, fresh.ok("name", "ls"), stored.Name)
	listing := fresh.run("ls")
	require.Regexp(t, stored.CID+`.* yes .* docs`, listing.stdout)
	require.Regexp(t, `lasts .* beyond the present terms(?s:.*)Warning: docs ends in`, listing.stderr)
	fresh.ok("get", "docs", out, "--decrypt")
	for name, want := range files {
		n.requireFile(filepath.Join(out, name), []byte(want))
	}

	// Stock tools open it too.
	identity := filepath.Join(writeTree(t, t.TempDir(), map[string]string{"key": fresh.ok("identity")}), "key")
	stock := exec.Command("sh", "-c", `age -d -i "$0" | tar xO diary/secret-entry.txt`, identity)
	stock.Stdin, stock.Stderr = strings.NewReader(sealed), t.Output()
	text, err := stock.Output()
	require.NoError(t, err)
	require.Equal(t, files["diary/secret-entry.txt"], string(text))
	require.NoError(t, os.WriteFile(identity, []byte("\ufeff"+strings.ReplaceAll(fresh.ok("identity"), "\n", " \r\n")), 0o600))
	require.Equal(t, string(text), n.ok("get", stored.CID+"/diary/secret-entry.txt", "-", "--decrypt", "--identity", identity))
}

func TestNamesAndTerms(t *testing.T) {
	n := startDevnet(t, "--providers", "12", "--param", "archive_depth=1000000", "--param", "miss_window_epochs=256", "--param", "max_misses=255")
	for name, test := range map[string]func(*network){
		"a website": keepWebsite, "a file in a folder": keepFileAndFolder,
		"the gateway's terms": extendThroughGateway, "one key in parallel": sendInParallel,
	} {
		t.Run(name, func(t *testing.T) { test(cli{t: t, home: n.home}.attach(n.devnetRun)) })
	}
}

func keepWebsite(n *network) {
	t := n.t
	_, film := n.randomFile("film", 3<<20)
	dir := writeTree(t, t.TempDir(), map[string]string{"index.html": "<html>one", "media/film": string(film)})
	var first, second namedResult
	n.json(&first, "put", dir, "--name", "site", "--duration", "3m")
	require.Equal(t, first.CID+"\n", n.ok("cid", dir))
	page := n.fetch(http.MethodGet, n.Gateway+"/name/"+first.Name+"/", nil)
	page.requireBody(http.StatusOK, []byte("<html>one"))
	require.Equal(t, "public, max-age=10", page.header.Get("Cache-Control"))
	require.Equal(t, "/name/"+first.Name+"/", n.fetch(http.MethodGet, n.Gateway+"/name/"+first.Name, nil).header.Get("Location"))

	n.json(&second, "put", writeTree(t, dir, map[string]string{"index.html": "<html>two"}), "--name", "site")
	require.Greater(t, time.Until(second.Expires), 29*24*time.Hour, "the deal that both versions share has been extended")
	n.waitFor("the gateway serves the new version", func() bool {
		return string(n.fetch(http.MethodGet, n.Gateway+"/name/"+first.Name+"/index.html", nil).body) == "<html>two"
	})
	require.Regexp(t, second.CID+`.*folder \(2 files\) +site`, n.ok("ls"))
	packed := strings.TrimSpace(n.ok("cid", filepath.Join(dir, "index.html")))
	for text, want := range map[string]string{second.CID: "is a folder", "site": "is a folder", packed: "shares its deal", second.Name + "/media/film": "shares its deal"} {
		require.Contains(t, n.ok("status", text), want)
	}
	require.Contains(t, n.ok("audit", "site/index.html", "--samples", "1"), "slots are served")
	require.Equal(t, "<html>two", n.ok("get", second.CID+"/index.html", "-"))
	require.Contains(t, n.fails("get", second.CID+"/absent", "-"), "nothing at")
	require.Contains(t, n.fails("get", packed+"/", "-"), "not a folder")
	require.Contains(t, n.fails("get", "sight", "-"), `no name "sight"`)
	for suffix, path := range map[string]string{"/": "media/film", "/media": "film"} {
		out := t.TempDir()
		n.ok("get", second.CID+suffix, out)
		n.requireFile(filepath.Join(out, path), film)
	}

	shared, own := &keptFile{DealID: first.DealID, net: n}, &keptFile{DealID: second.DealID, net: n}
	before := shared.deal().EndEpoch + own.deal().EndEpoch
	n.confirmed("nilstore", "extend-deal", "site", "7")
	require.Equal(t, before+14, shared.deal().EndEpoch+own.deal().EndEpoch)
	n.ok("name", "set", "earlier", first.CID)
	n.confirmed("nilstore", "set-renewal", "site", "100")
	require.True(t, shared.deal().Renews() && own.deal().Renews())
	require.Contains(t, n.fails("tx", "nilstore", "cancel-deal", first.CID, "--yes"),
		"nothing was changed; give the name instead: earlier")
	n.ok("name", "mv", "site", "www")
	n.ok("name", "set", "home.html", "www/index.html")
	n.fetch(http.MethodGet, n.Gateway+"/name/"+strings.TrimSuffix(first.Name, "site")+"home.html", nil).requireBody(http.StatusOK, []byte("<html>two"))
	n.ok("name", "rm", "home.html")
	n.confirmed("nilstore", "cancel-deal", "www")
	require.Equal(t, types.DealCancelled, own.deal().Status)
	require.Equal(t, "<html>one", n.ok("get", first.CID+"/index.html", "-"))
}

// keepFileAndFolder has a key of its own, whose renewal balance is empty.
func keepFileAndFolder(n *network) {
	t, me := n.t, n.newMachine()
	var key struct{ Address string }
	me.json(&key, "keys", "add", "me")
	rich := strings.TrimSpace(n.ok("config", "get", "keyring-default-keyname"))
	n.confirmed("bank", "send", rich, key.Address, "500000000unil")
	large := "a large file" + strings.Repeat("\x00", folder.LargeFileBytes)
	dir := writeTree(t, t.TempDir(), map[string]string{"large": large, "note": "kept in a folder"})
	var file, tree namedResult
	me.json(&file, "put", filepath.Join(dir, "large"), "--renew")
	me.json(&tree, "put", dir, "--name", "media", "--duration", "1d")

	// The file's deal renews, and that of the folder's manifest does not.
	listing := me.ok("ls")
	require.Regexp(t, file.CID+`.* yes \(unfunded\) +file +- +(put, name media|name media, put)\n`, listing)
	require.Regexp(t, tree.CID+`.* no \(only 1 of 2 deals\) +folder \(2 files\) +media +`+
		`name media, put of \S+ \(in part\)\n`, listing)
	type keeper struct {
		Label, CID string
		Renews     bool
	}
	var listed, status struct {
		Deals, Folders []struct {
			Renews bool
			KeptBy []keeper `json:"kept_by"`
		}
	}
	me.json(&listed, "ls")
	me.json(&status, "status", file.CID)
	both := []keeper{{"", file.CID, true}, {"media", tree.CID, false}}
	require.ElementsMatch(t, both, listed.Deals[0].KeptBy)
	require.ElementsMatch(t, both, status.Deals[0].KeptBy)
	require.Equal(t, both[1:], listed.Folders[0].KeptBy)
	require.False(t, listed.Folders[0].Renews || tree.Renews)
	require.Contains(t, me.ok("status", "media"), "Kept by the name media.")

	me.confirmed("nilstore", "set-renewal", "media", "100")
	me.ok("name", "set", "copy", "media")
	require.Contains(t, me.run("name", "rm", "copy").stderr, "is renewed from your renewal balance")
	require.Regexp(t, `Stopped renewing 1 deal .* is not renewed, and expires in `,
		me.run("name", "rm", "media").stderr)
	me.ok("name", "set", "media", tree.CID)
	require.Contains(t, me.run("name", "rm", "media", "--keep").stderr, "stays stored")
	planned := me.run("tx", "nilstore", "cancel-deal", tree.CID, "--generate-only", "--from", key.Address)
	require.Contains(t, planned.stderr,
		fmt.Sprintf("Sparing 1 deal (%d), kept by the put of %s.", file.DealID, file.CID))
	me.confirmed("nilstore", "cancel-deal", tree.CID)
	require.Equal(t, types.DealCancelled, (&keptFile{DealID: tree.DealID, net: n}).deal().Status)
	require.True(t, (&keptFile{DealID: file.DealID, net: n}).deal().Renews())
	require.True(t, large == me.ok("get", file.CID, "-"))

	note := filepath.Join(dir, "note")
	cid := strings.TrimSpace(me.ok("cid", note))
	me.confirmed("nilstore", "create-deal", note)
	unfinished := me.run("ls")
	require.Regexp(t, cid+`.* pending .* unfinished put `, unfinished.stdout)
	require.Contains(t, unfinished.stderr, "cancel-deal --unfinished "+cid)
	me.confirmed("nilstore", "cancel-deal", "--unfinished", cid)
	require.Regexp(t, cid+`.* cancelled `, me.ok("ls"))
}

func TestNamesAndTermsAfterALateRollback(t *testing.T) {
	n := startDevnet(t, "--providers", "12", "--param", "epoch_blocks=12", "--param", "archive_depth=1000000",
		"--param", "miss_window_epochs=256", "--param", "max_misses=255")
	n.confirmed("nilstore", "fund-renewals", "5000000unil")
	var versions [2]*keptFile
	for i := range versions {
		versions[i] = &keptFile{net: n}
		dir := writeTree(t, t.TempDir(), map[string]string{"page": fmt.Sprint("version ", i)})
		n.json(versions[i], "put", dir, "--name", "site", "--renew", "--duration", "40s")
	}
	awaitEpoch := func(epoch types.Epoch) {
		n.waitFor(fmt.Sprint("epoch ", epoch), func() bool {
			now, err := n.chain.Nilstore().Epoch(t.Context(), &types.QueryEpochRequest{})
			return err == nil && now.Epoch.Number >= epoch
		})
	}
	end := versions[0].deal().EndEpoch
	require.False(t, versions[0].deal().Renews())
	awaitEpoch(end - 3)
	n.ok("name", "set", "site", versions[0].CID)
	awaitEpoch(end + 1)
	require.Equal(t, "version 0", n.ok("get", "site/page", "-"))
	require.True(t, versions[0].deal().Renews())
	require.NotRegexp(t, versions[1].CID+`.* yes `, n.ok("ls"))
}

func extendThroughGateway(n *network) {
	t := n.t
	_, content := n.randomFile("file", 1000)
	upload := func(query string) (stored namedResult) {
		n.fetch(http.MethodPut, n.Gateway+"/piece"+query, bytes.NewReader(content), "Authorization", "Bearer "+n.GatewayToken).decode(http.StatusOK, &stored)
		return stored
	}
	brief, long := upload("?duration=2m"), upload("?duration=30d&renew")
	require.True(t, brief.DealID == long.DealID && long.Renews && !brief.Renews)
	require.Greater(t, time.Until(long.Expires), 29*24*time.Hour)

	// Once the deal has ended and its shards are gone, a file that the gateway remembers is simply not there.
	path, content := n.randomFile("brief", 300_000)
	f := &keptFile{net: n}
	n.json(f, "put", path)
	n.fetch(http.MethodGet, n.Gateway+"/piece/"+f.CID, nil).requireBody(http.StatusOK, content)
	n.confirmed("nilstore", "cancel-deal", f.CID)
	var got reply
	n.waitFor("it is gone", func() bool {
		got = n.fetch(http.MethodGet, n.Gateway+"/piece/"+f.CID, nil)
		return got.status != http.StatusOK
	})
	got.requireRefusal(http.StatusNotFound, "no readable deal")

	// An aggregator that is sent a file again gives its deal the whole term again.
	path, _ = n.randomFile("note", 100)
	var first, second namedResult
	n.json(&first, "put", path, "--aggregator", n.Aggregator)
	require.Contains(t, n.fails("put", path, "--aggregator", n.Aggregator, "--renew"), "not renewed")
	n.kill("aggregator-0")
	n.restart("aggregator-0", "--term", "90d", "--renew")
	n.json(&second, "put", path, "--aggregator", n.Aggregator, "--renew")
	require.True(t, first.DealID == second.DealID && second.Renews)
	n.ok("put", path, "--aggregator", n.Aggregator, "--name", "note")
	require.Contains(t, n.ok("status", "note"), "which renews it", "the aggregator has pinned its deal")
	require.Greater(t, time.Until(second.Expires), 89*24*time.Hour)
}

func sendInParallel(n *network) {
	t, f := n.t, keepFile(n, "file", 100)
	id, end := strconv.FormatUint(f.DealID, 10), f.deal().EndEpoch
	var senders sync.WaitGroup
	outcomes := make([]outcome, 6)
	for i := range outcomes {
		senders.Go(func() { outcomes[i] = n.run("tx", "nilstore", "extend-deal", id, "1", "--yes") })
	}
	senders.Wait()
	for _, o := range outcomes {
		require.Zero(t, o.code, o.stderr)
		require.Zero(t, n.runWithInput(strings.NewReader(o.stdout), "query", "wait-tx").code)
	}
	require.Equal(t, end+6, f.deal().EndEpoch)

	var sent struct{ TxHash string }
	n.json(&sent, "tx", "nilstore", "extend-deal", fmt.Sprint(f.DealID+1000), "1", "--gas", "300000", "--yes")
	for _, format := range []string{"text", "json"} {
		require.Contains(t, n.fails("query", "wait-tx", "0x"+sent.TxHash, "--output", format), "no such deal")
	}
}
