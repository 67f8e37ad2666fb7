package api_test

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"
)

// These have the forms in which version 6.46 of Terraform's AWS provider sends its requests.
func TestTerraformsRequests(t *testing.T) {
	t.Parallel()
	c := newServer(t)
	tag := tags("Tag", tags("Key", "k"), tags("Value"))
	c.do("PUT /box", tags("CreateBucketConfiguration/Tags", tag)).is(200)
	c.do("GET /box?tagging=", "").has("Key", "k")
	// It takes this answer to mean that the bucket has no such setting.
	for _, setting := range []string{"accelerate", "logging", "replication", "requestPayment", "website"} {
		c.do("GET /box?"+setting+"=", "").fails(501, "NotImplemented")
	}
	abort := tags("AbortIncompleteMultipartUpload/DaysAfterInitiation", "7")
	c.do("PUT /box?lifecycle=", rules(
		abort+tags("Expiration/ExpiredObjectDeleteMarker", "true")+tags("Filter/Prefix"),
		abort+tags("Filter"),
		tags("Expiration/Days", "1")+tags("Filter/And", tags("ObjectSizeGreaterThan", "0"), tags("Prefix", "a/"), tag),
	)).is(200)
	c.do("GET /box?lifecycle=", "").has("Prefix", "", "a/").has("ObjectSizeGreaterThan", "0")

	c.do("PUT /box/day%3D1/a%20%281%29.txt?x-id=PutObject", "space").is(200)
	c.do("PUT /box/day%3D1/a%2B%281%29.txt?x-id=PutObject", "plus").is(200)
	for spelling, content := range map[string]string{"+": "space", "%2B": "plus"} {
		source := "x-amz-copy-source: box%2Fday%3D1%2Fa" + spelling + "%281%29.txt"
		c.do("PUT /box/copy?x-id=CopyObject", "", source).has("ETag", etag(content))
	}

	c.do("PUT /locked", "", "x-amz-bucket-object-lock-enabled: true").is(200)
	c.do("PUT /locked?versioning=", tags("VersioningConfiguration/Status", "Suspended")).
		fails(409, "InvalidBucketState").
		says("An Object Lock configuration is present on this bucket, so the versioning state cannot be changed")
}

// signedAs makes a GET of /box whose signature is of exactly these headers, given as name:value.
func (c client) signedAs(headers ...string) reply {
	at := time.Now().UTC()
	stamp := at.Format("20060102T150405Z")
	headers = append(headers, "host:s3.test", "x-amz-date:"+stamp)
	var names []string
	for _, header := range headers {
		name, _, _ := strings.Cut(header, ":")
		names = append(names, name)
	}
	list := strings.Join(names, ";")
	canonical := "GET\n/box\n\n" + strings.Join(headers, "\n") + "\n\n" + list + "\nUNSIGNED-PAYLOAD"
	key, scope := signingKey(at)
	text := fmt.Sprintf("AWS4-HMAC-SHA256\n%s\n%s\n%x", stamp, scope, sha256.Sum256([]byte(canonical)))
	authorization := fmt.Sprintf("Authorization: AWS4-HMAC-SHA256 Credential=owner/%s,SignedHeaders=%s,Signature=%x",
		scope, list, mac(sha256.New, key, text))
	return c.send(c.unsigned("GET /box", "", authorization, "Host: s3.test", "x-amz-date: "+stamp,
		"x-amz-content-sha256: UNSIGNED-PAYLOAD", "Referer: a   b"))
}

func TestHeadersAsClientsSignThem(t *testing.T) {
	c := newBucket(t)
	// The list is not sorted, and leaves out the body's digest, which is signed anyway.
	c.signedAs("referer:a b").is(200)
	// A proxy has taken these away.
	c.signedAs("content-length:0", "expect:100-continue", "transfer-encoding:chunked").is(200)
	c.signedAs("if-match:*").fails(403, "SignatureDoesNotMatch")
	c.signedAs("content-length:5").fails(403, "SignatureDoesNotMatch")
}
