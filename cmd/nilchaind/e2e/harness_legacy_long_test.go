//go:build long

package e2e

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/folder"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// legacyFlags make a devnet that archives at once and keeps its payloads. No provider is replaced for being slow.
var legacyFlags = []string{
	"--providers=12", "--param=miss_window_epochs=256", "--param=max_misses=255",
	"--param=archive_depth=3", "--param=segment_records=2", "--param=segment_max_blocks=60",
	"--param=availability.retention_blocks=100000",
}

// legacy is data of every kind that a release has stored on a devnet. The samples of devnets have it as JSON, so
// neither its fields nor its contents may change.
type legacy struct {
	// Tag sets the contents and the names apart from those of another legacy on the same devnet.
	Tag string
	// Files has the CID of each of legacySizes.
	Files map[string]string
	// Versions are two folders that share the deal of a large file.
	Versions [2]string
	Payload  availability.Receipt
	// Block is what "history get 2" prints.
	Block string

	// The rest needs state format 2. Renewing has the deals of a file, a named folder and a named private folder.
	Renewing []uint64
	// Uploaded is a file that the gateway has paid for.
	Uploaded string
	// Sealed was put into deals by the release's workers. Waiting was only acknowledged by them.
	Sealed, Waiting *entrusted `json:",omitempty"`
}

// entrusted is a file for the aggregator, a batch for the Alt-DA server and an object for the S3 worker.
type entrusted struct {
	Name  string
	File  string
	Batch altda.Commitment
}

var legacySizes = map[string]int{"small": 1000, "two MDUs": mdu.UserBytes + 1}

// content is mostly zeros, which keeps the samples small.
func (l *legacy) content(name string, size int) []byte {
	content, random := make([]byte, size), rand.NewChaCha8(sha256.Sum256([]byte(l.Tag+"/"+name)))
	_, _ = random.Read(content[:min(size, 200)])
	_, _ = random.Read(content[max(size-200, 0):])
	return content
}

func (l *legacy) tree(t testing.TB, name string) string {
	files := map[string]string{"index.html": l.Tag + name, "inner/file": string(l.content(name, 1000))}
	if strings.HasPrefix(name, "version") {
		files["large"] = string(l.content("large", folder.LargeFileBytes+1))
	}
	if name == "backup" {
		files["large"] = string(l.content("large", mdu.UserBytes))
	}
	return writeTree(t, t.TempDir(), files)
}

func (l *legacy) file(t testing.TB, name string, size int) string {
	return filepath.Join(writeTree(t, t.TempDir(), map[string]string{name: string(l.content(name, size))}), name)
}

// storeLegacy stores what state format 1 has.
func storeLegacy(n *network, tag string) *legacy {
	l := &legacy{Tag: tag, Files: map[string]string{}}
	for name, size := range legacySizes {
		l.Files[name] = strings.TrimSpace(n.ok("put", l.file(n.t, name, size)))
	}
	for i := range l.Versions {
		l.Versions[i] = strings.TrimSpace(n.ok("put", l.tree(n.t, fmt.Sprint("version ", i))))
	}
	n.json(&l.Payload, "da", "submit", l.file(n.t, "payload", 10_000))
	n.waitFor("a segment is secured", func() bool { return n.history().Secured > 0 })
	l.Block = n.ok("history", "get", "2")
	return l
}

// addFormat2 stores what came with state format 2.
func (l *legacy) addFormat2(n *network) {
	n.confirmed("nilstore", "fund-renewals", "1000000000unil")
	rules, err := n.chain.Nilstore().Params(n.t.Context(), &types.QueryParamsRequest{})
	require.NoError(n.t, err)
	briefTerm := fmt.Sprint("--duration=", 4*rules.Params.EpochDuration())
	for _, what := range [][]string{
		{l.file(n.t, "renewing", 1000)},
		{l.tree(n.t, "site"), "--name", l.Tag + "-site"},
		{l.tree(n.t, "papers"), "--name", l.Tag + "-papers", "--encrypt"},
	} {
		var stored namedResult
		n.json(&stored, slices.Concat([]string{"put", "--renew", briefTerm}, what)...)
		l.Renewing = append(l.Renewing, stored.DealID)
	}
	var uploaded fileDeal
	n.upload(n.Gateway+"/piece?duration=2d", n.GatewayToken, l.content("uploaded", 1000)).decode(http.StatusOK, &uploaded)
	l.Uploaded = uploaded.CID
	n.s3().put("/"+l.Tag, nil)
	l.Sealed = l.entrust(n, "sealed")
	l.awaitSealed(n, l.Sealed)
}

// addWaiting leaves data on the workers' disks alone. They seal it once they run with their usual settings.
func (l *legacy) addWaiting(n *network) {
	for _, worker := range []string{"aggregator-0", "alt-da-0", s3Worker} {
		n.kill(worker)
		n.restart(worker, "--seal-age=1h")
		n.waitFor(worker+" is healthy", func() bool { return n.healthy(n.process(worker).Endpoint) })
	}
	l.Waiting = l.entrust(n, "waiting")
}

func (l *legacy) entrust(n *network, name string) *entrusted {
	var file struct{ CID string }
	body, token := bytes.NewReader(l.content(name+" file", 1000)), "Bearer "+n.AggregatorToken
	n.fetch("POST", n.Aggregator+"/v1/files", body, "Authorization", token).decode(http.StatusAccepted, &file)

	answer := n.fetch("POST", n.AltDA+"/put", bytes.NewReader(l.content(name+" batch", 10_000)))
	require.Equal(n.t, http.StatusOK, answer.status, "%s", answer.body)
	batch, err := altda.ParseCommitment(answer.body)
	require.NoError(n.t, err)

	n.s3().put("/"+l.Tag+"/"+name, l.content(name+" object", 1000))
	return &entrusted{Name: name, File: file.CID, Batch: batch}
}

