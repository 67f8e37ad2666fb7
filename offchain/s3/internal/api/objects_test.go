package api_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestBuckets(t *testing.T) {
	c := newBucket(t)
	for _, name := range []string{"ab", "Box", "a..b", "-ab", "a_b", "10.0.0.1", strings.Repeat("a", 64)} {
		c.do("PUT /"+name, "").fails(400, "InvalidBucketName")
	}
	c.do("PUT /box", "").is(200)
	c.do("PUT /box", "", "x-amz-acl: public-read").fails(409, "BucketAlreadyOwnedByYou")
	other := c.addUser("alice")
	other.do("PUT /box", "").fails(409, "BucketAlreadyExists")
	other.do("PUT /hers", tags("CreateBucketConfiguration/LocationConstraint", "eu-west-1")).is(200)
	other.do("GET /hers?location", "").has("LocationConstraint", "eu-west-1")
	c.anonymous().do("PUT /nobodys", "").denied()
	c.do("PUT /cup", "").is(200)
	c.do("GET /", "").has("Name", "box", "cup")
	c.do("GET /?max-buckets=1", "").has("Name", "box").has("ContinuationToken", "cup")
	c.do("GET /?continuation-token=cup", "").has("Name", "cup")
	c.do("HEAD /box", "").is(200, "x-amz-bucket-region: us-east-1")
	c.do("HEAD /box", "", "x-amz-expected-bucket-owner: alice").is(403)
	c.do("GET /none", "").fails(404, "NoSuchBucket")

	c.do("GET /box?tagging", "").fails(404, "NoSuchTagSet")
	c.do("PUT /box?tagging", tags("Tagging/TagSet/Tag", tags("Key", "a"), tags("Value", "b"))).is(200)
	c.do("GET /box?tagging", "").has("Key", "a")
	c.do("PUT /box/k", "x").is(200)
	c.do("DELETE /box", "").fails(409, "BucketNotEmpty")
	c.do("DELETE /box/k", "").is(204)
	c.do("POST /box/k?uploads", "").is(200)
	c.do("DELETE /box", "").is(204)
	other.do("PUT /box", "").is(200)
	other.do("GET /box?uploads", "").has("Key")
	other.do("GET /box?tagging", "").is(404)
}

func TestObjectsOfAnyNameAndSizeComeBack(t *testing.T) {
	c := newBucket(t)
	want := map[string]string{}
	for i, key := range []string{"a", "a/", "a/b", "a//b", "/a", "../a", "a/./b", ".", "a b+c%d?e#f&g=h;i", "ü/日本", "<&>", "healthz", strings.Repeat("k", 1024)} {
		path := "/box/" + strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(key))
		want[path] = noise([]int{0, 1, 64 << 10, 64<<10 + 1, 5 << 20}[i%5] + i/5)
		c.do("PUT "+path, want[path]).is(200, "ETag: "+etag(want[path]))
	}
	for _, c := range []client{c, c.rebuilt()} {
		for path, content := range want {
			c.do("GET "+path, "").is(200, "ETag: "+etag(content)).gives(content)
			c.do("HEAD "+path, "").is(200, fmt.Sprint("Content-Length: ", len(content)))
		}
	}
	c.do("PUT /box/"+strings.Repeat("k", 1025), "").fails(400, "KeyTooLongError")
	c.do("PUT /box/%FF", "").fails(400, "InvalidURI")
	c.do("PUT /box/a%00b", "").fails(400, "InvalidURI")
	c.do("GET /box/none", "").fails(404, "NoSuchKey")
	c.do("DELETE /box/none", "").is(204)
	c.do("GET /a", "", "Host: box.s3.test").gives("")
	c.do("GET /?prefix=h", "", "Host: box.s3.test:80").has("Key", "healthz")
}

