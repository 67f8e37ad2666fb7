package api_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func when(operator, key, value string) string { return fmt.Sprintf("%q:{%q:%q}", operator, key, value) }

// Under a policy that allows everything on one condition, the requests that meet it pass. The others only look as if
// they did. k has the version $V and the tag a=b, and $U is an upload of u with one part.
var conditionCases = []struct {
	condition  string
	meet, miss []string
}{
	{when("StringLike", "s3:prefix", "pub/*"),
		[]string{"GET /box?prefix=pub/", "GET /box?versions&prefix=pub/", "GET /box?list-type=2&prefix=pub%2Fa"},
		[]string{"GET /box", "HEAD /box?prefix=pub/", "GET /box/k?prefix=pub/", "GET /box/none?prefix=pub/",
			"DELETE /box/k?prefix=pub/", "DELETE /box?prefix=pub/", "GET /box?acl&prefix=pub/",
			"GET /box?uploads&prefix=pub/"}},
	{when("StringEquals", "s3:delimiter", "/"), []string{"GET /box?delimiter=/"}, []string{"GET /box/k?delimiter=/"}},
	{when("NumericEquals", "s3:max-keys", "5"),
		[]string{"GET /box?max-keys=5", "GET /box?max-keys=+05"},
		[]string{"GET /box?max-keys=", "GET /box/k?max-keys=5"}},
	{when("StringEquals", "s3:VersionId", "$V"),
		[]string{"GET /box/k?versionId=$V", "PUT /hers/k\nx-amz-copy-source: box/k?versionId=$V\n" + noTags},
		[]string{"GET /box/k", "GET /box?versionId=$V", "PUT /hers/k?versionId=$V\nx-amz-copy-source: box/k\n" + noTags,
			"POST /box?delete&versionId=$V"}},
	{when("StringEquals", "s3:ExistingObjectTag/a", "b"),
		[]string{"GET /box/k", "GET /box/k?acl"}, []string{"DELETE /box/k", "PUT /box/k", "PUT /box/k?legal-hold"}},
	{when("StringEquals", "s3:RequestObjectTag/t", "1"),
		[]string{"PUT /box/new\nx-amz-tagging: t=1", "PUT /box/k?tagging"},
		[]string{"PUT /box/new\nx-amz-tagging: t=2", "PUT /box/u?uploadId=$U&partNumber=2\nx-amz-tagging: t=1"}},
	{when("ForAnyValue:StringEquals", "s3:RequestObjectTagKeys", "t"),
		[]string{"POST /box/new?uploads\nx-amz-tagging: s=1&t=1"}, []string{"DELETE /box/k\nx-amz-tagging: t=1"}},
	{when("Null", "s3:if-none-match", "false"),
		[]string{"PUT /box/new\nIf-None-Match: *", "POST /box/u?uploadId=$U\nIf-None-Match: *"},
		[]string{"PUT /box/k\nIf-None-Match: \"x\"", "PUT /box/k\nIf-None-Match: ", "DELETE /box/k\nIf-None-Match: *",
			"GET /box/k\nIf-None-Match: \"x\"", "POST /box/k?uploads\nIf-None-Match: *"}},
	{when("Null", "s3:if-match", "false"),
		[]string{"DELETE /box/k\nIf-Match: *"},
		[]string{"POST /box?delete\nIf-Match: *", "PUT /box/k?acl\nIf-Match: *"}},
	{when("Bool", "s3:ObjectCreationOperation", "false"),
		[]string{"POST /box/k?uploads", "PUT /box/u?uploadId=$U&partNumber=2"},
		[]string{"PUT /box/k", "POST /box/u?uploadId=$U"}},
	{when("StringEquals", "s3:x-amz-acl", "private"),
		[]string{"PUT /box/new\nx-amz-acl: private", "PUT /box/new?X-Amz-Acl=private"},
		[]string{"PUT /box/new", "DELETE /box/k\nx-amz-acl: private", "POST /box/u?uploadId=$U\nx-amz-acl: private"}},
	{when("StringEquals", "s3:x-amz-grant-read", "id=owner"),
		[]string{"PUT /box/new\nx-amz-grant-read: id=owner"},
		[]string{"PUT /box/new\nx-amz-grant-read: id=owner\nx-amz-grant-read: id=alice",
			"GET /box/k\nx-amz-grant-read: id=owner"}},
	{when("StringEquals", "s3:x-amz-storage-class", "STANDARD"),
		[]string{"PUT /box/new\nx-amz-storage-class: STANDARD"},
		[]string{"PUT /box/k?acl\nx-amz-storage-class: STANDARD"}},
	{when("StringEquals", "s3:x-amz-server-side-encryption", "AES256"),
		[]string{"PUT /box/new\n" + encrypted}, []string{"PUT /box/new", "DELETE /box/k\n" + encrypted}},
	{when("StringEquals", "s3:x-amz-copy-source", "hers/k"),
		[]string{"PUT /box/new\nx-amz-copy-source: /hers/%6b"},
		[]string{"POST /box/new?uploads\nx-amz-copy-source: hers/k", "DELETE /box/k\nx-amz-copy-source: hers/k"}},
	{when("StringEquals", "s3:x-amz-metadata-directive", "COPY"),
		[]string{"PUT /box/new\nx-amz-copy-source: hers/k\nx-amz-metadata-directive: COPY"},
		[]string{"PUT /box/new\nx-amz-metadata-directive: COPY"}},
	{when("StringEquals", "s3:object-lock-mode", "GOVERNANCE"),
		[]string{"PUT /box/new\n" + governed}, []string{"PUT /box/k?retention\n" + governed}},
	{when("DateEquals", "s3:object-lock-retain-until-date", "2100-01-01"),
		[]string{"PUT /box/new\n" + governed, "PUT /box/k?retention"}, []string{"DELETE /box/k\n" + governed}},
	{when("NumericGreaterThan", "s3:object-lock-remaining-retention-days", "365"),
		[]string{"PUT /box/k?retention"}, []string{"PUT /box/new"}},
	{when("StringEquals", "s3:object-lock-legal-hold", "ON"),
		[]string{"PUT /box/k?legal-hold"}, []string{"DELETE /box/k\nx-amz-object-lock-legal-hold: ON"}},
	{when("StringEquals", "s3:x-amz-content-sha256", "UNSIGNED-PAYLOAD"),
		[]string{"PUT /box/new\nx-amz-content-sha256: UNSIGNED-PAYLOAD"}, []string{"PUT /box/new"}},
	{when("StringLike", "aws:Referer", "a*"),
		[]string{"GET /box\nReferer: ab"}, []string{"GET /box", "GET /box\nReferer: b\nReferer: a"}},
	{when("StringEquals", "aws:UserAgent", "a"), []string{"GET /box\nUser-Agent: a"}, []string{"GET /box"}},
	{when("StringEquals", "aws:username", "alice"), []string{"GET /box"}, nil},
	{when("StringNotEquals", "aws:userid", "alice"), nil, []string{"GET /box"}},
	{when("DateGreaterThan", "aws:CurrentTime", "2020-01-01"), []string{"GET /box"}, nil},
	{when("NumericLessThan", "aws:EpochTime", "1600000000"), nil, []string{"GET /box"}},
}

