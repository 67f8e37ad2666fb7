package api_test

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"hash"
	"hash/crc32"
	"hash/crc64"
	"io"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/stretchr/testify/require"
)

// begin returns the path and query of a new upload.
func (c client) begin(path string, headers ...string) string {
	c.t.Helper()
	return path + "?uploadId=" + c.do("POST "+path+"?uploads", "", headers...).is(200).all("UploadId")[0]
}

// listOf has the parts 1, 2 and so on, with those contents.
func listOf(parts ...string) (list string) {
	for i, content := range parts {
		list += tags("Part", tags("PartNumber", fmt.Sprint(i+1)), tags("ETag", etag(content)))
	}
	return tags("CompleteMultipartUpload", list)
}

func TestMultipartUpload(t *testing.T) {
	c, first, source := newBucket(t), noise(5<<20), noise(6<<20)
	c.do("PUT /box/source", source).is(200)
	upload, second := c.begin("/box/k", "x-amz-meta-m: kept"), source[100:100+5<<20]
	c.do("PUT "+upload+"&partNumber=1", "short").is(200, "ETag: "+etag("short"))
	copyPart := func(span string) reply {
		return c.do("PUT "+upload+"&partNumber=2", "", "x-amz-copy-source: box/source", "x-amz-copy-source-range: "+span)
	}
	copyPart("0-1").fails(400, "InvalidArgument")
	copyPart("bytes=0-99999999").fails(416, "InvalidRange")
	copyPart(fmt.Sprint("bytes=100-", 99+5<<20)).has("ETag", etag(second))
	c.do("DELETE /box/source", "").is(204)
	c.do("POST "+upload, listOf("short", second)).fails(400, "EntityTooSmall")

	c = c.rebuilt()
	c.do("PUT "+upload+"&partNumber=1", first).is(200)
	c.do("PUT "+upload+"&partNumber=3", "end").is(200)
	c.do("PUT "+upload+"&partNumber=9", "unused").is(200)
	c.do("PUT "+upload+"&partNumber=10001", "x").fails(400, "InvalidArgument")
	c.do("GET "+upload+"&max-parts=2&part-number-marker=1", "").has("PartNumber", "2", "3").has("IsTruncated", "true").has("NextPartNumberMarker", "3")
	c.do("POST "+upload, listOf(first, "other")).fails(400, "InvalidPart")
	c.do("POST "+upload, strings.Replace(listOf(first, first), ">2<", ">1<", 1)).fails(400, "InvalidPartOrder")
	c.do("POST "+upload, listOf()).fails(400, "MalformedXML")
	c.do("POST "+upload, listOf(first, second, "end"), "If-Match: *").fails(404, "NoSuchKey")
	c.do("GET /box/k", "").fails(404, "NoSuchKey")

	whole := strings.TrimSuffix(etag(digest(md5.New(), first)+digest(md5.New(), second)+digest(md5.New(), "end")), `"`) + `-3"`
	for range 2 {
		c.do("POST "+upload, listOf(first, second, "end")).has("ETag", whole)
	}
	c.do("GET /box/k", "").is(200, "ETag: "+whole, "x-amz-meta-m: kept").gives(first + second + "end")
	c.do("GET /box/k?partNumber=2", "").is(206, "x-amz-mp-parts-count: 3").gives(second)
	c.do("GET /box/k", "", fmt.Sprintf("Range: bytes=%d-%d", 5<<20-1, 5<<20)).gives(first[5<<20-1:] + second[:1])
	c.do("GET /box/k?attributes", "", "x-amz-object-attributes: ObjectParts").has("PartNumber", "1", "2", "3")
	c.do("DELETE "+upload, "").fails(404, "NoSuchUpload")

	c.do("DELETE /box/k", "").is(204)
	upload = c.begin("/box/k")
	c.do("PUT "+upload+"&partNumber=1", first).is(200)
	c.do("DELETE "+upload, "").is(204)
	c.do("PUT "+upload+"&partNumber=1", "x").fails(404, "NoSuchUpload")
	require.Zero(t, c.vault.Status().UnsealedBytes)
}

func digest(h hash.Hash, content string) string {
	h.Write([]byte(content))
	return string(h.Sum(nil))
}

func b64(raw string) string { return base64.StdEncoding.EncodeToString([]byte(raw)) }

var hashes = map[string]func() hash.Hash{
	"crc32":     func() hash.Hash { return crc32.NewIEEE() },
	"crc32c":    func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) },
	"crc64nvme": func() hash.Hash { return crc64.New(crc64.MakeTable(0x9a6c9329ac4bc9b5)) },
	"sha1":      sha1.New, "sha256": sha256.New, "sha512": sha512.New, "md5": md5.New,
}