func TestMetadataAndTags(t *testing.T) {
	c := newBucket(t)
	stored := []string{"Content-Type: text/plain", "Cache-Control: max-age=5", "Content-Encoding: gzip", "Content-Disposition: inline", "x-amz-meta-who: Zoë"}
	c.do("PUT /box/k", "x", append(stored, "x-amz-tagging: b=2&a=1%202", "x-amz-meta-empty: ")...).is(200)
	got := c.do("GET /box/k", "").is(200, append(stored, "x-amz-tagging-count: 2")...)
	require.Contains(t, got.Header, "X-Amz-Meta-Empty")
	c.do("GET /box/k?response-content-type=a/b", "").is(200, "Content-Type: a/b")
	c.do("GET /box/k?tagging", "").has("Key", "a", "b").has("Value", "1 2", "2")
	one := tags("Tag", tags("Key", "c"), tags("Value", "3"))
	c.do("PUT /box/k?tagging", tags("Tagging/TagSet", one, one)).fails(400, "InvalidTag")
	c.do("PUT /box/k?tagging", "<Tagging>").fails(400, "MalformedXML")
	c.do("PUT /box/k?tagging", tags("Tagging/TagSet", one)).is(200)
	c.do("GET /box/k?tagging", "").has("Key", "c")
	c.do("DELETE /box/k?tagging", "").is(204)
	c.do("GET /box/k?tagging", "").is(200).has("Key")
	c.do("GET /box/k?attributes", "", "x-amz-object-attributes: ObjectSize, ETag").has("ObjectSize", "1").has("StorageClass")
	c.do("PUT /box/k", "y", "x-amz-meta-big: "+strings.Repeat("x", 2048)).fails(400, "MetadataTooLarge")
	c.do("PUT /box/k", "z").is(200)
	c.do("GET /box/k", "").is(200, "Content-Type: binary/octet-stream", "x-amz-meta-who: ").gives("z")
}

func TestRanges(t *testing.T) {
	c, content := newBucket(t), noise(200_000)
	c.do("PUT /box/k", content).is(200)
	c.do("PUT /box/empty", "").is(200)
	for wanted, r := range map[string][2]int{"0-0": {0, 1}, "65535-65536": {65535, 65537}, "199990-": {199_990, 200_000}, "-7": {199_993, 200_000}, "5-999999": {5, 200_000}} {
		c.do("GET /box/k", "", "Range: bytes="+wanted).is(206, fmt.Sprintf("Content-Range: bytes %d-%d/200000", r[0], r[1]-1)).gives(content[r[0]:r[1]])
	}
	c.do("GET /box/k", "", "Range: bytes=200000-").fails(416, "InvalidRange")
	c.do("GET /box/empty", "", "Range: bytes=0-5").fails(416, "InvalidRange")
	c.do("GET /box/k", "", "Range: lines=1-2").is(200).gives(content)
	c.do("GET /box/k", "", "Range: bytes=0-0", `If-Range: "old"`).is(200).gives(content)
}

func TestConditions(t *testing.T) {
	c := newBucket(t)
	past, future := time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat), time.Now().Add(time.Hour).UTC().Format(http.TimeFormat)
	c.do("PUT /box/k", "1", "If-Match: *").fails(404, "NoSuchKey")
	c.do("PUT /box/k", "1", "If-None-Match: *").is(200)
	c.do("PUT /box/k", "2", "If-None-Match: *").fails(412, "PreconditionFailed")
	c.do("PUT /box/k", "2", "If-Match: "+etag("2")).fails(412, "PreconditionFailed")
	c.do("PUT /box/k", "2", "If-Match: "+etag("1")).is(200)
	for headers, status := range map[string]int{
		"If-Match: " + etag("2"): 200, "If-Match: " + etag("1"): 412, "If-None-Match: " + etag("2"): 304, "If-None-Match: " + etag("1"): 200,
		"If-Modified-Since: " + past: 200, "If-Modified-Since: " + future: 304, "If-Unmodified-Since: " + past: 412, "If-Unmodified-Since: " + future: 200,
		"If-Match: " + etag("2") + "\nIf-Unmodified-Since: " + past: 200, "If-None-Match: " + etag("2") + "\nIf-Modified-Since: " + past: 304,
	} {
		c.do("GET /box/k", "", strings.Split(headers, "\n")...).is(status)
	}
	c.do("DELETE /box/k", "", "If-Match: "+etag("1")).fails(412, "PreconditionFailed")
	c.do("DELETE /box/k", "", "x-amz-if-match-size: 2").fails(412, "PreconditionFailed")
	c.do("DELETE /box/k", "", "If-Match: "+etag("2")).is(204)
}

