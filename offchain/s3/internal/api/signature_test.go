package api_test

import (
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"maps"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/api"
)

// tamperings each change one thing in a signed PUT of "x" to /box/k, which has x-amz-meta-m in its header or query.
var tamperings = map[string]func(*http.Request){
	"method":       func(r *http.Request) { r.Method = http.MethodDelete },
	"key":          func(r *http.Request) { r.URL.Path += "2" },
	"operation":    func(r *http.Request) { r.URL.RawQuery += "&acl" },
	"added ACL":    func(r *http.Request) { r.Header.Set("X-Amz-Acl", "public-read") },
	"added source": func(r *http.Request) { r.Header.Set("X-Amz-Copy-Source", "box/secret") },
	"ACL in query": func(r *http.Request) { r.URL.RawQuery += "&x-amz-acl=public-read" },
	"metadata": func(r *http.Request) {
		if r.URL.RawQuery = strings.ReplaceAll(r.URL.RawQuery, "=signed", "=forged"); r.Header.Get("X-Amz-Meta-M") != "" {
			r.Header.Set("X-Amz-Meta-M", "forged")
		}
	},
	"user": func(r *http.Request) {
		if r.URL.RawQuery = strings.ReplaceAll(r.URL.RawQuery, "owner", "alice"); r.Header.Get("Authorization") != "" {
			r.Header.Set("Authorization", strings.ReplaceAll(r.Header.Get("Authorization"), "owner", "alice"))
		}
	},
}

func (c client) presigned(at time.Time, line string, headers ...string) *http.Request {
	r := c.unsigned(line, "", headers...)
	address, signed, err := signer().PresignHTTP(c.t.Context(), c.keys, r, "UNSIGNED-PAYLOAD", "s3", api.Region, at)
	require.NoError(c.t, err)
	presigned := c.unsigned(r.Method+" "+strings.TrimPrefix(address, c.web.URL), "x")
	presigned.Header, presigned.Host = signed, r.Host
	return presigned
}

func mac(h func() hash.Hash, key, text string) string { return digest(hmac.New(h, []byte(key)), text) }

func TestSignaturesCoverTheRequest(t *testing.T) {
	c := newBucket(t)
	c.addUser("alice")
	c.do("PUT /box/secret", "secret").is(200)
	const meta = "x-amz-meta-m: signed"
	v2 := func(date string) string {
		return b64(mac(sha1.New, firstSecret, "PUT\n\n\n"+date+"\nx-amz-meta-m:signed\n/box/k"))
	}
	for kind, sign := range map[string]func(time.Time) *http.Request{
		"header": func(at time.Time) *http.Request { return c.signed(at, "PUT /box/k", "x", meta) },
		"query":  func(at time.Time) *http.Request { return c.presigned(at, "PUT /box/k?X-Amz-Expires=600", meta) },
		"header of version 2": func(at time.Time) *http.Request {
			date := at.UTC().Format(http.TimeFormat)
			return c.unsigned("PUT /box/k", "x", meta, "Date: "+date, "Authorization: AWS owner:"+v2(date))
		},
		"query of version 2": func(at time.Time) *http.Request {
			expires := fmt.Sprint(at.Unix() + 600)
			return c.unsigned("PUT /box/k?AWSAccessKeyId=owner&x-amz-meta-m=signed&Expires="+expires+"&Signature="+url.QueryEscape(v2(expires)), "x")
		},
	} {
		for name, tamper := range tamperings {
			r := sign(time.Now())
			tamper(r)
			got := c.send(r)
			require.Equal(t, 403, got.StatusCode, "%s, %s: %s", kind, name, got.body)
		}
		c.send(sign(time.Now().Add(-time.Hour))).is(403)
		c.do("GET /box/k", "").is(404)
		c.send(sign(time.Now())).is(200)
		c.do("GET /box/k", "").is(200, meta).gives("x")
		c.do("DELETE /box/k", "").is(204)
	}
	c.send(c.presigned(time.Now(), "GET /box/secret?X-Amz-Expires=604801")).is(400)
}

