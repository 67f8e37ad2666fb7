package api_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func (r reply) says(text string) reply {
	r.t.Helper()
	require.Contains(r.t, strings.Join(r.all("Message"), ""), text)
	return r
}

func TestEveryMisspeltElementIsRefusedByName(t *testing.T) {
	c := newBucket(t)
	c.addUser("alice")
	names, tried := c.fill("cup"), 0
	for text, body := range validRequests() {
		lines := strings.Split(names.Replace(text), "\n")
		for _, found := range regexp.MustCompile(`<(\w+)[ >]`).FindAllStringSubmatch(body, -1) {
			typo := found[1][:len(found[1])-1] + "q"
			misspelt := regexp.MustCompile(`(</?)`+found[1]+`\b`).ReplaceAllString(names.Replace(body), "${1}"+typo)
			if strings.HasPrefix(body, found[0]) {
				typo = found[1]
			}
			c.do(lines[0], misspelt, lines[1:]...).is(400).says(typo)
			tried++
		}
	}
	require.Greater(t, tried, 80)
}

func TestAMisreadRuleExpiresNothing(t *testing.T) {
	c := newBucket(t)
	c.do("PUT /box/kept", "x").is(200)
	prefix, size := tags("Prefix", "log/"), tags("ObjectSizeLessThan", "5")
	good, expiry := tags("Filter", prefix)+tags("Expiration/Days", "1"), tags("Expiration/Days", "1")
	for _, rule := range []string{
		tags("Filter/Prefx", "log/") + expiry,
		tags("Filter", "log/") + expiry,
		`<Filter Prefix="log/"/>` + expiry,
		tags("Filter/Prefix/Value", "log/") + expiry,
		prefix + tags("Prefix") + expiry,
		tags("Filter", prefix, size) + expiry,
		tags("Filter/ObjectSizeGreaterThan") + expiry,
		tags("Filter/ObjectSizeGreaterThan", "-1") + expiry,
		tags("Filter/And", size, tags("ObjectSizeGreaterThan", "5")) + expiry,
		tags("Filter/Tag/Key", "t") + expiry,
		tags("Filter", size) + tags("AbortIncompleteMultipartUpload/DaysAfterInitiation", "1"),
		good + tags("Status", "Disabled"),
	} {
		c.do("PUT /box?lifecycle", rules(good, rule)).is(400).says("Rule[2]")
	}
	c.do("PUT /box?lifecycle", rules(good)+rules(expiry)).fails(400, "MalformedXML")
	c.expire(3 * day)
	c.do("GET /box/kept", "").gives("x")
}

func TestAMisreadRequestChangesNothing(t *testing.T) {
	c := newBucket(t)
	c.do("DELETE /box?lifecyle", "").fails(400, "InvalidArgument").says("lifecyle")
	c.do("PUT /cup", "", "x-amz-bucket-object-lock-enabled: yes").fails(400, "InvalidArgument")
	c.setVersioning("Enabled")
	old, latest := c.do("PUT /box/k", "old").version(), c.do("PUT /box/k", "new").version()
	batch := func(element, text string) reply {
		return c.do("POST /box?delete", tags("Delete/Object", tags("Key", "k"), tags(element, text)))
	}
	batch("VersionID", old).fails(400, "MalformedXML").says("Delete/Object[1]")
	for _, element := range []string{"VersionId", "ETag", "LastModifiedTime"} {
		batch(element, "").has("Code", "InvalidArgument")
	}
	for _, line := range []string{
		"DELETE /box/k?versionID=" + old, "DELETE /box/k?version=" + old, "GET /box/k?versionid=" + old,
		"PUT /box/k?taging",
		"PUT /box/k?versionId=" + old, "GET /box?list-type=3", "GET /box?list-type=2&fetch-owner=yes",
	} {
		c.do(line, "").fails(400, "InvalidArgument")
	}
	c.do("DELETE /box/k", "", "If-Match: ").fails(400, "InvalidArgument")
	c.do("DELETE "+c.begin("/box/k"), "", "x-amz-if-match-initiated-time: noon").fails(400, "InvalidArgument")
	for _, header := range []string{
		"x-amz-object-lock-legalhold: ON", "x-amz-checksum-sha3: AAAA", "x-amz-grant-raed: id=owner",
		"x-amz-copy-source-if-mtach: a", "x-amz-if-match: a",
	} {
		c.do("PUT /box/k", "x", header).fails(400, "InvalidArgument")
	}
	c.do("PUT /box/k", "x", "If-Unmodified-Since: Sat, 01 Jan 2000 00:00:00 GMT").is(501)
	c.do("DELETE /box/k", "", "If-None-Match: *").is(501)
	c.post(map[string]string{"key": "k", "acl": "private", "x-amz-acl": "public-read"}, "x").is(400)
	c.do("GET /box?versions", "").has("VersionId", latest, old)
	c.do("GET /box/k?v=2", "").gives("new")
	c.do("PUT /box/k?x-id=PutObject&x-who=me&Content-Type=a", "x").is(200)
}

func TestSettingsReadBackAsTheyWerePut(t *testing.T) {
	c := newBucket(t)
	tag := tags("Tag", tags("Key", "a&#x1;"), tags("Value", " &lt;&#xD;"))
	for _, setting := range []struct{ name, root, content string }{
		{"versioning", "VersioningConfiguration", tags("Status", "Enabled") + tags("MfaDelete", "Disabled")},
		{"tagging", "Tagging", tags("TagSet", tag)},
		{"ownershipControls", "OwnershipControls", tags("Rule/ObjectOwnership", "BucketOwnerPreferred")},
		{"encryption", "ServerSideEncryptionConfiguration", tags("Rule",
			tags("ApplyServerSideEncryptionByDefault/SSEAlgorithm", "AES256"), tags("BucketKeyEnabled", "true"),
			tags("BlockedEncryptionTypes/EncryptionType", "SSE-C"))},
		{"object-lock", "ObjectLockConfiguration", tags("ObjectLockEnabled", "Enabled") +
			tags("Rule/DefaultRetention", tags("Mode", "GOVERNANCE"), tags("Years", "1"))},
		{"cors", "CORSConfiguration", tags("CORSRule", tags("AllowedMethod", "GET"), tags("AllowedOrigin", "*"),
			tags("ID", "all"), tags("MaxAgeSeconds", "0"))},
		{"lifecycle", "LifecycleConfiguration", tags("Rule", tags("ID", "1"),
			tags("Filter/And", tags("Prefix"), tag, tags("ObjectSizeGreaterThan", "0")), tags("Status", "Disabled"),
			tags("Expiration/Date", "2100-01-01T00:00:00.000Z"))},
	} {
		document := fmt.Sprintf("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<%s xmlns=%q>%s</%[1]s>",
			setting.root, namespace, setting.content)
		c.do("PUT /box?"+setting.name, document).is(200)
		require.Equal(t, document, c.do("GET /box?"+setting.name, "").body)
	}

	// Terraform waits until this header reads back.
	const size = "x-amz-transition-default-minimum-object-size: "
	lifecycle := c.do("GET /box?lifecycle", "").is(200, size+"all_storage_classes_128K").body
	c.do("PUT /box?lifecycle", lifecycle, size+"large").fails(400, "InvalidArgument")
	c.do("PUT /box?lifecycle", lifecycle, size+"varies_by_storage_class").is(200, size+"varies_by_storage_class")
	c.rebuilt().do("GET /box?lifecycle", "").is(200, size+"varies_by_storage_class")
}