// awaitSealed waits until providers hold it all.
func (l *legacy) awaitSealed(n *network, e *entrusted) {
	n.waitFor("the S3 worker has sealed", func() bool { return n.s3().run("s3", "flush").code == 0 })
	for cid, want := range map[string][]byte{
		e.File: l.content(e.Name+" file", 1000), e.Batch.CID.String(): l.content(e.Name+" batch", 10_000),
	} {
		var got outcome
		n.waitFor(cid+" is in a deal", func() bool {
			got = n.run("get", cid, "-")
			return got.code == 0
		})
		require.True(n.t, string(want) == got.stdout, "%s has other bytes", cid)
	}
}

// requireServed reads everything back.
func (l *legacy) requireServed(n *network) {
	for name, cid := range l.Files {
		require.True(n.t, string(l.content(name, legacySizes[name])) == n.ok("get", cid, "-"), name)
	}
	n.fetch("GET", n.Gateway+"/piece/"+l.Files["small"], nil).requireBody(http.StatusOK, l.content("small", 1000))
	for i, cid := range l.Versions {
		n.requireTree(l.tree(n.t, fmt.Sprint("version ", i)), cid)
	}
	require.True(n.t, string(l.content("payload", 10_000)) == n.ok("da", "get", l.Payload.Root.String(), "-"))
	require.Equal(n.t, l.Block, n.ok("history", "get", "2"))
	if l.Sealed == nil {
		return
	}
	require.True(n.t, string(l.content("uploaded", 1000)) == n.ok("get", l.Uploaded, "-"))
	renewing := &keptFile{DealID: l.Renewing[0], net: n}
	require.True(n.t, string(l.content("renewing", 1000)) == n.ok("get", renewing.deal().Cid, "-"))
	n.requireTree(l.tree(n.t, "site"), l.Tag+"-site")
	n.requireTree(l.tree(n.t, "papers"), l.Tag+"-papers", "--decrypt")
	for _, e := range slices.DeleteFunc([]*entrusted{l.Sealed, l.Waiting}, func(e *entrusted) bool { return e == nil }) {
		l.awaitSealed(n, e)
		batch := n.fetch("GET", n.AltDA+"/get/"+e.Batch.String(), nil)
		batch.requireBody(http.StatusOK, l.content(e.Name+" batch", 10_000))
		n.s3().do("GET", "/"+l.Tag+"/"+e.Name, nil).requireBody(http.StatusOK, l.content(e.Name+" object", 1000))
	}
}

// requireTree gets a folder, and compares it with one on disk.
func (c cli) requireTree(want string, get ...string) {
	t, restored := c.t.(*testing.T), filepath.Join(c.t.TempDir(), "tree")
	c.ok(slices.Concat([]string{"get", get[0], restored}, get[1:])...)
	require.Equal(t, describeTree(t, want), describeTree(t, restored), get[0])
}

// requireKept waits until the chain has renewed the deals that renew, and all holders have proved their data, after
// that height.
func (l *legacy) requireKept(n *network, since int64) {
	for _, id := range l.Renewing {
		f := &keptFile{DealID: id, net: n}
		end := f.deal().EndEpoch
		n.waitFor(fmt.Sprint("deal ", id, " is renewed"), func() bool {
			deal := f.deal()
			require.True(n.t, deal.Renews(), "deal %d", id)
			return deal.EndEpoch > end
		})
	}
	for _, p := range n.withRole("provider") {
		n.waitFor(p.Name+" has proved", func() bool { return standingOf(n, p.Address).LastProofHeight > since })
	}
	for _, p := range slices.Concat(n.withRole("s3"), n.withRole("alt-da")) {
		deals := n.dealsWith(&types.QueryDealsRequest{Owner: p.Address})
		renews := func(d types.Deal) bool { return d.Renews() }
		require.True(n.t, slices.ContainsFunc(deals, renews), "no deal of %s renews", p.Name)
	}
	n.waitFor("history is secured", func() bool { return n.history().RetainHeight > since+1 })

	answered := func() float64 {
		return n.metric(n.process("da-0").Endpoint, `nilstore_da_events_total{event="answered"}`)
	}
	before, candidate := answered(), &datypes.QueryCandidateRequest{Id: l.Payload.Candidate}
	n.confirmed("availability", "challenge", fmt.Sprint(candidate.Id), n.process("validator-0").Address)
	n.waitFor("the payload's challenge is answered", func() bool {
		got, err := datypes.NewQueryClient(n.chain).Candidate(n.t.Context(), candidate)
		return err == nil && got.Candidate.OpenChallenges == 0 && answered() > before
	})
}

// requireS3Recovers has the S3 worker rebuild its store from the volumes that providers hold.
func (l *legacy) requireS3Recovers(n *network) {
	n.kill(s3Worker)
	n.loseS3Disk()
	n.restart(s3Worker)
	n.waitFor("the S3 worker is back", func() bool { return n.healthy(n.S3) })
	for _, name := range []string{l.Sealed.Name, l.Waiting.Name} {
		n.s3().do("GET", "/"+l.Tag+"/"+name, nil).requireBody(http.StatusOK, l.content(name+" object", 1000))
	}
}

// requireVersionsApart cancels the first version of the folder, which must not harm the second.
func (l *legacy) requireVersionsApart(n *network) {
	n.confirmed("nilstore", "cancel-deal", l.Versions[0])
	n.fails("get", l.Versions[0], filepath.Join(n.t.TempDir(), "tree"))
	n.requireTree(l.tree(n.t, "version 1"), l.Versions[1])
}
