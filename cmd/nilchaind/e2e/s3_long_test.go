//go:build long

package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// s3Writer overwrites a few keys of its own. It knows what each may hold: the last content that was
// acknowledged, or any that was sent after that.
type s3Writer struct {
	s3User
	name     int
	possible map[string][][]byte
}

func (w *s3Writer) run(ctx context.Context, acknowledged *atomic.Int64) {
	source := rand.NewChaCha8([32]byte{byte(w.name)})
	for random := rand.New(source); ctx.Err() == nil; {
		path, content := fmt.Sprint("/box/", w.name, "-", random.IntN(6)), make([]byte, []int{100, 70_000, 2 << 20}[random.IntN(3)])
		_, _ = source.Read(content)
		got, err := w.try("PUT", path, content)
		switch {
		case err == nil && got.status == http.StatusOK:
			w.possible[path] = [][]byte{content}
			acknowledged.Add(1)
		case err != nil && w.possible[path] != nil:
			w.possible[path] = append(w.possible[path], content)
		}
		poll(func() bool { _, err := w.try("HEAD", "/box", nil); return err == nil || ctx.Err() != nil })
		// The pace leaves sealing time to keep up.
		select {
		case <-ctx.Done():
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func (w *s3Writer) requireKept() {
	w.t.Helper()
	require.NotEmpty(w.t, w.possible)
	for path, contents := range w.possible {
		got := w.do("GET", path, nil)
		require.True(w.t, slices.ContainsFunc(contents, func(c []byte) bool { return bytes.Equal(c, got.body) }), "%s: %d %.200q", path, got.status, got.body)
	}
}

func TestS3KeepsAcknowledgedWritesThroughKills(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	u, flags := n.s3(), []string{"--seal-size", "8MiB", "--seal-age", "0s"}
	u.put("/box", nil)
	var (
		acknowledged atomic.Int64
		running      sync.WaitGroup
		writers      []*s3Writer
	)
	ctx, stop := context.WithCancel(t.Context())
	defer running.Wait()
	defer stop()
	for name := range 3 {
		w := &s3Writer{u, name, map[string][][]byte{}}
		writers = append(writers, w)
		running.Go(func() { w.run(ctx, &acknowledged) })
	}
	logged := func(text string) int {
		log, err := os.ReadFile(n.process(s3Worker).Log)
		require.NoError(t, err)
		return bytes.Count(log, []byte(text))
	}
	// Each moment is the next change of a count.
	moments := []func() int{
		func() int { return int(acknowledged.Load()) / 10 },
		func() int { return len(n.s3Deals(types.DealPending)) },
		func() int { return len(n.s3Deals(types.DealActive)) },
		func() int { return int(n.s3Head().Sequence) },
		func() int { return logged("sealed") },
	}
	for i := range 3 * len(moments) {
		count := moments[i%len(moments)]
		before := count()
		n.waitFor(fmt.Sprint("moment ", i, " has come"), func() bool { return count() != before })
		n.kill(s3Worker)
		n.restart(s3Worker, flags...)
	}
	stop()
	running.Wait()
	requireKept := func() {
		for _, w := range writers {
			w.requireKept()
		}
	}
	requireKept()
	u.ok("s3", "flush")
	// 18 objects of up to 2 MiB are left of all that was sealed.
	n.waitFor("the old deals are cancelled", func() bool { return len(n.s3Deals(types.DealActive)) <= 6 })
	n.waitFor("the kills have left no deal behind", func() bool {
		idle := slices.ContainsFunc(n.s3Deals(types.DealActive), func(d types.Deal) bool { return d.Renewal == nil })
		return !idle && len(n.s3Deals(types.DealPending)) == 0
	})
	require.Positive(t, logged("retired=")-logged("retired=0"), "nothing was compacted")
	t.Logf("%d writes were acknowledged, and the name moved %d times", acknowledged.Load(), n.s3Head().Sequence)
	n.kill(s3Worker)
	n.loseS3Disk()
	n.restart(s3Worker)
	requireKept()
}

func (n *network) s3Head() types.Name {
	got, err := n.chain.Nilstore().Name(n.t.Context(), &types.QueryNameRequest{Owner: n.process(s3Worker).Address, Label: s3.Name})
	if err != nil {
		return types.Name{}
	}
	return got.Name
}

// holds reports whether any file under the folders has the text, as it is or backwards, as in a blob.
func holds(t *testing.T, text string, dirs ...string) (found bool) {
	backwards := []byte(text)
	slices.Reverse(backwards)
	for _, dir := range dirs {
		require.NoError(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
			content, _ := os.ReadFile(path) // It may be a folder, or gone by now.
			found = found || bytes.Contains(content, []byte(text)) || bytes.Contains(content, backwards)
			return nil
		}))
	}
	return found
}

func TestS3ComesBackFromItsKey(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	owner := n.s3()
	var keys s3.Keys
	owner.json(&keys, "s3", "keys", "add", "secret-user")
	u, text := n.s3User(n.S3, keys.AccessKey, keys.SecretKey), bytes.Repeat([]byte("secret-text "), 1<<20)
	u.put("/secret-bucket", nil)
	u.put("/secret-bucket?versioning", []byte("<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"))
	old := u.do("PUT", "/secret-bucket/secret-key", text).header.Get("X-Amz-Version-Id")
	owner.ok("s3", "flush")
	u.put("/secret-bucket/secret-key", []byte("secret-text"))
	owner.ok("s3", "flush")

	// The search finds what is stored in the clear.
	require.Zero(t, n.runWithInput(strings.NewReader(strings.Repeat("public-text ", 100)), "put", "-").code)
	var homes []string
	for _, p := range append(n.withRole("provider"), n.withRole("validator")...) {
		homes = append(homes, p.Home)
	}
	require.True(t, holds(t, "public-text", homes...))
	for _, secret := range []string{"secret-", keys.SecretKey[:12]} {
		require.False(t, holds(t, secret, homes...), secret)
	}
	n.requireS3Idle()

	n.waitFor("every slot is attested", func() bool {
		return !slices.ContainsFunc(n.s3Deals(types.DealActive), func(d types.Deal) bool { return d.Attested() < len(d.Slots) })
	})
	n.kill(s3Worker)
	n.loseS3Disk()
	for _, slot := range n.s3Deals(types.DealActive)[0].Slots[:4] {
		n.kill(slot.Provider)
	}
	n.restart(s3Worker)
	u.do("GET", "/secret-bucket/secret-key", nil).requireBody(http.StatusOK, []byte("secret-text"))
	u.do("GET", "/secret-bucket/secret-key?versionId="+old, nil).requireBody(http.StatusOK, text)
	require.Contains(t, string(u.do("GET", "/secret-bucket?versioning", nil).body), "Enabled")
}

// requireS3Idle waits for 50 blocks in a row, which are five of the worker's looks at the chain, without a transaction of its.
func (n *network) requireS3Idle() {
	rpc, err := rpchttp.New(n.RPC, "/websocket")
	require.NoError(n.t, err)
	sent := func(from, to int64) (count int) {
		for height := from; height <= to; height++ {
			got, err := rpc.Block(n.t.Context(), &height)
			require.NoError(n.t, err)
			for _, tx := range got.Block.Txs {
				if bytes.Contains(tx, []byte(n.process(s3Worker).Address)) {
					count++
				}
			}
		}
		return count
	}
	settled := n.waitBlocks(25)
	require.Positive(n.t, sent(1, settled))
	require.Zero(n.t, sent(settled+1, n.waitBlocks(50)))
}

func TestS3ReadsWithoutMoneyDiskOrNode(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	u := n.s3()
	_, content := n.randomFile("object", 700_000)
	u.put("/box", nil)
	u.put("/box/sealed", content)
	u.ok("s3", "flush")
	refused := func(status int, cause string) {
		t.Helper()
		got := u.do("PUT", "/box/refused", content)
		require.Equal(t, status, got.status, "%s", got.body)
		require.Contains(t, string(got.body), cause)
		health := n.fetch("GET", n.S3+"/healthz", nil)
		require.Equal(t, http.StatusServiceUnavailable, health.status)
		require.Contains(t, string(health.body), cause)
		u.do("GET", "/box/sealed", nil).requireBody(http.StatusOK, content)
	}

	n.kill(s3Worker)
	n.restart(s3Worker, "--min-free", "1000TiB")
	refused(http.StatusInsufficientStorage, "disk is full")

	n.kill(s3Worker)
	n.restart(s3Worker, "--daily-budget", "1", "--max-unsealed", "1MiB")
	u.put("/box/waiting", content)
	require.Contains(t, u.fails("s3", "flush"), "daily-budget")
	refused(http.StatusServiceUnavailable, "daily-budget")
	require.InDelta(t, len(content), n.metric(n.S3, "nilstore_s3_unsealed_bytes"), 1000)
	require.Positive(t, n.metric(n.S3, "nilstore_s3_unsealed_age_seconds"))

	n.kill("validator-0")
	n.kill(s3Worker)
	n.restart(s3Worker, "--max-unsealed-age", "10s")
	refused(http.StatusServiceUnavailable, "waited for more than")

	n.restart("validator-0")
	n.waitFor("the worker is healthy", func() bool { return n.healthy(n.S3) })
	u.put("/box/later", content)
	// With no worker running, the command does the work.
	n.kill(s3Worker)
	u.ok("s3", "flush")
	n.loseS3Disk()
	n.restart(s3Worker)
	for _, key := range []string{"sealed", "waiting", "later"} {
		u.do("GET", "/box/"+key, nil).requireBody(http.StatusOK, content)
	}
}

func TestS3FencesOffASecondWorker(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	first, twin := n.s3(), newCLI(t)
	first.put("/box", nil)
	first.put("/box/k", []byte("first"))
	first.ok("s3", "flush")

	shell(t, first.home, `mkdir -p "$1" && cp -p s3.key s3.toml "$1"`, twin.home)
	address := fmt.Sprint("127.0.0.1:", freePorts(t))
	cmd := twin.command("s3", "start", "--listen", address, "--ack", "network")
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	second := twin.s3User("http://"+address, n.S3AccessKey, n.S3SecretKey)
	n.waitFor("the second worker serves", func() bool { return n.healthy(second.url) })
	second.put("/box/k", []byte("second"))

	n.waitFor("the first worker notices", func() bool { return !n.healthy(n.S3) })
	require.ErrorContains(t, first.tryPut("/box/k", []byte("late")), "taken over")
	n.kill(s3Worker)
	n.restart(s3Worker)
	first.do("GET", "/box/k", nil).requireBody(http.StatusOK, []byte("second"))
}
