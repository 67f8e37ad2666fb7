package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func (n *network) upload(url, token string, content []byte) reply {
	n.t.Helper()
	return n.fetch("PUT", url, bytes.NewReader(content), "Authorization", "Bearer "+token, "Expect", "100-continue")
}

func TestGatewayStoresAndServesAFile(t *testing.T) {
	n := sharedDevnet(t)
	path, content := n.randomFile("film", mdu.UserBytes+300_000)
	var stored fileDeal
	put := n.upload(n.Gateway+"/piece?duration=2d", n.GatewayToken, content)
	put.decode(http.StatusOK, &stored)
	require.Equal(t, []any{strings.TrimSpace(n.ok("cid", path)), len(content), "active", true}, []any{stored.CID, stored.Size, stored.Status, stored.Created})
	require.WithinDuration(t, time.Now().Add(48*time.Hour), stored.Expires, 10*time.Minute)
	url, tag := n.Gateway+put.header.Get("Location"), `"`+stored.CID+`"`

	whole, head := n.fetch("GET", url, nil), n.fetch("HEAD", url, nil)
	whole.requireBody(http.StatusOK, content)
	head.requireBody(http.StatusOK, nil)
	for name, want := range map[string]string{
		"ETag": tag, "Accept-Ranges": "bytes", "Content-Length": strconv.Itoa(len(content)), "Content-Type": "application/octet-stream",
		"Cache-Control": "public, max-age=31536000, immutable", "X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox allow-downloads",
	} {
		require.Equal(t, []string{want, want}, []string{whole.header.Get(name), head.header.Get(name)}, name)
	}
	for asked, span := range map[string][2]int{
		"0-0": {0, 1}, "-10": {len(content) - 10, len(content)}, "5000000-": {5_000_000, len(content)}, "7-99999999999": {7, len(content)},
		fmt.Sprint(mdu.UserBytes-1, "-", mdu.UserBytes): {mdu.UserBytes - 1, mdu.UserBytes + 1},
	} {
		part := n.fetch("GET", url, nil, "Range", "bytes="+asked, "If-Range", tag)
		part.requireBody(http.StatusPartialContent, content[span[0]:span[1]])
		require.Equal(t, fmt.Sprintf("bytes %d-%d/%d", span[0], span[1]-1, len(content)), part.header.Get("Content-Range"))
	}
	n.fetch("GET", url, nil, "Range", "bytes=1-2", "If-Range", `"other"`).requireBody(http.StatusOK, content)
	n.fetch("GET", url, nil, "If-None-Match", `"other", `+tag).requireBody(http.StatusNotModified, nil)
	n.fetch("GET", url, nil, "If-Match", `"other"`).requireRefusal(http.StatusPreconditionFailed, stored.CID)
	n.fetch("GET", url, nil, "Range", fmt.Sprint("bytes=", len(content), "-")).requireRefusal(http.StatusRequestedRangeNotSatisfiable, "outside")

	named := n.fetch("HEAD", url+"?download&filename=a%22%0D%0AX:%20y/../b.pdf", nil)
	require.Equal(t, "application/pdf", named.header.Get("Content-Type"))
	kind, params, err := mime.ParseMediaType(named.header.Get("Content-Disposition"))
	require.NoError(t, err)
	require.Equal(t, "attachment", kind)
	require.Regexp(t, `^a_[^/\r\n]*b\.pdf$`, params["filename"])

	left := n.metric(n.Gateway, "nilstore_gateway_budget_left_unil")
	var again fileDeal
	n.upload(n.Gateway+"/piece?duration=1d", n.GatewayToken, content).decode(http.StatusOK, &again)
	require.Equal(t, []any{stored.DealID, false, left}, []any{again.DealID, again.Created, n.metric(n.Gateway, "nilstore_gateway_budget_left_unil")})

	t.Run("curl resumes", func(t *testing.T) {
		if _, err := exec.LookPath("curl"); err != nil {
			t.Skip("curl is not installed")
		}
		require.NoError(t, os.Truncate(path, 1_234_567))
		out, err := exec.Command("curl", "--noproxy", "*", "-fsS", "-C", "-", "-o", path, "-w", "%{size_download}", url).CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Equal(t, strconv.Itoa(len(content)-1_234_567), string(out))
		n.requireFile(path, content)
	})
	n.requireSlowReadersCutOff(stored.CID, content)
}

