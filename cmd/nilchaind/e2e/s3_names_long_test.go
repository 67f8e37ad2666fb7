//go:build long

package e2e

import (
	"bufio"
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// s3Owner returns a function that runs a command with the S3 worker's key, as its operator might.
func (n *network) s3Owner() func(args ...string) {
	key, err := os.ReadFile(filepath.Join(n.process(s3Worker).Home, "s3.key"))
	require.NoError(n.t, err)
	n.ok("keys", "import-hex", "s3-owner", strings.TrimSpace(string(key)))
	return func(args ...string) {
		n.t.Helper()
		n.ok(append(args, "--from", "s3-owner")...)
	}
}

// s3Renewing returns the CIDs of the worker's active deals, once there are that many and all renew.
func (n *network) s3Renewing(count int) (cids []string) {
	n.t.Helper()
	n.waitFor("only deals that renew are left", func() bool {
		cids = nil
		deals := n.s3Deals(types.DealActive)
		for _, d := range deals {
			if d.Renewal != nil {
				cids = append(cids, d.Cid)
			}
		}
		return len(deals) == count && len(cids) == count && len(n.s3Deals(types.DealPending)) == 0
	})
	return cids
}

// sealTwoVolumes leaves a store with a head and one other volume, and returns the content of /box/large.
func (u s3User) sealTwoVolumes() []byte {
	_, large := u.randomFile("large", 5<<20)
	u.put("/box", nil)
	u.put("/box/large", large)
	u.ok("s3", "flush")
	u.put("/box/small", []byte("first"))
	u.ok("s3", "flush")
	return large
}

// requireS3SurvivesNames takes a store of sealTwoVolumes through every command on its name.
func (n *network) requireS3SurvivesNames(large []byte) {
	u, owner, before := n.s3(), n.s3Owner(), n.s3Renewing(2)
	startAfresh := func() {
		n.kill(s3Worker)
		n.loseS3Disk()
		n.restart(s3Worker)
	}

	n.t.Log("the name is removed, and set back")
	head := n.s3Head().Cid
	owner("name", "rm", "s3")
	require.Equal(n.t, before, n.s3Renewing(2))
	u.put("/box/small", []byte("second"))
	require.Contains(n.t, u.fails("s3", "flush"), "set the name back to "+head)
	owner("name", "set", "s3", head)
	u.ok("s3", "flush")
	require.NotContains(n.t, n.s3Renewing(2), head)

	n.t.Log("a second name keeps a head whole")
	owner("name", "set", "snapshot", n.s3Head().Cid)
	u.do("DELETE", "/box/large", nil)
	u.ok("s3", "flush")
	u.put("/box/small", []byte("third"))
	u.ok("s3", "flush")
	archive := n.s3Renewing(3)

	n.t.Log("the store is archived, and another begun")
	owner("name", "mv", "s3", "archive")
	startAfresh()
	require.Equal(n.t, http.StatusNotFound, u.do("GET", "/box/small", nil).status)
	for _, bucket := range []string{"/fresh", "/fresher"} {
		u.put(bucket, nil)
		u.ok("s3", "flush")
	}
	require.Subset(n.t, n.s3Renewing(4), archive)

	n.t.Log("both come back")
	owner("name", "mv", "s3", "fresh")
	owner("name", "mv", "archive", "s3")
	startAfresh()
	u.do("GET", "/box/small", nil).requireBody(http.StatusOK, []byte("third"))
	owner("name", "mv", "s3", "archive")
	owner("name", "mv", "snapshot", "s3")
	startAfresh()
	u.do("GET", "/box/small", nil).requireBody(http.StatusOK, []byte("second"))
	u.do("GET", "/box/large", nil).requireBody(http.StatusOK, large)
}

func TestS3KeepsItsVolumesWhateverBecomesOfItsName(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	n.requireS3SurvivesNames(n.s3().sealTwoVolumes())
}

// laggingNode passes calls on to the devnet's node, and answers queries from an earlier block. It replaces what a
// pattern matches in each answer.
func (n *network) laggingNode(height int64, pattern, replacement string) (url string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var call struct {
			Version string                     `json:"jsonrpc"`
			ID      json.RawMessage            `json:"id"`
			Method  string                     `json:"method"`
			Params  map[string]json.RawMessage `json:"params"`
		}
		if json.NewDecoder(r.Body).Decode(&call) != nil {
			http.NotFound(w, r)
			return
		}
		if call.Method == "abci_query" {
			call.Params["height"] = []byte(strconv.Quote(strconv.FormatInt(height, 10)))
		}
		body, _ := json.Marshal(call) // It has just been read.
		got, err := n.tryFetch("POST", n.RPC, bytes.NewReader(body))
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		_, _ = w.Write(regexp.MustCompile(pattern).ReplaceAll(got.body, []byte(replacement)))
	}))
	n.t.Cleanup(server.Close)
	return server.URL
}

func TestS3ComesBackOnlyThroughANodeThatKeepsUp(t *testing.T) {
	n := startDevnet(t, "--param", "epoch_blocks=1000")
	u, unsealed := n.s3(), n.waitBlocks(1)
	u.put("/box", nil)
	u.put("/box/k", []byte("sealed"))
	u.ok("s3", "flush")
	n.kill(s3Worker)

	anHourAgo := time.Now().Add(-time.Hour).UTC().Format(time.RFC3339)
	for cause, node := range map[string]string{
		"catching up":  n.laggingNode(unsealed, `"catching_up": *false`, `"catching_up":true`),
		"newest block": n.laggingNode(unsealed, `"latest_block_time": *"[^"]*"`, `"latest_block_time":"`+anHourAgo+`"`),
	} {
		n.loseS3Disk()
		require.Contains(t, u.fails("s3", "keys", "add", "someone", "--node", node), cause)

		worker := u.command("s3", "start", "--node", node)
		log, err := worker.StderrPipe()
		require.NoError(t, err)
		require.NoError(t, worker.Start())
		lines := bufio.NewScanner(log)
		for !strings.Contains(lines.Text(), cause) {
			require.True(t, lines.Scan())
			require.NotContains(t, lines.Text(), "starting the S3 worker")
		}
		require.False(t, n.healthy(n.S3))
		require.NoError(t, worker.Process.Kill())
		require.Error(t, worker.Wait())
	}
	n.restart(s3Worker)
	u.do("GET", "/box/k", nil).requireBody(http.StatusOK, []byte("sealed"))
}