func TestCopyMovesNoBytes(t *testing.T) {
	c, content := newBucket(t), noise(1<<20)
	c.do("PUT /box/a%20b", content, "x-amz-meta-m: old", "x-amz-tagging: t=old").is(200)
	require.NoError(t, c.vault.Flush(t.Context()))
	c.network.Intercept(func(call string, _ bool) error { return errors.New("no " + call) })
	const source = "x-amz-copy-source: /box/a%20b"
	c.do("PUT /box/same", "", source, "x-amz-meta-m: new").has("ETag", etag(content))
	c.do("PUT /box/new", "", source, "x-amz-metadata-directive: REPLACE", "x-amz-meta-m: new", "x-amz-tagging-directive: REPLACE").is(200)
	require.Zero(t, c.vault.Status().UnsealedBytes)
	c.do("GET /box/same", "").fails(503, "ServiceUnavailable")
	c.network.Intercept(nil)

	c.do("PUT /box/a%20b", "", source).fails(400, "InvalidRequest")
	c.do("PUT /box/x", "", source, `x-amz-copy-source-if-match: "no"`).fails(412, "PreconditionFailed")
	c.do("PUT /box/x", "", source, "x-amz-copy-source-if-none-match: "+etag(content)).fails(412, "PreconditionFailed")
	c.do("PUT /box/same", "", source, "If-None-Match: *").fails(412, "PreconditionFailed")
	c.do("PUT /box/x", "", "x-amz-copy-source: box/none").fails(404, "NoSuchKey")
	c.do("PUT /box/x", "", "x-amz-copy-source: box").fails(400, "InvalidArgument")
	c.do("DELETE /box/a%20b", "").is(204)
	c.do("GET /box/same", "").is(200, "x-amz-meta-m: old", "x-amz-tagging-count: 1").gives(content)
	c.do("GET /box/new", "").is(200, "x-amz-meta-m: new", "x-amz-tagging-count: ").gives(content)
}

func TestBatchDelete(t *testing.T) {
	c := newBucket(t)
	object := func(key string, more ...string) string { return tags("Object", append(more, tags("Key", key))...) }
	for _, key := range []string{"a", "b", "c"} {
		c.do("PUT /box/"+key, key).is(200)
	}
	c.do("POST /box?delete", tags("Delete", object("a"), object("none"), object("b", tags("ETag", "no")))).has("Key", "a", "none", "b").has("Code", "PreconditionFailed")
	c.do("POST /box?delete", tags("Delete", tags("Quiet", "true"), object("b"))).is(200).has("Key")
	c.do("POST /box?delete", tags("Delete", strings.Repeat(object("c"), 1001))).fails(400, "MalformedXML")
	c.addUser("alice").do("POST /box?delete", tags("Delete", object("c"))).has("Code", "AccessDenied")
	c.do("GET /box", "").has("Key", "c")
}

func TestWhatIsNotSupportedSaysSo(t *testing.T) {
	c := newBucket(t)
	for _, line := range []string{"GET /box?website", "PUT /box?replication", "GET /box?notification", "POST /box/k?restore", "POST /box/k?select&select-type=2"} {
		c.do(line, "").fails(501, "NotImplemented")
	}
	for _, header := range []string{
		"x-amz-server-side-encryption: aws:kms", "x-amz-server-side-encryption-customer-algorithm: AES256", "x-amz-storage-class: GLACIER", "x-amz-write-offset-bytes: 1",
	} {
		c.do("PUT /box/k", "x", header).fails(501, "NotImplemented")
	}
	c.do("PUT /box?lifecycle", tags("LifecycleConfiguration/Rule", tags("Status", "Enabled"), tags("Transition/Days", "1"))).fails(501, "NotImplemented")
	c.do("PATCH /box/k", "").fails(405, "MethodNotAllowed")
	c.do("GET /box", "").has("Key")
	c.do("PUT /box/k", "x", "x-amz-server-side-encryption: AES256").is(200, "x-amz-server-side-encryption: AES256")
}

func TestWritesWaitForTheNetwork(t *testing.T) {
	down := func(string, bool) error { return errors.New("no node") }
	t.Run("with ack = network", func(t *testing.T) {
		c := newBucket(t, func(o *options) { o.api.AckNetwork = true })
		c.do("PUT /box/k", "x").is(200)
		require.Zero(t, c.vault.Status().UnsealedChanges)
		c.network.Intercept(down)
		c.do("PUT /box/k", "y").fails(503, "ServiceUnavailable")
	})
	t.Run("beyond max-unsealed", func(t *testing.T) {
		c := newBucket(t, func(o *options) { o.vault.MaxUnsealed = 1 << 20 })
		c.network.Intercept(down)
		c.do("PUT /box/a", noise(700_000)).is(200)
		c.do("PUT /box/b", noise(700_000), "Expect: 100-continue").fails(503, "SlowDown").is(503, "Retry-After: 1")
		c.do("PUT /box/b", noise(2<<20), "Expect: 100-continue").fails(400, "EntityTooLarge")
		c.do("GET /box/a", "").gives(noise(700_000))
	})
}

func TestEmptyUploadIsToldToContinue(t *testing.T) {
	c := newBucket(t)
	for line, status := range map[string]int{"PUT /box/empty": 200, "PUT /absent/empty": 404} {
		r, told := c.signed(time.Now(), line, "", "Expect: 100-continue"), false
		c.send(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{Got100Continue: func() { told = true }}))).is(status)
		require.True(t, told, line)
	}
}
