package api_test

import (
	"bufio"
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/xml"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/http/httptest"
	"net/url"
	"runtime/metrics"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// maxAllocation is far more than a small request needs, and far less than the lengths that one can claim.
const maxAllocation = 128 << 20

func allocated() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// serveWire answers a request's bytes without a connection. It fails the test if the server blames itself,
// allocates by a claimed length, or writes XML that cannot be read.
func (c client) serveWire(wire string) reply {
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(wire)))
	if err != nil {
		return reply{&http.Response{StatusCode: http.StatusBadRequest}, c.t, err.Error()}
	}
	// A recorder would take "100 Continue" for the answer.
	r.Header.Del("Expect")
	w, before := httptest.NewRecorder(), allocated()
	c.ServeHTTP(w, r)
	require.Less(c.t, allocated()-before, uint64(maxAllocation), "%q", wire)
	got := reply{&http.Response{StatusCode: w.Code, Header: http.Header{}, Request: r}, c.t, w.Body.String()}
	for name, values := range w.Header() {
		got.Header[http.CanonicalHeaderKey(name)] = values
	}
	require.True(c.t, w.Code < 500 || w.Code == http.StatusNotImplemented, "%q: %s", wire, got.body)
	if strings.HasPrefix(got.Header.Get("Content-Type"), "application/xml") && got.Header.Get("Last-Modified") == "" {
		// References to control characters are S3's own addition to XML.
		plain := strings.ReplaceAll(got.body, "&#x", "")
		require.NoError(c.t, xml.Unmarshal([]byte(plain), new(struct{})), "%q", got.body)
	}
	return got
}

func (c client) serve(line, body string, headers ...string) reply {
	var wire strings.Builder
	if err := c.signed(time.Now(), line, body, headers...).Write(&wire); err != nil {
		c.t.Skip(err)
	}
	return c.serveWire(wire.String())
}

func formOf(content string, fields ...string) (body string) {
	for field := range slices.Chunk(append(fields, `file"; filename="k`, content), 2) {
		body += "--b\r\nContent-Disposition: form-data; name=\"" + field[0] + "\"\r\n\r\n" + field[1] + "\r\n"
	}
	return body + "--b--\r\n"
}

func trailedChunks(content string) string {
	return fmt.Sprintf("%x\r\n%s\r\n0\r\nx-amz-checksum-crc32:%s\r\n\r\n", len(content), content, b64(digest(crc32.NewIEEE(), content)))
}

const (
	formType = "Content-Type: multipart/form-data; boundary=b"
	trailed  = "x-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER\nx-amz-trailer: x-amz-checksum-crc32\nx-amz-decoded-content-length: 7"
)

