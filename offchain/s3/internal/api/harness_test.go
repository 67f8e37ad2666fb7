package api_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/api"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
)

const firstSecret = "the first secret"

// server is the API on a real vault, whose network is in memory.
type server struct {
	*api.Server
	vault   *vault.Vault
	network *vaulttest.Network
	web     *httptest.Server
}

type options struct {
	dir     string
	network *vaulttest.Network
	vault   vault.Config
	api     api.Config
	tls     bool
	log     *slog.Logger
}

// client sends requests as one user, or as nobody.
type client struct {
	*server
	t    testing.TB
	keys aws.Credentials
}

// newServer returns the first user of a new one.
func newServer(t testing.TB, edits ...func(*options)) client {
	o := options{dir: t.TempDir(), network: new(vaulttest.Network), vault: vaulttest.Config(), api: api.Config{
		FirstSecret: firstSecret, Domains: []string{"s3.test"}, MaxRequests: 256, StallTimeout: time.Minute, Answered: func(string, int) {},
	}}
	for _, edit := range edits {
		edit(&o)
	}
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	v, err := vault.Open(o.dir, make([]byte, 32), o.network, o.vault, log)
	require.NoError(t, err)
	if v.Empty() {
		require.NoError(t, v.Rebuild(t.Context()))
	}
	s := &server{Server: api.New(v, o.api, cmp.Or(o.log, log)), vault: v, network: o.network}
	if s.web = httptest.NewUnstartedServer(s); o.tls {
		s.web.StartTLS()
	} else {
		s.web.Start()
	}
	transport := s.web.Client().Transport.(*http.Transport)
	transport.DisableCompression, transport.MaxIdleConnsPerHost, transport.ExpectContinueTimeout = true, 64, time.Minute
	var sealer sync.WaitGroup
	ctx := t.Context()
	sealer.Go(func() { v.Run(ctx) })
	t.Cleanup(func() {
		s.web.Close()
		sealer.Wait()
		require.NoError(t, v.Close())
	})
	return client{s, t, aws.Credentials{AccessKeyID: string(api.FirstUser), SecretAccessKey: firstSecret}}
}

// newBucket is newServer with the bucket "box".
func newBucket(t *testing.T, edits ...func(*options)) client {
	t.Parallel()
	c := newServer(t, edits...)
	c.do("PUT /box", "").is(200)
	return c
}

func (c client) addUser(name string) client {
	secret, err := c.AddUser(c.t.Context(), access.User(name))
	require.NoError(c.t, err)
	c.keys = aws.Credentials{AccessKeyID: name, SecretAccessKey: secret}
	return c
}

func (c client) anonymous() client {
	c.keys = aws.Credentials{}
	return c
}

// rebuilt seals, and returns the same user on a server that has only the secret.
func (c client) rebuilt() client {
	require.NoError(c.t, c.vault.Flush(c.t.Context()))
	c.server = newServer(c.t, func(o *options) { o.network = c.network }).server
	return c
}

func (c client) sdk() *s3.Client {
	return s3.New(s3.Options{
		BaseEndpoint: &c.web.URL, UsePathStyle: true, Region: api.Region, HTTPClient: c.web.Client(), RetryMaxAttempts: 1,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return c.keys, nil }),
	})
}

// signer is new each time, as it remembers the secret of a user's name.
func signer() *v4.Signer {
	return v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
}

// unsigned takes a line such as "GET /box?acl", and headers such as "Range: bytes=0-1".
func (c client) unsigned(line, body string, headers ...string) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	r, err := http.NewRequestWithContext(c.t.Context(), method, c.web.URL+target, strings.NewReader(body))
	require.NoError(c.t, err)
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
			r.Host = value
		} else {
			r.Header.Add(name, value)
		}
	}
	return r
}

func (c client) signed(at time.Time, line, body string, headers ...string) *http.Request {
	r := c.unsigned(line, body, headers...)
	if c.keys.HasKeys() {
		hash := cmp.Or(r.Header.Get("X-Amz-Content-Sha256"), fmt.Sprintf("%x", sha256.Sum256([]byte(body))))
		r.Header.Set("X-Amz-Content-Sha256", hash)
		require.NoError(c.t, signer().SignHTTP(c.t.Context(), c.keys, r, hash, "s3", api.Region, at))
	}
	return r
}

func (c client) do(line, body string, headers ...string) reply {
	c.t.Helper()
	return c.send(c.signed(time.Now(), line, body, headers...))
}

func (c client) send(r *http.Request) reply {
	c.t.Helper()
	response, err := c.web.Client().Transport.RoundTrip(r)
	require.NoError(c.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(c.t, err)
	return reply{response, c.t, string(body)}
}

type reply struct {
	*http.Response
	t    testing.TB
	body string
}

// is checks the status and some headers. An empty value stands for a header that must be absent.
func (r reply) is(status int, headers ...string) reply {
	r.t.Helper()
	require.Equal(r.t, status, r.StatusCode, "%s %s: %.600s", r.Request.Method, r.Request.URL, r.body)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		require.Equal(r.t, value, r.Header.Get(name), name)
	}
	return r
}

func (r reply) fails(status int, code string) reply {
	r.t.Helper()
	return r.is(status).has("Code", code)
}

func (r reply) denied() { r.t.Helper(); r.fails(403, "AccessDenied") }

func (r reply) gives(body string) reply {
	r.t.Helper()
	require.Less(r.t, r.StatusCode, 300, "%.600s", r.body)
	require.True(r.t, body == r.body, "got %d bytes, %.80q, and not %d, %.80q", len(r.body), r.body, len(body), body)
	return r
}

// all returns the text of each XML element of that name that has no others in it.
func (r reply) all(element string) (texts []string) {
	for _, found := range regexp.MustCompile("<"+element+"(?: [^>]*)?>([^<]*)</"+element+">").FindAllStringSubmatch(r.body, -1) {
		texts = append(texts, strings.ReplaceAll(found[1], "&#34;", `"`))
	}
	return texts
}

func (r reply) has(element string, texts ...string) reply {
	r.t.Helper()
	require.Equal(r.t, texts, r.all(element), "%s in %.2000s", element, r.body)
	return r
}

func (r reply) version() string { r.t.Helper(); return r.is(200).Header.Get("X-Amz-Version-Id") }

// tags nests text in elements, given as a path such as "Tagging/TagSet".
func tags(path string, text ...string) string {
	inner := strings.Join(text, "")
	for _, name := range slices.Backward(strings.Split(path, "/")) {
		inner = "<" + name + ">" + inner + "</" + name + ">"
	}
	return inner
}

func etag(content string) string {
	sum := md5.Sum([]byte(content))
	return `"` + hex.EncodeToString(sum[:]) + `"`
}

func noise(size int) string {
	var b bytes.Buffer
	_, _ = io.CopyN(&b, rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, size))), int64(size))
	return b.String()
}

func (c client) setVersioning(status string) {
	c.t.Helper()
	c.do("PUT /box?versioning", tags("VersioningConfiguration/Status", status)).is(200)
}