// Each target below means something else than what was signed, but a careless parser of URLs reads both alike.
func TestSignaturesCoverOddTargets(t *testing.T) {
	c := newBucket(t)
	c.do("PUT /box/secret", "secret").is(200)
	const host = "Host: box.s3.test"
	for kind, sign := range map[string]func() *http.Request{
		"header": func() *http.Request { return c.signed(time.Now(), "PUT /k?x-amz-meta-m=1", "x", host) },
		"query":  func() *http.Request { return c.presigned(time.Now(), "PUT /k?X-Amz-Expires=600&x-amz-meta-m=1", host) },
	} {
		for name, edit := range map[string]func(target string) string{
			"an encoded # hides a source": func(s string) string { return s + "&%23&x-amz-copy-source=box/secret" },
			"a # hides a source":          func(s string) string { return s + "&#&x-amz-copy-source=box/secret" },
			"a semicolon hides metadata":  func(s string) string { return s + "&x-amz-meta-n=;" },
			"a name is encoded twice":     func(s string) string { return strings.Replace(s, "x-amz-meta-m", "%2578-amz-meta-m", 1) },
			"a name has a line break":     func(s string) string { return s + "&%0a" },
			"a # lengthens the key":       func(s string) string { return strings.Replace(s, "/k", "/k#", 1) },
			"a scheme hides the path":     func(s string) string { return "x:y" + s },
			"a scheme comes first":        func(s string) string { return "x:" + s },
			"a value is repeated":         func(s string) string { return s + "&X-Amz-Meta-M=2" },
			"a folder looks like a host":  func(s string) string { return "//folder" + s },
		} {
			r := sign()
			var text strings.Builder
			require.NoError(t, r.Write(&text))
			wire := text.String()
			got := c.serveWire(strings.Replace(wire, r.URL.RequestURI(), edit(r.URL.RequestURI()), 1))
			require.Contains(t, []int{400, 403}, got.StatusCode, "%s: %s", kind, name)
			c.serveWire(wire).is(200)
		}
	}
	expires := fmt.Sprint(time.Now().Unix() + 600)
	v2 := "PUT /box/k?AWSAccessKeyId=owner&Expires=" + expires + "&Signature=" + url.QueryEscape(b64(mac(sha1.New, firstSecret, "PUT\n\n\n"+expires+"\nx-amz-meta-a:1\nx-amz-meta-b:2\n/box/k")))
	c.anonymous().do(v2+"&x-amz-meta-a=1%0Ax-amz-meta-b:2", "x").is(400)
	c.anonymous().do(v2+"&x-amz-meta-a=1&x-amz-meta-b=2", "x").is(200)
	c.do("PUT //folder/k", "x", host).is(200)
	c.do("GET /box//folder/k", "").gives("x")
}

func TestSignaturesCoverTheBody(t *testing.T) {
	c := newBucket(t)
	for line, body := range map[string]string{
		"PUT /box/k": "xx", "PUT /box?versioning": tags("VersioningConfiguration/Status", "Enabled"), "PUT " + c.begin("/box/k") + "&partNumber=1": noise(300_000),
	} {
		r := c.signed(time.Now(), line, "?"+body[1:])
		r.Body = io.NopCloser(strings.NewReader(body))
		c.send(r).fails(400, "XAmzContentSHA256Mismatch")
	}
	c.do("GET /box/k", "").is(404)
	require.Zero(t, c.vault.Status().UnsealedBytes)

	// Without a length.
	r := c.signed(time.Now(), "PUT /box/k", "", "x-amz-content-sha256: UNSIGNED-PAYLOAD")
	r.Body, r.ContentLength = io.NopCloser(strings.NewReader("streamed")), -1
	c.send(r).is(200)
	c.do("GET /box/k", "").gives("streamed")
}

func signingKey(at time.Time) (key, scope string) {
	key, scope = "AWS4"+firstSecret, at.UTC().Format("20060102")+"/us-east-1/s3/aws4_request"
	for step := range strings.SplitSeq(scope, "/") {
		key = mac(sha256.New, key, step)
	}
	return key, scope
}

// signedChunks returns the body for a request that was signed at that time.
func signedChunks(r *http.Request, at time.Time, chunks ...string) (body string) {
	key, scope := signingKey(at)
	_, signature, _ := strings.Cut(r.Header.Get("Authorization"), "Signature=")
	for _, chunk := range chunks {
		text := fmt.Sprintf("AWS4-HMAC-SHA256-PAYLOAD\n%s\n%s\n%s\n%x\n%x", r.Header.Get("X-Amz-Date"), scope, signature, sha256.Sum256(nil), sha256.Sum256([]byte(chunk)))
		signature = fmt.Sprintf("%x", mac(sha256.New, key, text))
		body += fmt.Sprintf("%x;chunk-signature=%s\r\n%s\r\n", len(chunk), signature, chunk)
	}
	return body
}