// validRequests has a body for each request line with its headers. $B is a bucket with object lock, $V
// the version of its object k, and $U an upload of u that has one part.
func validRequests() map[string]string {
	tag := tags("Tag", tags("Key", "t"), tags("Value", "1"))
	acl := tags("AccessControlPolicy", tags("Owner/ID", "owner"), tags("AccessControlList/Grant",
		`<Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser"><ID>owner</ID></Grantee>`, tags("Permission", "FULL_CONTROL")))
	requests := map[string]string{
		"PUT /$B-2\nx-amz-object-ownership: ObjectWriter\nx-amz-grant-read: id=alice": tags("CreateBucketConfiguration/LocationConstraint", "eu-west-1"),

		"PUT /$B?acl": acl, "PUT /$B/k?acl": acl, "PUT /$B?tagging": tags("Tagging/TagSet", tag), "PUT /$B/k?tagging&versionId=$V": tags("Tagging/TagSet", tag),
		"PUT /$B?policy":            policy("Allow", `"*"`, "s3:Get*", "$B/*", `{"StringLike":{"aws:Referer":["a*"]},"DateLessThan":{"aws:CurrentTime":"2100-01-01T00:00:00Z"}}`),
		"PUT /$B?versioning":        tags("VersioningConfiguration/Status", "Enabled"),
		"PUT /$B?object-lock":       tags("ObjectLockConfiguration", tags("ObjectLockEnabled", "Enabled"), tags("Rule/DefaultRetention", tags("Mode", "GOVERNANCE"), tags("Years", "1"))),
		"PUT /$B?cors":              tags("CORSConfiguration/CORSRule", tags("AllowedOrigin", "https://*.test"), tags("AllowedMethod", "GET"), tags("AllowedHeader", "*"), tags("MaxAgeSeconds", "6")),
		"PUT /$B?encryption":        tags("ServerSideEncryptionConfiguration/Rule/ApplyServerSideEncryptionByDefault/SSEAlgorithm", "AES256"),
		"PUT /$B?ownershipControls": tags("OwnershipControls/Rule/ObjectOwnership", "BucketOwnerEnforced"),
		"PUT /$B?publicAccessBlock": tags("PublicAccessBlockConfiguration/BlockPublicAcls", "true"),
		"PUT /$B?lifecycle": rules(tags("Filter/And", tag, tags("ObjectSizeGreaterThan", "1"))+tags("Expiration/Days", "5"), tags("Expiration/Date", "2100-01-01T00:00:00Z"),
			tags("AbortIncompleteMultipartUpload/DaysAfterInitiation", "5")+tags("NoncurrentVersionExpiration/NoncurrentDays", "1")),
		"PUT /$B/k?retention":  tags("Retention", tags("Mode", "COMPLIANCE"), tags("RetainUntilDate", "2100-01-01T00:00:00Z")),
		"PUT /$B/k?legal-hold": tags("LegalHold/Status", "ON"),
		"POST /$B?delete":      tags("Delete", tags("Object", tags("Key", "k"), tags("VersionId", "$V")), tags("Object/Key", "a")),

		"POST /$B/u?uploadId=$U\nx-amz-mp-object-size: 4": listOf("part"), "PUT /$B/u?uploadId=$U&partNumber=2": "more", "PUT /$B/k\n" + trailed: trailedChunks("content"),

		"PUT /$B/k\nIf-Match: " + etag("content") + "\nx-amz-meta-m: 1\nx-amz-tagging: a=b&c\nx-amz-acl: private\nContent-Type: a/b\nx-amz-sdk-checksum-algorithm: sha1": "new",
		"PUT /$B/k\nx-amz-object-lock-mode: GOVERNANCE\nx-amz-object-lock-retain-until-date: 2100-01-01T00:00:00Z\nContent-MD5: " + b64(digest(md5.New(), "new")):        "new",
	}
	for _, text := range []string{
		"GET /?max-buckets=1&prefix=b&continuation-token=a", "HEAD /$B", "GET /$B?location", "GET /$B?policyStatus", "DELETE /$B?cors", "DELETE /$B/k?tagging",
		"GET /$B?list-type=2&prefix=a/&delimiter=/&max-keys=1&start-after=a&encoding-type=url&fetch-owner=true", "GET /?marker=a\nHost: $B.s3.test",
		"GET /$B?versions&key-marker=k&version-id-marker=$V", "GET /$B?uploads&key-marker=u&upload-id-marker=$U&max-uploads=1",
		"GET /$B/k?response-content-type=a\nRange: bytes=1-3\nIf-Range: " + etag("content"), "GET /$B/k?versionId=$V\nRange: bytes=-2\nx-amz-checksum-mode: ENABLED",
		"HEAD /$B/k?partNumber=1\nIf-None-Match: \"a\", W/\"b\"\nIf-Modified-Since: Sat, 01 Jan 2000 00:00:00 GMT",
		"GET /$B/k?attributes\nx-amz-object-attributes: ETag,ObjectParts,Checksum\nx-amz-max-parts: 1", "DELETE /$B/k?versionId=$V\nx-amz-if-match-size: 7",
		"PUT /$B/copy\nx-amz-copy-source: /$B/k?versionId=$V\nx-amz-metadata-directive: REPLACE", "GET /$B/u?uploadId=$U&max-parts=1&part-number-marker=0",
		"PUT /$B/u?uploadId=$U&partNumber=2\nx-amz-copy-source: $B/k\nx-amz-copy-source-range: bytes=1-2", "DELETE /$B/u?uploadId=$U",
		"POST /$B/v?uploads\nx-amz-checksum-algorithm: CRC32\nx-amz-checksum-type: FULL_OBJECT",
		"OPTIONS /$B/k\nOrigin: https://a.test\nAccess-Control-Request-Method: GET\nAccess-Control-Request-Headers: a, b",
	} {
		requests[text] = ""
	}
	return requests
}