const noTags, encrypted = "x-amz-tagging-directive: REPLACE", "x-amz-server-side-encryption: AES256"

func TestAConditionSeesOnlyWhatTheOperationActsOn(t *testing.T) {
	t.Parallel()
	for _, test := range conditionCases {
		t.Run(test.condition, func(t *testing.T) {
			c := newServer(t)
			alice, names := c.addUser("alice"), c.fill("box")
			c.do("PUT /box/k?tagging", tags("Tagging/TagSet/Tag", tags("Key", "a"), tags("Value", "b"))).is(200)
			alice.do("PUT /hers", "").is(200)
			alice.do("PUT /hers/k", "x").is(200)
			c.setPolicy(allow("*", names.Replace(test.condition)))
			send := func(text string) reply {
				line, _, _ := strings.Cut(text, "\n")
				lines := strings.Split(names.Replace(text), "\n")
				return alice.do(lines[0], names.Replace(bodyFor(line)), lines[1:]...)
			}
			for _, text := range test.miss {
				got := send(text)
				refusedAnyway := got.StatusCode == http.StatusNotImplemented ||
					strings.Contains(got.body, "does not take a versionId")
				require.True(t, refusedAnyway || got.refused() && !strings.Contains(got.body, "<Deleted>"),
					"%s: %s", text, got.Status)
			}
			for _, text := range test.meet {
				got := send(text)
				require.Less(t, got.StatusCode, 300, "%s: %s", text, got.body)
			}
		})
	}
}

func TestConditionsOnTheSignature(t *testing.T) {
	c := newBucket(t)
	const url = "GET /box?X-Amz-Expires=3600"
	c.setPolicy(deny("*", when("NumericGreaterThan", "s3:signatureAge", "600000")))
	c.send(c.presigned(time.Now().Add(-5*time.Minute), url)).is(200)
	c.send(c.presigned(time.Now().Add(-11*time.Minute), url)).denied()
	c.setPolicy(deny("*", when("StringNotEquals", "s3:signatureversion", "AWS4-HMAC-SHA256")))
	c.send(c.presigned(time.Now(), url)).is(200)
	c.send(c.presignedV2("GET", "/box", "/box")).denied()
	c.setPolicy(deny("*", when("StringNotEquals", "s3:authType", "REST-HEADER")))
	c.do("GET /box", "").is(200)
	c.send(c.presigned(time.Now(), url)).denied()
}

func TestAFormsFieldsMeetOnlyTheConditionsThatTheyActOn(t *testing.T) {
	c := newBucket(t)
	c.setPolicy(allow("PutObject", when("StringEquals", "s3:x-amz-copy-source", "box/a")))
	c.post(map[string]string{"key": "k", "x-amz-copy-source": "box/a"}, "x").denied()
	c.setPolicy(allow("PutObject", when("StringEquals", "s3:x-amz-acl", "private")))
	c.post(map[string]string{"key": "k", "acl": "private"}, "x").is(204)
}

func TestPartsAreJudgedByTheirUpload(t *testing.T) {
	c := newBucket(t)
	alice := c.addUser("alice")
	c.setPolicy(
		allow("PutObject", when("StringEquals", "s3:x-amz-acl", "bucket-owner-full-control")),
		deny("PutObject", when("StringNotEquals", "s3:x-amz-server-side-encryption", "AES256")),
		deny("PutObject",
			when("Null", "s3:if-none-match", "true")+","+when("Bool", "s3:ObjectCreationOperation", "true")),
	)
	alice.do("POST /box/k?uploads", "", encrypted).denied()
	upload := alice.begin("/box/k", "x-amz-acl: bucket-owner-full-control", encrypted)
	alice = alice.rebuilt()
	alice.do("PUT "+upload+"&partNumber=1", "x").is(200)
	alice.do("POST "+upload, listOf("x")).denied()
	alice.do("POST "+upload, listOf("x"), "If-None-Match: *").is(200)
}
