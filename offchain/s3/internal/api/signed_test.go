package api_test

import (
	"crypto/sha1"
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// edited sends a request's bytes after replacing the first of a text in them, as a proxy or a careless client might.
func (c client) edited(r *http.Request, old, replacement string) reply {
	c.t.Helper()
	var wire strings.Builder
	require.NoError(c.t, r.Write(&wire))
	require.Contains(c.t, wire.String(), old)
	return c.serveWire(strings.Replace(wire.String(), old, replacement, 1))
}

// presignedV2 takes the method, and the resource as it is signed and as it is sent.
func (c client) presignedV2(method, signed, sent string, headers ...string) *http.Request {
	expires := fmt.Sprint(time.Now().Unix() + 600)
	signature := url.QueryEscape(b64(mac(sha1.New, firstSecret, method+"\n\n\n"+expires+"\n"+signed)))
	path, query, _ := strings.Cut(sent, "?")
	query = "AWSAccessKeyId=owner&Expires=" + expires + "&Signature=" + signature + "&" + query
	return c.unsigned(method+" "+path+"?"+query, "", headers...)
}

func TestASignatureForAnObjectDoesNotReachItsBucket(t *testing.T) {
	c := newBucket(t)
	const host = "Host: box.s3.test"
	for _, method := range []string{"GET", "DELETE"} {
		for _, scheme := range []string{"x:y", "http:y", "x:", "x://y"} {
			for _, r := range []*http.Request{
				c.presigned(time.Now(), method+" /k?X-Amz-Expires=600", host),
				c.signed(time.Now(), method+" /k", "", host),
				c.presignedV2(method, "/box/k", "/k", host),
			} {
				c.edited(r, " /k", " "+scheme+"/k").fails(400, "InvalidURI")
			}
		}
	}
	c.edited(c.signed(time.Now(), "GET /k", "", host), " /k", " http://box.s3.test/k").fails(404, "NoSuchKey")
	c.edited(c.signed(time.Now(), "GET /k", "", host), " /k", " http://cup.s3.test/k").is(403)
	c.do("GET //k", "").fails(400, "InvalidURI")
	c.do("HEAD /box", "").is(200)
}

func TestASignatureHoldsOnlyInItsTime(t *testing.T) {
	c := newBucket(t)
	for ahead, status := range map[time.Duration]int{
		365 * day: 403, 20 * time.Minute: 403, 10 * time.Minute: 200, -5 * time.Minute: 200, -11 * time.Minute: 403,
	} {
		c.send(c.presigned(time.Now().Add(ahead), "GET /box?X-Amz-Expires=600")).is(status)
	}
	for ahead, status := range map[time.Duration]int{365 * day: 403, 20 * time.Minute: 403, 0: 204} {
		at := time.Now().Add(ahead).UTC()
		key, scope := signingKey(at)
		fields := map[string]string{
			"key": "k", "x-amz-algorithm": "AWS4-HMAC-SHA256", "x-amz-credential": "owner/" + scope,
			"x-amz-date": at.Format("20060102T150405Z"),
		}
		conditions := `{"bucket":"box"}`
		for name, value := range fields {
			conditions += fmt.Sprintf(",{%q:%q}", name, value)
		}
		end := at.Add(time.Hour).Format(time.RFC3339)
		fields["policy"] = b64(fmt.Sprintf(`{"expiration":%q,"conditions":[%s]}`, end, conditions))
		fields["x-amz-signature"] = fmt.Sprintf("%x", mac(sha256.New, key, fields["policy"]))
		c.post(fields, "x").is(status)
	}
}

// Each pair of requests here has one text to sign.
func TestWhatSignsAlikeMeansTheSame(t *testing.T) {
	c := newBucket(t)
	c.setVersioning("Enabled")
	old := c.do("PUT /box/a", "old").version()
	for _, key := range []string{"a", "a,b", "a%20b", "a%20%20b"} {
		c.do("PUT /box/"+key, key).is(200)
	}
	copyOf := func(key string) *http.Request {
		return c.signed(time.Now(), "PUT /box/copy", "", "x-amz-copy-source: box/"+key)
	}
	c.edited(copyOf("a,b"), "box/a,b", "box/a\r\nx-amz-copy-source: b").is(200).has("ETag", etag("a,b"))
	c.edited(copyOf("a b"), "box/a b", "box/a  b").is(400)

	both := c.presigned(time.Now(), "GET /box?X-Amz-Expires=600&prefix=a&prefix=z")
	c.edited(both, "prefix=a&prefix=z", "prefix=z&prefix=a").is(400)

	resource := "/box/a?response-content-type=t&versionId=" + old
	c.send(c.presignedV2("GET", resource, resource)).gives("old")
	c.send(c.presignedV2("GET", resource, "/box/a?response-content-type=t%26versionId%3D"+old)).is(400)
	c.send(c.presignedV2("GET", resource, resource+"&versionId=null")).is(400)
}

func TestEquivalentSpellingsAreOneRequest(t *testing.T) {
	c := newBucket(t)
	const path = "/box/day%3D1/a%281%29~%C3%A9%2B.txt"
	c.do("PUT "+path, "x").is(200)
	for _, sent := range []string{"/box/day=1/a(1)~é+.txt", "/%62ox/day%3d1%2Fa%281%29%7E%c3%a9%2b.txt"} {
		c.edited(c.signed(time.Now(), "GET "+path, ""), path, sent).gives("x")
		c.edited(c.presigned(time.Now(), "GET "+path+"?X-Amz-Expires=600"), path, sent).gives("x")
		c.edited(c.presignedV2("GET", path, path), path, sent).gives("x")
	}
	c.do("GET /box/day=1/a(1)~%C3%A9+.txt", "").gives("x")
	c.edited(c.signed(time.Now(), "GET "+path, ""), "%3D", "%253D").is(403)
	c.edited(c.signed(time.Now(), "GET /box?prefix=day%3D1%2F", ""), "%3D1%2F", "=1/").has("Prefix", "day=1/")

	for sent, status := range map[string]int{
		"box.s3.test:443": 200, "BOX.s3.test": 200, "box.s3.test:8443": 403, "cup.s3.test": 403,
	} {
		c.edited(c.signed(time.Now(), "GET /?location", "", "Host: box.s3.test"), "box.s3.test", sent).is(status)
	}
	c.do("GET /?location", "", "Host: Box.S3.test.:80").has("LocationConstraint", "")
	c.do("GET "+path, "", `If-None-Match: "other"`, "If-None-Match: "+etag("x")).is(304)
	c.do("PUT /box/k", "x", "Content-Encoding: AWS-Chunked", "Content-Encoding: gzip").is(200)
	c.do("GET /box/k", "").is(200, "Content-Encoding: gzip")
}

func TestSignedChunksWithATrailer(t *testing.T) {
	c, at := newBucket(t), time.Now()
	right := b64(digest(crc32.NewIEEE(), "abcde"))
	send := func(sum string, edit *strings.Replacer) reply {
		r := c.signed(at, "PUT /box/k", "", "x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
			"x-amz-decoded-content-length: 5", "x-amz-trailer: x-amz-checksum-crc32")
		body := strings.TrimSuffix(signedChunks(r, at, "abc", "de", ""), "\r\n")
		last := strings.TrimSpace(body[strings.LastIndex(body, "=")+1:])
		key, scope := signingKey(at)
		trailer := "x-amz-checksum-crc32:" + sum
		text := fmt.Sprintf("AWS4-HMAC-SHA256-TRAILER\n%s\n%s\n%s\n%x",
			r.Header.Get("X-Amz-Date"), scope, last, sha256.Sum256([]byte(trailer+"\n")))
		body += fmt.Sprintf("%s\r\nx-amz-trailer-signature:%x\r\n\r\n", trailer, mac(sha256.New, key, text))
		body = edit.Replace(body)
		r.Body, r.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
		return c.send(r)
	}
	send("AAAAAA==", strings.NewReplacer()).fails(400, "BadDigest")
	send("AAAAAA==", strings.NewReplacer("AAAAAA==", right)).fails(403, "SignatureDoesNotMatch")
	send(right, strings.NewReplacer("x-amz-checksum-crc32:"+right, "")).fails(400, "MalformedTrailerError")
	send(right, strings.NewReplacer("crc32", "crc32c")).fails(400, "MalformedTrailerError")
	send(right, strings.NewReplacer("\r\nabc", "\r\nabcd")).is(400)
	send(right, strings.NewReplacer("3;", strings.Repeat("0", 5000)+"3;")).is(400)
	c.do("GET /box/k", "").is(404)
	// This is how minio-go ends the checksum's line.
	send(right, strings.NewReplacer(right, right+"\n")).is(200, "x-amz-checksum-crc32: "+right)
	c.do("GET /box/k", "").gives("abcde")
}
