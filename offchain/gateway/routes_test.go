package gateway

import (
	"mime"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const browserAccepts = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"

func TestServers(t *testing.T) {
	t.Parallel()
	s := startServers(t)
	t.Run("unknown parameters of uploads are refused", s.testUnknownParameters)
	t.Run("equivalent requests are answered alike", s.testEquivalents)
	t.Run("redirects keep a proxy's prefix", s.testPrefix)
	t.Run("browsers get errors as pages", s.testErrorPages)
	t.Run("whatever is shown can be found", s.testSearch)
	t.Run("an owner's names come in pages", s.testNamesArePaged)
	t.Run("a long name is shortened", s.testLongName)
	t.Run("no seed of the fuzzer upsets a handler", s.testSeeds)
}

func (s *servers) url(path string) string { return "http://" + s.addresses[0] + path }

func (s *servers) testUnknownParameters(t *testing.T) {
	deals := func() []types.Deal {
		found, err := s.Client.Nilstore().Deals(t.Context(), &types.QueryDealsRequest{Cid: cidOf(t, "refused").String()})
		require.NoError(t, err)
		return found.Deals
	}
	for server, upload := range []string{
		"PUT /piece", "POST /v1/files", "PUT /v1/backings", "POST /put", "PUT /v1/deals/1/mdus/0/slots/3",
	} {
		method, path, _ := strings.Cut(upload, " ")
		causes := map[string]string{
			"encrypt=1": `\"encrypt\" is unknown`, "slot=24": `\"slot\" is unknown`, "Renew": `\"Renew\" is unknown`,
			"slots=24;renew": "malformed", "slots=%zz": "malformed", "slots=12&slots=24": `\"slots\" is`,
		}
		for query, cause := range causes {
			target := "http://" + s.addresses[server] + path + "?" + query
			response, answer := ask(t, method, target, "refused", "Authorization", "Bearer "+fuzzToken)
			require.Equal(t, http.StatusBadRequest, response.StatusCode, "%s?%s: %s", upload, query, answer)
			require.Contains(t, answer, cause, upload)
		}
	}
	require.Empty(t, deals())
	response, _ := ask(t, http.MethodGet, s.url("/dir/"+s.folder.String()+"/a.txt?utm_source=mail"), "")
	require.Equal(t, http.StatusOK, response.StatusCode, "a link may gain parameters on its way")
}

func (s *servers) testEquivalents(t *testing.T) {
	dir, tag := s.url("/dir/"+s.folder.String()), `"`+cidOf(t, "some text").String()+`"`
	status := func(target string, headers ...string) int {
		response, _ := ask(t, http.MethodGet, target, "", headers...)
		return response.StatusCode
	}
	require.Equal(t, http.StatusOK, status(dir+"/%61%2etxt"))
	require.Equal(t, http.StatusOK, status(s.url("/name/"+strings.ToUpper(s.Accounts[0].Address)+"/Site/a.txt")))
	require.Equal(t, http.StatusOK, status(dir+"/a.txt", "If-Match", `"other"`, "If-Match", tag))
	require.Equal(t, http.StatusNotModified, status(dir+"/a.txt", "If-None-Match", `"other"`, "If-None-Match", "W/"+tag))
	require.Equal(t, http.StatusMovedPermanently, status(dir+"/.%2F"), "relative links need a real slash")

	for want, accepts := range map[string][][]string{
		"application/json": {
			{"Accept", "Application/JSON"}, {"Accept", "text/html;q=0.5", "Accept", "application/json"},
		},
		"text/html": {{"Accept", "application/json;q=0"}, {"Accept", "text/html, application/json; q=0.1"}, nil},
	} {
		for _, headers := range accepts {
			response, _ := ask(t, http.MethodGet, dir+"/", "", headers...)
			require.Contains(t, response.Header.Get("Content-Type"), want, headers)
		}
	}
	for query, want := range map[string]string{"": "attachment", "=true": "attachment", "=false": "inline"} {
		response, _ := ask(t, http.MethodHead, dir+"/a.txt?download"+query, "")
		require.Equal(t, want+"; filename=a.txt", response.Header.Get("Content-Disposition"), query)
	}
}

func (s *servers) testPrefix(t *testing.T) {
	dir, name := "/dir/"+s.folder.String(), "/name/"+s.Accounts[0].Address+"/site"
	for path, want := range map[string]string{
		dir + "?a=b?": dir + "/?a=b?", name: name + "/", dir + "//a.txt": dir + "/a.txt",
		"//example.org/": "/example.org/",
	} {
		response, _ := ask(t, http.MethodGet, s.url(path), "", "X-Forwarded-Prefix", "/files/")
		require.Equal(t, "/files"+want, response.Header.Get("Location"))
	}
	response, answer := ask(t, http.MethodPut, s.url("/piece?duration=1d"), "proxied",
		"Authorization", "Bearer "+fuzzToken, "X-Forwarded-Prefix", "/files")
	require.Equal(t, "/files/piece/"+cidOf(t, "proxied").String(), response.Header.Get("Location"), answer)
}

func (s *servers) testErrorPages(t *testing.T) {
	const hostile = "%3Cimg%20src=x%3E"
	dir := "/dir/" + s.folder.String() + "/"
	for _, path := range []string{dir + hostile, "/name/" + hostile + "/a", "/" + hostile} {
		plain, _ := ask(t, http.MethodGet, s.url(path), "", "Accept", "*/*")
		require.Equal(t, "application/json", plain.Header.Get("Content-Type"))
		response, page := ask(t, http.MethodGet, s.url(path), "",
			"Accept", browserAccepts, "X-Forwarded-Prefix", "/files")
		require.Equal(t, plain.StatusCode, response.StatusCode)
		require.Contains(t, response.Header.Get("Content-Type"), "text/html")
		require.Equal(t, sandbox, response.Header.Get("Content-Security-Policy"))
		require.Contains(t, page, `href="/files/"`)
		require.NotContains(t, page, "<img")
	}
}

func (s *servers) testLongName(t *testing.T) {
	name := url.QueryEscape(strings.Repeat("語", 251) + ".txt")
	response, answer := ask(t, http.MethodGet, s.url("/dir/"+s.folder.String()+"/a.txt?filename="+name), "")
	require.Equal(t, "some text", answer)
	_, parameters, err := mime.ParseMediaType(response.Header.Get("Content-Disposition"))
	require.NoError(t, err)
	require.Equal(t, strings.Repeat("語", 83)+".txt", parameters["filename"])
}

func TestOnlyATrustedProxyNamesTheClientAndThePrefix(t *testing.T) {
	home := t.TempDir()
	settings := `trusted-proxies = ["::1", "192.0.2.1"]`
	require.NoError(t, os.WriteFile(filepath.Join(home, Name+".toml"), []byte(settings), 0o600))
	config, err := Settings().Read(home)
	require.NoError(t, err)
	require.NoError(t, Settings().Write(home, config))
	config, err = Settings().Read(home)
	require.NoError(t, err)
	proxies, err := httpapi.ParseProxies(config.TrustedProxies.Items())
	require.NoError(t, err)
	for from, want := range map[string]string{"192.0.2.1:5": "198.51.100.7:0 /files/", "192.0.2.2:5": "192.0.2.2:5 /"} {
		request, seen := httptest.NewRequest(http.MethodGet, "/", nil), ""
		request.RemoteAddr = from
		request.Header = http.Header{"X-Forwarded-For": {"198.51.100.7"}, "X-Forwarded-Prefix": {"/files"}}
		behind(proxies, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			seen = r.RemoteAddr + " " + publicPath(r, "/")
		}))(httptest.NewRecorder(), request)
		require.Equal(t, want, seen)
	}
}

func TestAccentsAreFoundInEitherForm(t *testing.T) {
	const composed, decomposed = "\u00e9", "e\u0301"
	dir := t.TempDir()
	for _, name := range []string{"a" + composed, "b" + decomposed} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	manifest := planFolder(t, dir).Manifest
	for asked, want := range map[string]string{"a" + decomposed: "a" + composed, "b" + composed: "b" + decomposed} {
		entry, err := entryAt(manifest, asked)
		require.NoError(t, err)
		require.Equal(t, want, entry.Path)
	}
}

func cidOf(t *testing.T, text string) piece.CID {
	cid, err := piece.Sum(strings.NewReader(text))
	require.NoError(t, err)
	return cid
}