// fill makes the bucket that validRequests need, and returns what stands for $B, $V and $U.
func (c client) fill(bucket string) *strings.Replacer {
	c.serve("PUT /"+bucket, "", "x-amz-bucket-object-lock-enabled: true").is(200)
	c.serve("PUT /"+bucket+"?cors", validRequests()["PUT /$B?cors"]).is(200)
	version, upload := c.serve("PUT /"+bucket+"/k", "content").version(), c.serve("POST /"+bucket+"/u?uploads", "").all("UploadId")[0]
	c.serve("PUT /"+bucket+"/u?partNumber=1&uploadId="+upload, "part").is(200)
	return strings.NewReplacer("$B", bucket, "$V", version, "$U", upload)
}

// FuzzRequests signs any request as a bucket's owner, as a stranger or not at all. Only the owner gets at
// the bucket, a range has the right bytes, and whatever a change stores can be read and put back.
func FuzzRequests(f *testing.F) {
	owner, valid := newServer(f), validRequests()
	users := []client{owner, owner.addUser("alice"), owner.anonymous()}
	for text, body := range valid {
		f.Add(uint8(0), text, body)
	}
	f.Add(uint8(1), "GET /$B/k", "")
	f.Add(uint8(2), "POST /$B\n"+formType, formOf("content", "key", "${filename}", "tagging", valid["PUT /$B?tagging"]))
	f.Add(uint8(0), "PUT /$B/k\n"+trailed+"000000000", "7fffffff\r\nshort")
	var (
		buckets int
		names   *strings.Replacer
	)
	f.Fuzz(func(t *testing.T, user uint8, text, body string) {
		c, owner := users[int(user)%len(users)], owner
		if c.t, owner.t = t, t; names == nil {
			buckets++
			names = owner.fill(fmt.Sprint("box", buckets))
		}
		now, lines := names, strings.Split(names.Replace(text), "\n")
		method, target, _ := strings.Cut(lines[0], " /")
		if _, err := http.NewRequest(method, c.web.URL+"/"+target, nil); err != nil || strings.Contains(method, " ") {
			return
		}
		got := c.serve(method+" /"+target, now.Replace(body), lines[1:]...)
		if want, listed := valid[text]; listed && want == body && c.keys == owner.keys {
			require.Less(t, got.StatusCode, 300, "%s: %s", text, got.body)
		}
		if got.StatusCode >= 400 || method == http.MethodOptions {
			return
		}
		if c.keys != owner.keys && strings.HasPrefix(got.Request.URL.Path+"/", now.Replace("/$B/")) {
			// Only a deletion of many keys refuses each within an answer of 200.
			require.True(t, got.Request.URL.Query().Has("delete") && !strings.Contains(got.body, "<Deleted>"), "a stranger was served: %s", got.body)
		}
		if got.StatusCode == http.StatusPartialContent && got.Request.Method == http.MethodGet && got.Request.URL.Path == now.Replace("/$B/k") {
			var first, last int
			_, err := fmt.Sscanf(got.Header.Get("Content-Range"), "bytes %d-%d/7", &first, &last)
			require.NoError(t, err)
			got.gives("content"[first : last+1])
		}
		if got.Request.Method == http.MethodGet || got.Request.Method == http.MethodHead {
			return
		}
		// Each input meets a bucket that no other has changed.
		names = nil
		for _, read := range []string{"/$B?versions", "/$B?uploads", "/$B/k", "/$B/u", "/$B/u?uploadId=$U"} {
			owner.serve("GET "+now.Replace(read), "", "Origin: https://a.test")
		}
		if setting := "/" + target; method == http.MethodPut && strings.HasPrefix(valid["PUT "+strings.Replace(setting, now.Replace("$B"), "$B", 1)], "<") {
			if stored := owner.serve("GET "+setting, ""); stored.StatusCode == http.StatusOK {
				owner.serve("PUT "+setting, stored.body).is(200)
				owner.serve("GET "+setting, "").gives(stored.body)
			}
		}
		owner.serve(now.Replace("PUT /$B/next"), "x")
	})
}