func TestChecksumsInHeaders(t *testing.T) {
	c := newBucket(t)
	// These are xxHash's published sums of no bytes.
	sums := map[string]string{"xxhash64": "70bbN1HY6Zk=", "xxhash3": "LQaABTjTlMI=", "xxhash128": "maoG0wFHmNhgAcMkRo1Jfw=="}
	for name, h := range hashes {
		sums[name] = b64(digest(h(), ""))
	}
	for name, sum := range sums {
		header := "x-amz-checksum-" + name + ": " + sum
		c.do("PUT /box/"+name, "", header).is(200, header)
		c.do("PUT /box/"+name, "other", header).fails(400, "BadDigest")
		c.do("GET /box/"+name, "", "x-amz-checksum-mode: ENABLED").is(200, header, "x-amz-checksum-type: FULL_OBJECT").gives("")
		c.do("PUT /box/copy", "", "x-amz-copy-source: box/"+name, "x-amz-checksum-algorithm: SHA1").has("ChecksumSHA1", sums["sha1"])
	}
	c.do("PUT /box/k", "x", "Content-MD5: "+sums["md5"]).fails(400, "BadDigest")
	c.do("PUT /box/k", "x", "Content-MD5: short").fails(400, "InvalidDigest")
	c.do("PUT /box/k", "", "x-amz-checksum-sha1: "+sums["sha1"], "x-amz-checksum-crc32: "+sums["crc32"]).fails(400, "InvalidRequest")
	c.do("GET /box/k", "").is(404)
}

func TestChecksumsOfParts(t *testing.T) {
	c, parts := newBucket(t), []string{noise(5 << 20), "end"}
	for name, kind := range map[string]string{"crc32": "FULL_OBJECT", "crc32c": "COMPOSITE", "crc64nvme": "FULL_OBJECT", "sha256": "COMPOSITE"} {
		h, header := hashes[name], "x-amz-checksum-"+name+": "
		upload := c.begin("/box/k", "x-amz-checksum-algorithm: "+name, "x-amz-checksum-type: "+kind)
		for i, part := range parts {
			c.do(fmt.Sprint("PUT ", upload, "&partNumber=", i+1), part).is(200, header+b64(digest(h(), part)))
		}
		whole := b64(digest(h(), parts[0]+parts[1]))
		if kind == "COMPOSITE" {
			whole = b64(digest(h(), digest(h(), parts[0])+digest(h(), parts[1]))) + "-2"
		}
		c.do("POST "+upload, listOf(parts...), header+b64(digest(h(), ""))).fails(400, "BadDigest")
		c.do("POST "+upload, listOf(parts...), header+whole).has("Checksum"+strings.ToUpper(name), whole)
		c.do("HEAD /box/k", "", "x-amz-checksum-mode: ENABLED").is(200, header+whole, "x-amz-checksum-type: "+kind)
	}
	c.do("POST /box/k?uploads", "", "x-amz-checksum-algorithm: SHA256", "x-amz-checksum-type: FULL_OBJECT").fails(400, "InvalidRequest")
}

// The SDK sends trailers only over TLS.
func TestChecksumsInTrailers(t *testing.T) {
	c, content := newBucket(t, func(o *options) { o.tls = true }), noise(300_000)
	sdk, box, key := c.sdk(), aws.String("box"), aws.String("k")
	for _, name := range []string{"crc32", "crc32c", "crc64nvme", "sha1", "sha256"} {
		_, err := sdk.PutObject(t.Context(), &s3.PutObjectInput{Bucket: box, Key: key, Body: strings.NewReader(content), ChecksumAlgorithm: types.ChecksumAlgorithm(strings.ToUpper(name))})
		require.NoError(t, err)
		c.do("HEAD /box/k", "", "x-amz-checksum-mode: ENABLED").is(200, "x-amz-checksum-"+name+": "+b64(digest(hashes[name](), content)), "Content-Encoding: ")
		got, err := sdk.GetObject(t.Context(), &s3.GetObjectInput{Bucket: box, Key: key, ChecksumMode: types.ChecksumModeEnabled})
		require.NoError(t, err)
		read, err := io.ReadAll(got.Body)
		require.NoError(t, err)
		require.True(t, content == string(read))
	}
	chunked := func(body string, length int) reply {
		return c.do("PUT /box/raw", body, "x-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER", "x-amz-trailer: x-amz-checksum-crc32",
			"Content-Encoding: gzip,aws-chunked", fmt.Sprint("x-amz-decoded-content-length: ", length))
	}
	good := "3\r\nabc\r\n0\r\nx-amz-checksum-crc32:" + b64(digest(crc32.NewIEEE(), "abc")) + "\r\n\r\n"
	chunked(strings.Replace(good, "ab", "xy", 1), 3).fails(400, "BadDigest")
	for cut := range len(good) - 4 {
		chunked(good[:cut], 3).is(400)
	}
	chunked(good, 2).is(400)
	chunked(good, 4).is(400)
	c.do("GET /box/raw", "").is(404)
	chunked(good, 3).is(200)
	c.do("GET /box/raw", "").is(200, "Content-Encoding: gzip").gives("abc")
}
