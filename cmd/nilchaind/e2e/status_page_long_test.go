//go:build long

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

const hostileText = `<img src=x onerror="window.hit=1">'</script>`

// One provider is paused until the script resumes it. Every deal thus has the other 12, and stays degraded for as long
// as the script likes once one of those is dead.
func TestStatusPage(t *testing.T) {
	n := startDevnet(t, "--block-time", "300ms",
		"--param", "fill_blocks=300", "--param", "max_misses=2", "--param", "segment_max_blocks=40")
	spare := n.process("provider-12")
	n.at(spare.Home).ok("tx", "nilstore", "pause-provider", "--yes")
	n.waitFor("the spare is paused", func() bool { return standingOf(n, spare.Address).Paused })
	n.kill("gateway-0")
	n.restart("gateway-0", "--trusted-proxies", "127.0.0.1")

	f := keepFile(n, "film", 9<<20)
	payload, _ := n.randomFile("payload", 600_000)
	folder := strings.TrimSpace(n.ok("put", hostileFolder(t), "--name", "photos"))
	n.fillWithDeals(16)
	victim, named := f.deal().Slots[2].Provider, f.deal().Slots[5].Provider
	n.at(n.process(named).Home).ok("provider", "init", "--moniker", hostileText)
	n.waitFor("the name has changed", func() bool { return standingOf(n, named).Moniker == hostileText })

	shots, err := filepath.Abs(filepath.Join("..", "..", "..", "build", "screenshots"))
	require.NoError(t, err)
	n.runScript("status-page.test.mjs", map[string]any{
		"binary": binary, "devnet": n.Manifest, "proxy": proxyUnder(t, "/files", n.Gateway), "screenshots": shots,
		"deal": f, "owner": f.deal().Owner, "folder": folder,
		"victim": n.process(victim), "spare": spare, "named": named, "hostile": hostileText,
		"root": strings.TrimSpace(n.ok("da", "submit", payload)),
	})
}

func hostileFolder(t *testing.T) string {
	dir := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(dir, "inner"), 0o700))
	for name, text := range map[string]string{
		"page.html": `<title>stored</title><script>document.title = "ran"</script>` +
			`<img src=x onerror="document.title = 'ran'">`,
		"image.svg": `<svg xmlns="http://www.w3.org/2000/svg" onload="document.title = 'ran'">` +
			`<title>stored</title></svg>`,
		`<img src=x onerror="window.hit=1">.txt`: "hostile name",
		"inner/a #1.txt":                         "inner text",
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return dir
}

// fillWithDeals has the gateway make that many small deals, and waits until every deal has all its slots.
func (n *network) fillWithDeals(count int) {
	var uploads errgroup.Group
	for i := range count {
		uploads.Go(func() error {
			body, token := strings.NewReader(fmt.Sprint("file ", i)), "Bearer "+n.GatewayToken
			got, err := n.tryFetch("PUT", n.Gateway+"/piece?duration=1d", body, "Authorization", token)
			if err == nil && got.status != http.StatusOK {
				return fmt.Errorf("upload %d: %s", i, got.body)
			}
			return err
		})
	}
	require.NoError(n.t, uploads.Wait())
	n.waitFor("all slots are attested", func() bool {
		all, err := n.chain.Nilstore().Deals(n.t.Context(), &types.QueryDealsRequest{})
		require.NoError(n.t, err)
		for _, deal := range all.Deals {
			if deal.Attested() < len(deal.Slots) {
				return false
			}
		}
		return true
	})
}

// proxyUnder serves a worker under a prefix and nowhere else, and returns that URL.
func proxyUnder(t *testing.T, prefix, worker string) string {
	target, err := url.Parse(worker)
	require.NoError(t, err)
	proxy := httptest.NewServer(http.StripPrefix(prefix, &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(target)
		r.SetXForwarded()
		r.Out.Header.Set("X-Forwarded-Prefix", prefix)
	}}))
	t.Cleanup(proxy.Close)
	return proxy.URL + prefix
}