// signedUploads each put "content" at /box/k, with the metadata m, in one of the ways of signing. Their
// bytes lack the header Content-Length.
func (c client) signedUploads() (wires []string) {
	const content, meta = "content", "x-amz-meta-m: signed"
	now, sum := time.Now().UTC(), b64(digest(md5.New(), content))
	key, scope := signingKey(now)
	add := func(r *http.Request, body string) {
		var head bytes.Buffer
		require.NoError(c.t, r.Header.WriteSubset(&head, map[string]bool{"Host": true, "Content-Length": true}))
		wires = append(wires, fmt.Sprintf("%s %s HTTP/1.1\r\nHost: %s\r\n%s\r\n%s", r.Method, r.URL.RequestURI(), r.Host, &head, body))
	}
	add(c.signed(now, "PUT /box/k", "", meta, fmt.Sprintf("x-amz-content-sha256: %x", sha256.Sum256([]byte(content)))), content)
	add(c.presigned(now, "PUT /box/k?X-Amz-Expires=600", meta, "Content-MD5: "+sum), content)
	add(c.signed(now, "PUT /box/k", "", append(strings.Split(trailed, "\n"), meta, "Content-MD5: "+sum)...), trailedChunks(content))

	v2 := func(date string) string {
		return b64(mac(sha1.New, firstSecret, "PUT\n"+sum+"\n\n"+date+"\nx-amz-meta-m:signed\n/box/k"))
	}
	date, expires := now.Format(http.TimeFormat), fmt.Sprint(now.Unix()+600)
	add(c.unsigned("PUT /box/k", "", meta, "Content-MD5: "+sum, "Date: "+date, "Authorization: AWS owner:"+v2(date)), content)
	add(c.unsigned("PUT /box/k?AWSAccessKeyId=owner&Expires="+expires+"&Signature="+url.QueryEscape(v2(expires)), "", meta, "Content-MD5: "+sum), content)

	r := c.signed(now, "PUT /box/k", "", meta, "x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "x-amz-decoded-content-length: 7")
	add(r, signedChunks(r, now, content, ""))

	fields := []string{"key", "k", "x-amz-meta-m", "signed", "content-md5", sum, "x-amz-algorithm", "AWS4-HMAC-SHA256", "x-amz-credential", "owner/" + scope}
	conditions := `{"bucket":"box"}`
	for field := range slices.Chunk(fields, 2) {
		conditions += fmt.Sprintf(",{%q:%q}", field[0], field[1])
	}
	terms := b64(fmt.Sprintf(`{"expiration":%q,"conditions":[%s]}`, now.Add(time.Hour).Format(time.RFC3339), conditions))
	add(c.unsigned("POST /box", "", formType), formOf(content, append(fields, "policy", terms, "x-amz-signature", fmt.Sprintf("%x", mac(sha256.New, key, terms)))...))
	return wires
}

// FuzzSignatures replaces a part of a signed upload. If that is accepted, it stores just what was signed.
func FuzzSignatures(f *testing.F) {
	c := newServer(f)
	c.serve("PUT /box", "").is(200)
	for kind, wire := range c.signedUploads() {
		f.Add(uint8(kind), uint16(0), uint8(0), "")
		f.Add(uint8(kind), uint16(strings.Index(wire, " HTTP/")), uint8(0), "&%23&x-amz-acl=public-read")
		f.Add(uint8(kind), uint16(strings.Index(wire, " HTTP/")), uint8(0), "#")
		f.Add(uint8(kind), uint16(strings.LastIndex(wire, "content")), uint8(1), "C")
		f.Add(uint8(kind), uint16(strings.Index(wire, "\r\n\r\n")+len("\r\n\r\n")), uint8(0), "7ffffff")
	}
	f.Fuzz(func(t *testing.T, kind uint8, at uint16, drop uint8, patch string) {
		c := c
		c.t = t
		wires := c.signedUploads()
		wire := wires[int(kind)%len(wires)]
		start := int(at) % len(wire)
		head, body, _ := strings.Cut(wire[:start]+patch+wire[min(start+int(drop), len(wire)):], "\r\n\r\n")
		got := c.serveWire(fmt.Sprintf("%s\r\nContent-Length: %d\r\n\r\n%s", head, len(body), body))
		if drop == 0 && patch == "" {
			require.Less(t, got.StatusCode, 300, got.body)
		}
		if got.StatusCode < 400 {
			c.serve("GET /box", "").has("Key", "k")
			c.serve("GET /box/k", "").is(200, "x-amz-meta-m: signed").gives("content")
			c.serve("GET /box/k?acl", "").has("Permission", "FULL_CONTROL")
			c.serve("DELETE /box/k", "").is(204)
		}
		c.serve("GET /box", "").has("Key")
	})
}