// ownGateway runs one more gateway, which pays from the key of the devnet's own.
func (n *network) ownGateway(flags ...string) (url string, pid int) {
	n.t.Helper()
	own, address := newCLI(n.t), "127.0.0.1:"+strconv.Itoa(freePorts(n.t))
	own.ok("gateway", "init", "--node", n.RPC, "--listen", address, "--allow-private-endpoints")
	key, err := os.ReadFile(filepath.Join(n.process("gateway-0").Home, "gateway.key"))
	require.NoError(n.t, err)
	require.NoError(n.t, os.WriteFile(filepath.Join(own.home, "gateway.key"), key, 0o600))
	cmd := own.command(append([]string{"gateway", "start"}, flags...)...)
	require.NoError(n.t, cmd.Start())
	n.t.Cleanup(func() { _ = cmd.Wait() })
	n.waitFor("the gateway is up", func() bool { return n.answers("http://" + address) })
	return "http://" + address, cmd.Process.Pid
}

// stalledRequest sends the start of a request, and takes little of the answer.
func (c cli) stalledRequest(url, text string) net.Conn {
	c.t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	require.NoError(c.t, err)
	c.t.Cleanup(func() { conn.Close() })
	require.NoError(c.t, conn.(*net.TCPConn).SetReadBuffer(64<<10))
	_, err = io.WriteString(conn, text)
	require.NoError(c.t, err)
	return conn
}

func (n *network) requireSlowReadersCutOff(cid string, content []byte) {
	url, _ := n.ownGateway("--stall-timeout", "2s", "--max-downloads", "2")
	for range 2 {
		n.stalledRequest(url, "GET /piece/"+cid+" HTTP/1.1\r\nHost: gateway\r\n\r\n")
	}
	n.waitFor("both are cut off", func() bool {
		return n.metric(url, `nilstore_gateway_requests_total{result="cut_short",route="piece"}`) == 2
	})
	n.fetch("GET", url+"/piece/"+cid, nil, "Range", "bytes=0-99").requireBody(http.StatusPartialContent, content[:100])
	n.upload(url+"/piece", n.GatewayToken, []byte("x")).requireRefusal(http.StatusForbidden, "no token")
}