func TestSignedChunks(t *testing.T) {
	c, at, chunks := newBucket(t), time.Now(), []string{noise(8192), "end", ""}
	send := func(edit func(body string) string) reply {
		r := c.signed(at, "PUT /box/k", "", "x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "x-amz-decoded-content-length: 8195")
		body := edit(signedChunks(r, at, chunks...))
		r.Body, r.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
		return c.send(r)
	}
	forge := func(body string) string { return strings.Replace(body, "\r\nend\r\n", "\r\nEND\r\n", 1) }
	send(forge).fails(403, "SignatureDoesNotMatch")
	for _, more := range []int{0, 1, 2, 3} {
		// A body that stops before the last chunk's signature is looked at.
		got := send(func(body string) string { return forge(body)[:strings.Index(body, "\r\nend\r\n")+len("\r\nend")+more] })
		require.Contains(t, []int{400, 403}, got.StatusCode, got.body)
	}
	c.do("GET /box/k", "").is(404)
	send(func(body string) string { return body }).is(200)
	c.do("GET /box/k", "").gives(chunks[0] + "end")
}

func TestUsersComeAndGoAtOnce(t *testing.T) {
	c := newBucket(t)
	alice := c.addUser("alice")
	alice.do("PUT /hers", "").is(200)
	_, err := c.AddUser(t.Context(), "alice")
	require.ErrorIs(t, err, api.ErrUser)
	_, err = c.AddUser(t.Context(), "a/b")
	require.ErrorIs(t, err, api.ErrUser)
	require.NoError(t, c.RemoveUser(t.Context(), api.FirstUser))
	c.do("GET /", "").fails(403, "InvalidAccessKeyId")

	alice = alice.rebuilt()
	c.server = alice.server
	c.do("GET /", "").fails(403, "InvalidAccessKeyId")
	alice.do("GET /", "").has("Name", "hers")
	require.NoError(t, c.RemoveUser(t.Context(), "alice"))
	c.addUser("alice").do("GET /", "").has("Name", "hers")
	alice.do("GET /", "").fails(403, "SignatureDoesNotMatch")
}

func (c client) post(fields map[string]string, content string) reply {
	c.t.Helper()
	var body strings.Builder
	form := multipart.NewWriter(&body)
	for name, value := range fields {
		require.NoError(c.t, form.WriteField(name, value))
	}
	file, err := form.CreateFormFile("file", "photo.jpg")
	require.NoError(c.t, err)
	_, _ = io.WriteString(file, content)
	require.NoError(c.t, form.Close())
	return c.send(c.unsigned("POST /box", body.String(), "Content-Type: "+form.FormDataContentType()))
}

func TestForms(t *testing.T) {
	c, now := newBucket(t), time.Now().UTC()
	key, scope := signingKey(now)
	form := func(life time.Duration, edits map[string]string) map[string]string {
		fields := map[string]string{"x-amz-algorithm": "AWS4-HMAC-SHA256", "x-amz-credential": "owner/" + scope, "x-amz-date": now.Format("20060102T150405Z"), "acl": "public-read"}
		conditions := `{"bucket":"box"},["starts-with","$key","up/"],["content-length-range",2,5],["starts-with","$success_action_status",""]`
		for name, value := range fields {
			conditions += fmt.Sprintf(",{%q:%q}", name, value)
		}
		fields["policy"] = b64(fmt.Sprintf(`{"expiration":%q,"conditions":[%s]}`, now.Add(life).Format(time.RFC3339), conditions))
		fields["x-amz-signature"], fields["key"], fields["success_action_status"] = fmt.Sprintf("%x", mac(sha256.New, key, fields["policy"])), "up/${filename}", "201"
		maps.Copy(fields, edits)
		return fields
	}
	for name, value := range map[string]string{"key": "elsewhere", "acl": "private", "x-amz-meta-extra": "1", "x-amz-signature": "00", "policy": b64("{}")} {
		c.post(form(time.Hour, map[string]string{name: value}), "abc").is(403)
	}
	c.post(form(-time.Hour, nil), "abc").denied()
	c.post(form(time.Hour, nil), "a").fails(400, "EntityTooSmall")
	c.post(form(time.Hour, nil), "abcdef").fails(400, "EntityTooLarge")
	c.post(map[string]string{"key": "k"}, "abc").denied()
	c.do("GET /box", "").has("Key")
	c.post(form(time.Hour, nil), "abc").is(201).has("Key", "up/photo.jpg")
	c.anonymous().do("GET /box/up/photo.jpg", "").gives("abc")

	c.do("PUT /box?acl", "", "x-amz-acl: public-read-write").is(200)
	c.post(map[string]string{"key": "k", "Content-Type": "a/b", "success_action_redirect": "https://site.test/done"}, "abc").
		is(303, "Location: https://site.test/done?bucket=box&key=k&etag="+url.QueryEscape(etag("abc")))
	c.do("GET /box/k", "").is(200, "Content-Type: a/b").gives("abc")
}