func TestGatewayServesAFolderAndSmallFiles(t *testing.T) {
	n, dir := sharedDevnet(t), t.TempDir()
	files := map[string]string{"site/index.html": "<script>alert(1)</script>", "site/a b#%.css": "p{}", "<img src=x>.txt": "text", "empty": ""}
	require.NoError(t, os.Mkdir(filepath.Join(dir, "site"), 0o700))
	for name, text := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	require.NoError(t, os.Symlink("site", filepath.Join(dir, "latest")))
	cid := strings.TrimSpace(n.ok("put", dir))
	base := n.Gateway + "/dir/" + cid

	for name, text := range files {
		n.fetch("GET", base+(&url.URL{Path: "/" + name}).EscapedPath(), nil).requireBody(http.StatusOK, []byte(text))
	}
	page := n.fetch("GET", base+"/latest/", nil)
	page.requireBody(http.StatusOK, []byte(files["site/index.html"]))
	require.Contains(t, page.header.Get("Content-Type"), "text/html")
	require.Equal(t, "sandbox allow-downloads", page.header.Get("Content-Security-Policy"))
	n.fetch("GET", base+"/site/index.html", nil, "Range", "bytes=1-6").requireBody(http.StatusPartialContent, []byte("script"))
	require.Equal(t, "/dir/"+cid+"/site/", n.fetch("GET", base+"/site", nil).header.Get("Location"))
	require.Contains(t, string(n.fetch("GET", base+"/", nil).body), "&lt;img src=x&gt;.txt")
	var listing struct {
		Entries []struct{ Name, Type, CID string }
	}
	n.fetch("GET", base+"/", nil, "Accept", "application/json").decode(http.StatusOK, &listing)
	require.Len(t, listing.Entries, 4)
	n.fetch("GET", n.Gateway+"/piece/"+listing.Entries[0].CID, nil).requireBody(http.StatusOK, []byte("text"))
	n.fetch("GET", base+"/site/absent", nil).requireRefusal(http.StatusNotFound, "site/absent")
	n.fetch("GET", n.Gateway+"/dir/"+listing.Entries[0].CID+"/", nil).requireRefusal(http.StatusNotFound, "not a folder")

	path, small := n.randomFile("small", 3000)
	var packed struct {
		CID     string
		Receipt json.RawMessage
	}
	n.upload(n.Gateway+"/piece", n.GatewayToken, small).decode(http.StatusOK, &packed)
	require.Equal(t, strings.TrimSpace(n.ok("cid", path)), packed.CID)
	require.NotEmpty(t, packed.Receipt, "it did not go to the aggregator")
	n.fetch("GET", n.Gateway+"/piece/"+packed.CID, nil).requireBody(http.StatusOK, small)
}

func TestGatewayRefusals(t *testing.T) {
	n := sharedDevnet(t)
	path, content := n.randomFile("never stored", 2000)
	n.fetch("GET", n.Gateway+"/piece/"+strings.TrimSpace(n.ok("cid", path)), nil).requireRefusal(http.StatusNotFound, "")
	n.fetch("GET", n.Gateway+"/piece/nonsense", nil).requireRefusal(http.StatusBadRequest, "CID")
	n.fetch("GET", n.Gateway+"/elsewhere", nil).requireRefusal(http.StatusNotFound, "/piece/CID")
	n.fetch("DELETE", n.Gateway+"/piece/x", nil).requireRefusal(http.StatusMethodNotAllowed, "GET")
	n.fetch("GET", n.Gateway+"/api/search?q=987654", nil).requireRefusal(http.StatusNotFound, "987654")
	n.upload(n.Gateway+"/piece", "a wrong token of some length", content).requireRefusal(http.StatusUnauthorized, "token")
	n.upload(n.Gateway+"/piece?duration=99y", n.GatewayToken, content).requireRefusal(http.StatusBadRequest, "duration")

	const token = "a-token-for-this-test"
	url, _ := n.ownGateway("--token", token, "--max-upload-size", "2KiB", "--uploads-per-minute", "3", "--daily-budget", "1", "--stall-timeout", "1s")
	n.upload(url+"/piece", token, make([]byte, 2049)).requireRefusal(http.StatusRequestEntityTooLarge, "2KiB")
	unsized := io.MultiReader(bytes.NewReader(make([]byte, 2049)))
	n.fetch("PUT", url+"/piece", unsized, "Authorization", "Bearer "+token).requireRefusal(http.StatusRequestEntityTooLarge, "2KiB")
	n.upload(url+"/piece", token, content).requireRefusal(http.StatusPaymentRequired, "in a day")
	require.Contains(t, string(n.fetch("GET", url+"/healthz", nil).body), "daily-budget")
	stalled := n.stalledRequest(url, "PUT /piece HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer "+token+"\r\nContent-Length: 100\r\n\r\nhalf")
	answer, _ := io.ReadAll(stalled) // ends when the gateway hangs up
	require.Contains(t, string(answer), "nothing was stored")
	n.waitFor("the rate limit bites", func() bool { return n.upload(url+"/piece", token, content).status == http.StatusTooManyRequests })
}
